"""The search for a nonlinear loop: on its relaxation, against its worst runs, and on a zonotope enclosure."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from casccd.arrays import Array
from casccd.errors import ModelError
from casccd.loop.binding import rests_on_tail
from casccd.loop.linearisation import is_linear, linearised
from casccd.optimize.incumbent import Search
from casccd.optimize.nlp.stages import BIASES
from casccd.optimize.strategies.relaxed import search_relaxed, unclipped
from casccd.optimize.strategies.rounds import (
    first_lookahead,
    run_rounds,
    search_by_differences,
    search_stand_in,
    with_ipopt,
)
from casccd.optimize.strategies.trajectories import search_trajectories
from casccd.runs.cases import WorstCase
from casccd.symbolic.nonlinear.plan import Plan
from casccd.symbolic.nonlinear.zonotopes import zonotope_tube
from casccd.symbolic.tube import SmoothTube

# The enclosure is searched unless a design is certified within this share of the cost over the worst runs.
_CLOSE = 0.15
# Where the enclosure overflows at the start, its remainders are scaled by these in turn before they are taken whole.
_SHARES = (0.3, 0.6, 0.8)
# An enclosure this many times over a limit has as good as overflowed.
_WILD = 10.0
# The baseline needs no smoothing, but the graph divides by radii that are zero without any.
_NO_BIAS = 1e-12


class _TooLarge(Exception):
    """The enclosure's graph does not fit."""


class _Enclosures:
    """Builds each zonotope tube once. `start` sizes the smoothing and the Runge-Kutta steps."""

    def __init__(self, search: Search, start: Array) -> None:
        self._search = search
        self._start = start
        self._tubes: dict[tuple[int, float], SmoothTube | None] = {}

    def __call__(self, steps: int, cases: Sequence[WorstCase] = (), share: float = 1.0) -> SmoothTube:
        if (steps, share) not in self._tubes:
            plan = Plan(self._search.loop, self._search.scales, steps, self._start)
            self._tubes[steps, share] = zonotope_tube(plan, self._start, share)
        tube = self._tubes[steps, share]
        if tube is None:
            raise _TooLarge
        return tube

    def measure(self, design: Array, steps: int, cases: Sequence[WorstCase] = ()) -> tuple[float, Array]:
        """Like `Oracle.measure`, which it falls back on where there is no graph."""
        try:
            tube = self(steps)
        except _TooLarge:
            return self._search.scaled.oracle.measure(design, steps, cases)
        instance = self._search.checker.instance(design)
        cost, rows = tube.values(design, _NO_BIAS)
        table = np.full((steps + 1, len(instance.bounds)), -np.inf)
        np.maximum.at(table, (tube.rows.step, tube.rows.face), rows)
        # A face that has no row at a step is met there, whatever the design.
        table = np.where(table == -np.inf, instance.bounds - self._search.scales.faces, table)
        return cost + float(instance.design_cost[0]), table


def search_nonlinear(search: Search, start: Array) -> None:
    """Limits that the worst runs cannot meet are beyond any enclosure too."""
    if is_linear(search.loop):
        inner = search_stand_in(search, linearised(search.loop), start)
        search.last_tube = inner.last_tube
        search.keep_if_better(inner.best)
        return
    relaxed = None
    if rests_on_tail(search.loop):
        relaxed = search_relaxed(search, start, saturate=partial(search_trajectories, search))
        if _is_close(search, floor=None):
            return
    if search.best and search.found:
        first = search.best.design
    elif relaxed is not None and search.loop.uncertain.known:
        first = relaxed  # Another linear search, with its proofs over the whole range, would take long to add little.
    else:
        first = _linear_optimum(search, start)
    floor = search_trajectories(search, first)
    if floor == np.inf and first is not start and search.scaled.merit(start)[1] < search.scaled.merit(first)[1]:
        floor = search_trajectories(search, start)
    if floor < np.inf and not _is_close(search, floor):
        search_enclosure(search, start)


def _is_close(search: Search, floor: float | None) -> bool:
    """Whether a design is certified at little more than the cost `floor`, or else than that of its own worst runs."""
    if search.best is None or not search.best.met:
        return False
    certificate = search.best.certificate
    if floor is None:
        floor = certificate.reached_cost or certificate.cost
    return certificate.cost <= floor + _CLOSE * abs(floor)


def search_enclosure(search: Search, start: Array) -> None:
    """IPOPT's stages on the zonotope enclosure alone. It does nothing for a loop that has no such graph."""
    build = _Enclosures(search, start)
    steps = first_lookahead(search.loop)
    try:
        if _is_wild(search, build(steps), start):
            start = _linear_optimum(search, start)
        for share in _SHARES:
            if _is_wild(search, build(steps), start):
                start = search.descend(build(steps, share=share), start, biases=BIASES[:2]).design
        run_rounds(search, start, with_ipopt(search, build))
    except _TooLarge:
        return


def search_enclosure_by_differences(search: Search, start: Array) -> None:
    """The baseline, on the very graph that IPOPT runs on, which is also the quickest enclosure to evaluate."""
    if not is_linear(search.loop):
        search.scaled.measure = _Enclosures(search, start).measure
    search_by_differences(search, start)


def _is_wild(search: Search, tube: SmoothTube, design: Array) -> bool:
    cost, values = tube.values(design, BIASES[0])
    faces = tube.rows.face
    excess = (values + search.scaled.terms.values(design)[1:][faces]) / search.scales.faces[faces]
    return not (np.isfinite(cost) and excess.max(initial=0.0) < _WILD)


def _linear_optimum(search: Search, start: Array) -> Array:
    """Where the linearised problem's search ends, from `start`. It stays there if there is no linearisation.

    A clip is first taken as a limit, so that an actuator with a price is sized. If that is too strict, it is left out.
    """
    clip = search.loop.law.clip
    try:
        linear = linearised(search.loop)
        inner = search_stand_in(search, unclipped(linear, clip), start)
        if clip is not None and not inner.found:
            inner = search_stand_in(search, linear, start)
        best = inner.best
    except ModelError:
        return start
    return start if best is None else np.clip(best.design, *search.scaled.space.bounds)
