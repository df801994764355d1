"""A band that a signal enters by a given time, and never leaves."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from casccd.arrays import Matrix, MatrixLike, as_number, as_vector, is_symbolic
from casccd.errors import ModelError
from casccd.magnitudes import holds_quantity, in_unit
from casccd.modeling.frozen import store
from casccd.modeling.plants import Plant
from casccd.modeling.requirements import Requirement

_NO_BOUND = {"lower": -np.inf, "upper": np.inf}


@dataclass(frozen=True, eq=False)
class Settling(Requirement):
    """From `after` seconds on, for ever, the signal is within these bounds.

    Parameters
    ----------
    signal
        The name of a state, an input or an output.
    lower, upper
        None is no bound. A bound may hold design variables and known parameters, as ``setpoint + 0.04`` does.
    after
        Counted from the start in R(0). It may lie beyond the horizon. In a problem without dt, it counts steps.
    """

    signal: str
    lower: MatrixLike
    upper: MatrixLike
    after: float

    def __post_init__(self) -> None:
        if not isinstance(self.signal, str):
            raise ModelError(f"Settling's signal must be one name, not {self.signal!r}. Give each signal its own.")
        after = as_number(in_unit(self.after, self._called("after"), "s"), self._called("after"))
        if after < 0:
            raise ModelError(f"{self._called('after')} is {after:g}; a time cannot be negative.")
        # A quantity waits for the problem, which has the signal's unit and may count steps.
        if not holds_quantity(self.after):
            store(self, after=after)
        if not holds_quantity([self.lower, self.upper]):
            store(self, lower=self._bound("lower"), upper=self._bound("upper"))
            self._require_band()

    def _prepared(self, plant: Plant, dt: float | None) -> Self:
        unit = plant.units.get(self.signal, "")
        lower = in_unit(self.lower, self._called("lower"), unit)
        upper = in_unit(self.upper, self._called("upper"), unit)
        if dt is None and holds_quantity(self.after):
            raise ModelError(f"{self._called('after')} is a time, but the problem has no dt. Give dt, or count steps.")
        after = in_unit(self.after, self._called("after"), "s")
        return dataclasses.replace(self, lower=lower, upper=upper, after=after)

    def _called(self, field: str) -> str:
        return f"In the Settling of {self.signal!r}, {field}"

    def _bound(self, side: str) -> Matrix:
        given = getattr(self, side)
        bound = as_vector(_NO_BOUND[side] if given is None else given, self._called(side), infinite=True)
        if bound.shape[0] != 1:
            raise ModelError(f"{self._called(side)} must be one number or expression.")
        return bound

    def _require_band(self) -> None:
        """A bound that holds a symbol counts as NaN, which no comparison objects to."""
        lower, upper = (np.nan if is_symbolic(bound) else bound[0] for bound in (self.lower, self.upper))
        if lower == -np.inf and upper == np.inf:
            raise ModelError(f"The Settling of {self.signal!r} has no bound. Give lower, upper or both.")
        if lower > upper or lower == np.inf or upper == -np.inf:
            raise ModelError(
                f"{self._called('the bounds')} are reversed or empty: lower is {lower:g} and upper is {upper:g}."
            )
