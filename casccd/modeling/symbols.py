"""Checks that a model uses only the symbols that it declared, and picks typical values for them."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array, Mask, Matrix, is_symbolic
from casccd.errors import ModelError
from casccd.modeling.parameters import Variables
from casccd.sets import ConvexSet


def require_declared(
    design: Variables, uncertain: Variables, parts: Mapping[str, Any], *, besides: ca.SX | None = None
) -> None:
    """Refuse any symbol in the matrices or sets `parts` that is neither a design variable nor in `besides`."""
    allowed = _identities(design.symbols)
    if besides is not None:
        allowed |= _identities(besides)
    for what, part in parts.items():
        for symbol in _symbols_in(part):
            if symbol.element_hash() in allowed:
                continue
            if symbol.element_hash() in _identities(uncertain.known.symbols):
                raise ModelError(
                    f"{what} depends on the known parameter {symbol.name()!r}, but must be the same over its whole "
                    "range. Known parameters may appear in the plant, the controller's gains, references and clip, "
                    "the limits, the requirements, and the cost's Q and targets."
                )
            if symbol.element_hash() in _identities(uncertain.symbols):
                raise ModelError(
                    f"{what} depends on the uncertain parameter {symbol.name()!r}. "
                    "Uncertain parameters may appear in the plant and in the cost's Q and targets only. "
                    "If the controller is told its value, declare it with Parameters.known()."
                )
            raise ModelError(
                f"{what} depends on the undeclared symbol {symbol.name()!r}. Declare it with Parameters.design(), "
                "and give that same Parameters to the Problem."
            )


def matrices_of(part: Any) -> tuple[Matrix, ...]:
    """The matrices that define a set, or a matrix by itself."""
    return part._entries if isinstance(part, ConvexSet) else (part,)


def entries_holding(matrix: ca.SX, symbols: ca.SX) -> Mask:
    """The entries that are written with any of the symbols, in whatever way."""
    if not (symbols.numel() and matrix.numel()):
        return np.zeros(matrix.shape, dtype=bool)
    holding = ca.which_depends(ca.vec(ca.densify(matrix)), symbols, 1, True)
    return np.reshape(holding, matrix.shape, order="F")


def _symbols_in(part: Any) -> list[ca.SX]:
    return [symbol for matrix in matrices_of(part) if is_symbolic(matrix) for symbol in ca.symvar(matrix)]


def _identities(symbols: ca.SX) -> set[int]:
    return {symbol.element_hash() for symbol in symbols.nonzeros()}


def typical_values(variables: Variables, seed: int = 0) -> Array:
    """Values near the middle of the bounds, with no special relation among them."""
    share = np.random.default_rng(seed).uniform(0.55, 0.7, variables.size)
    return variables.lower + share * (variables.upper - variables.lower)
