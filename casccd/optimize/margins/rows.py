"""The rows that hold a `StabilityMargin` in a search: the least margin in each of a few bands of frequencies.

A row follows its band's peak as the design moves. There is one for each band, input and case, where a case is a value
of the parameters that the checker found worst.
"""

import copy
from typing import NamedTuple

import numpy as np

from casccd.arrays import Array, Indices
from casccd.certify.checker import Checker
from casccd.certify.stability.margins import MarginChecker, margins_of
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Undecidable
from casccd.modeling.requirements import phase_margin
from casccd.optimize.margins.bands import Bands
from casccd.symbolic.last_call import LastCall
from casccd.symbolic.opened import OpenedGraphs
from casccd.symbolic.tube import Scales

# The bands are evenly spread in the logarithm, from an angle that turns by this much over the horizon.
_BANDS = 9
_SLOWEST_TURN = 0.3
# A case joins if it is this much worse than the known ones, as a share of the margin.
_WORSE = 2e-5
# Over uncertain parameters, this share of the margin is left free for the proof.
_BACKOFF = 2e-4
# A row whose multiplier is under this share of the largest adds no curvature.
_IDLE = 1e-6


class _Case(NamedTuple):
    parameters: Array
    mode: int


class MarginSearch:
    """Holds the `rows` that a search has so far. There are none until it has learnt, or if no margin is asked for."""

    def __init__(self, checker: Checker, scales: Scales) -> None:
        self._checker = checker
        self._scales = scales
        self.rows: MarginRows | None = None

    def limits(self, loop: Loop) -> Indices:
        """Each row's limit, numbered as in the `DesignTerms` of this loop, which may be a stand-in."""
        if self.rows is None:
            return np.zeros(0, dtype=np.intp)
        return np.full(len(self.rows), len(loop.faces) + len(loop.constraints) + self.rows.limit)

    def learn(self, design: Array) -> bool:
        """Take in what the checker finds worst at this design, and say whether the rows had missed it."""
        if not self._checker.loop.least_margins:
            return False
        before = self.rows
        self.rows = (before or MarginRows(margins_of(self._checker), self._scales)).with_worst(design)
        return self.rows is not before


class MarginRows:
    """Each row is the margin that is asked for less the band's, in the unit of the stricter of phase and gain.

    `limit` is that one's place among the loop's `least_margins`. An unstable loop has no margin in any band, and its
    rows grow with its spectral radius.
    """

    def __init__(self, checker: MarginChecker, scales: Scales) -> None:
        loop = checker.loop
        self._checker = checker
        self.limit = int(np.argmin([least.peak for least in loop.least_margins]))
        self._least = least = loop.least_margins[self.limit]
        self._backoff = _BACKOFF * least.bound if loop.uncertain else 0.0
        self._phase = phase_margin(least.peak)
        nearby = least.peak * (1 + 1e-8)
        self._per_degree = (least.bound - least.value(nearby)) / (self._phase - phase_margin(nearby))
        self._edges = np.append(0.0, np.geomspace(_SLOWEST_TURN / loop.horizon, np.pi, _BANDS))
        self._per_case = _BANDS * loop.u.shape[0]
        self._cases: tuple[_Case, ...] = ()
        self._angles = np.zeros(0)
        self._graphs = OpenedGraphs(checker.tangents, scales)
        self._last = LastCall[list[Bands | None]]()

    def __len__(self) -> int:
        return len(self._cases) * self._per_case

    def with_worst(self, design: Array) -> "MarginRows":
        """With the case and the peak that the checker finds worst at this design, or itself if that misses nothing."""
        try:
            tangent, _, peak = self._checker.survey(design).worst
        except Undecidable:
            return self if self._cases else self._with(_Case(self._checker.loop.uncertain.middle, 0), 0.0)
        lacking = self._per_degree * (self._phase - phase_margin(peak.value)) + self._backoff
        known = self.values(design).max(initial=-np.inf)
        if self._cases and lacking <= max(known + _WORSE * self._least.bound, self._backoff / 2):
            return self
        return self._with(_Case(tangent.parameters, tangent.mode), peak.angle)

    def values(self, design: Array) -> Array:
        rows = np.full((len(self._cases), self._per_case), np.nan)
        for row, bands in zip(rows, self._last(self._bands, design), strict=True):
            if bands is None:
                row[:] = 2 * self._phase
            elif bands.sensitivity.is_stable:
                row[:] = self._phase - bands.phases()
            else:
                row[:] = self._phase * (2 - 1 / bands.sensitivity.radius)
        return self._per_degree * rows.ravel() + self._backoff

    def slopes(self, design: Array, kept: Indices) -> Array:
        """The Jacobian of the rows `kept`."""
        jacobian = np.zeros((len(kept), len(design)))
        for case, bands in enumerate(self._last(self._bands, design)):
            own = kept // self._per_case == case
            if bands is None or not own.any():
                continue
            if bands.sensitivity.is_stable:
                jacobian[own] = -bands.slopes(kept[own] % self._per_case)
            else:
                jacobian[own] = self._phase * bands.radius_slopes() / bands.sensitivity.radius**2
        return self._per_degree * np.nan_to_num(jacobian, posinf=0.0, neginf=0.0)

    def hessian(self, design: Array, multipliers: Array) -> Array:
        """Of multipliers · rows."""
        hessian = np.zeros((len(design), len(design)))
        multipliers = np.where(multipliers > _IDLE * multipliers.max(initial=0.0), multipliers, 0.0)
        for own, bands in zip(multipliers.reshape(-1, self._per_case), self._last(self._bands, design), strict=True):
            if bands is not None and bands.sensitivity.is_stable and own.any():
                hessian -= bands.hessian(own)
        return self._per_degree * np.nan_to_num(hessian, posinf=0.0, neginf=0.0)

    def _with(self, case: _Case, angle: float) -> "MarginRows":
        more = copy.copy(self)
        if not any(case.mode == mode and np.array_equal(case.parameters, point) for point, mode in self._cases):
            more._cases = (*self._cases, case)
        more._angles = np.append(self._angles, angle)
        more._last = LastCall()
        return more

    def _bands(self, design: Array) -> list[Bands | None]:
        """None stands for a case at which the loop is undefined or has no equilibrium."""
        found: list[Bands | None] = []
        tangents = self._checker.tangents
        for parameters, mode in self._cases:
            try:
                tangent = tangents.in_mode(self._checker.instance(design), parameters, mode)
                found.append(Bands(tangents.modes[mode], tangent, self._graphs, self._edges, self._angles))
            except Undecidable:
                found.append(None)
        return found
