"""`reach`: the sets that the loop can reach."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from casccd.arrays import Array, as_count, as_numbers
from casccd.capacity import MAX_HORIZON, MAX_TUBE_VALUES, require_at_most
from casccd.certify.checker import Checker
from casccd.certify.checkers import checker_for
from casccd.certify.verification import with_chosen_horizon
from casccd.errors import ModelError, count, suggestion
from casccd.loop.instance import Undecidable
from casccd.problem import Problem, loop_of, problem_of


class Tube:
    """R(0), R(1), … R(steps) at the samples: exact for a linear loop, and an enclosure for the other kinds.

    A bound that overflows, or that cannot be proved, is infinite.
    """

    def __init__(self, checker: Checker, design: Array, steps: int) -> None:
        self._checker = checker
        self._design = design
        self.steps = steps

    @property
    def problem(self) -> Problem:
        return problem_of(self._checker.loop)

    @property
    def time(self) -> Array:
        return np.arange(self.steps + 1, dtype=float) * self._checker.loop.dt

    def support(self, direction: ArrayLike) -> Array:
        """max direction·x over R(k), for k = 0 … steps. A matrix of directions, one per row, gives one column each."""
        loop = self._checker.loop
        states = loop.x.shape[0]
        rows = as_numbers(direction, "The direction")
        table = np.atleast_2d(rows)
        if table.shape == (states, 1):
            table = table.T
        if table.shape[1] != states:
            raise ModelError(f"The direction has {count(table.shape[1], 'entry')} but {loop.plant._has('states')}.")
        other_signals = len(loop.names) - states
        values = self._over_signals(np.pad(table, ((0, 0), (0, other_signals))))
        return values if rows.ndim == 2 else values[:, 0]

    def bounds(self, signal: str) -> tuple[Array, Array]:
        """The lowest and the highest value of a state, an input or an output, for k = 0 … steps."""
        names = self._checker.loop.names
        if signal not in names:
            raise ModelError(f"{signal!r} is not a signal. {suggestion(signal, names)}")
        row = np.eye(1, len(names), names.index(signal))
        values = self._over_signals(np.vstack([-row, row]))
        return -values[:, 0], values[:, 1]

    def _over_signals(self, directions: Array) -> Array:
        """An upper bound on l·s at each step, for each row l of `directions` over the loop's signals s."""
        require_at_most(len(directions) * self.steps, MAX_TUBE_VALUES, "steps × directions")
        try:
            with np.errstate(all="ignore"):
                values = self._checker.support(self._design, directions, self.steps)
        except Undecidable as reason:
            raise ModelError(str(reason)) from None
        return np.where(np.isfinite(values), values, np.inf)

    def __repr__(self) -> str:
        return f"<Tube: {self.steps} steps of {count(self._checker.loop.x.shape[0], 'state')}>"


def reach(problem: Problem, design: Mapping[str, Any] | None = None, steps: int | None = None) -> Tube:
    """The tube of a design, over `steps` steps or else the horizon. Nothing is computed until a bound is asked for.

    By default it also lasts one and a half times the `after` of each `Settling`.
    """
    loop = loop_of(problem)
    values = loop.design.pack(design)
    loop = with_chosen_horizon(loop, values)
    steps = loop.well_past_onsets(loop.horizon) if steps is None else as_count(steps, "steps")
    require_at_most(steps, MAX_HORIZON, "steps")
    return Tube(checker_for(loop), values, steps)
