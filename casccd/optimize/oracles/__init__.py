"""Separation oracles: the worst cases that a search holds its limits against, and quick tubes over those."""

from casccd.certify.checker import Checker
from casccd.loop.kind import Kind
from casccd.optimize.oracles.base import Oracle


def oracle_for(checker: Checker) -> Oracle:
    """Each is imported when first needed."""
    match checker.loop.kind:
        case Kind.LINEAR:
            from casccd.optimize.oracles.linear import LinearOracle

            return LinearOracle(checker)
        case Kind.UNCERTAIN:
            from casccd.optimize.oracles.linear import UncertainOracle

            return UncertainOracle(checker)
        case Kind.NONLINEAR:
            from casccd.optimize.oracles.first_order import FirstOrderOracle

            return FirstOrderOracle(checker)
        case Kind.PIECEWISE:
            from casccd.optimize.oracles.piecewise import PiecewiseOracle

            return PiecewiseOracle(checker)
