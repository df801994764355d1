"""`round_design`: a design short enough to type into a controller, and still proved.

An optimum sits on its limits, so the nearest short numbers are usually past one. Where the tube is cheap, its slopes
say which entries to round up and which down. They only propose: the checker decides.
"""

import decimal
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from casccd.arrays import Array, Indices
from casccd.certify.checker import Checker
from casccd.certify.checkers import checker_for
from casccd.certify.conclusion import certify, meets
from casccd.certify.verification import with_chosen_horizon
from casccd.loop.binding import binding_rows, rests_on_tail
from casccd.loop.instance import Undecidable
from casccd.loop.kind import Kind
from casccd.modeling.parameters import Design, Variables
from casccd.optimize.oracles import oracle_for
from casccd.problem import Problem, loop_of

_MOST_DIGITS = 12
# Calls to the checker, for the kinds whose slopes are cheap.
_CALLS = {Kind.LINEAR: 12, Kind.UNCERTAIN: 3}
# The other kinds get one call at each of these: what a design with room takes, and what an optimum takes.
_BLIND_DIGITS = 4, 7
# Slopes take two tubes for each variable.
_MOST_GUIDED = 100
_COST_RISE = 0.01
# The share of an entry over which its slope is taken, and the share of a limit that is too little to keep it for.
_NUDGE = _NEGLIGIBLE = 1e-4
_RESTARTS = 6
# For a proof by the tail, the slopes look this many horizons ahead.
_LOOKAHEAD = 4


def round_design(problem: Problem, design: Mapping[str, Any] | None) -> Design | None:
    """A nearby design that meets the problem, with the fewest significant digits that a short search finds.

    An entry may be rounded up or down, or to zero if it hardly matters. Roundings that raise the cost by more than 1%
    are passed over. Nonlinear and piecewise-affine loops, whose proofs are slow, are tried at 4 and 7 digits only.

    Returns
    -------
    dict or None
        The rounded design, which the checker has proved, or None if it proved none.
    """
    loop = loop_of(problem)
    variables = loop.design
    values = variables.pack(design)
    loop = with_chosen_horizon(loop, values)
    checker = checker_for(loop)
    if loop.kind in _CALLS and len(values) <= _MOST_GUIDED:
        candidates: Iterator[Array] = itertools.islice(_guided(checker, values), _CALLS[loop.kind])
    else:
        ladder = range(min(_BLIND_DIGITS), _MOST_DIGITS + 1) if loop.kind is Kind.LINEAR else _BLIND_DIGITS
        candidates = (_options(values, digits, variables)[0] for digits in ladder)
    return next((variables.unpack(near) for near in candidates if meets(loop, certify(checker, near))), None)


def _options(values: Array, digits: int, variables: Variables) -> Array:
    """Four rows: nearest, down, up and zero. One that leaves the bounds gives way to another that does not."""
    modes = decimal.ROUND_HALF_EVEN, decimal.ROUND_FLOOR, decimal.ROUND_CEILING
    contexts = [decimal.Context(prec=digits, rounding=mode) for mode in modes]
    short = [[float(context.create_decimal(repr(value))) for value in values.tolist()] for context in contexts]
    options = np.vstack([short, np.zeros(len(values))]) + 0.0
    allowed = (options >= variables.lower) & (options <= variables.upper)
    instead = np.where(allowed[1], options[1], np.where(allowed[2], options[2], values))
    return np.where(allowed, options, instead)


def _guided(checker: Checker, values: Array) -> Iterator[Array]:
    """Roundings that look safe on the quick tube, shortest first."""
    variables, rng = checker.loop.design, np.random.default_rng(0)
    with np.errstate(all="ignore"):
        try:
            model = _Slopes(checker, values)
        except Undecidable:
            return
    for digits in range(1, _MOST_DIGITS + 1):
        options = _options(values, digits, variables)
        effects = model.effects(options)
        idle = np.abs(effects[3]).max(axis=1, initial=0.0) < _NEGLIGIBLE
        starts = [3 * idle, *(np.where(idle, 3, rng.integers(1, 3, len(values))) for _ in range(_RESTARTS))]
        found = (_descend(model.base, effects, start) for start in starts)
        proposed = (options[choice, np.arange(len(values))] for choice in found if choice is not None)
        if (near := next(filter(model.looks_safe, proposed), None)) is not None:
            yield near


def _descend(base: Array, effects: Array, choice: Indices) -> Indices | None:
    """Change one entry's option at a time while that lessens the excess. The options, if none is left."""
    entries = np.arange(len(choice))
    live = base + effects.max(axis=0).sum(axis=0) > 0
    base, effects = base[live], effects[..., live]
    while True:
        now = base + effects[choice, entries].sum(axis=0)
        if (now <= 0).all():
            return choice
        after = np.maximum(now + effects - effects[choice, entries], 0).sum(axis=-1)
        if not after.min() < 0.999 * np.maximum(now, 0).sum():
            return None
        option, entry = np.unravel_index(np.argmin(after), after.shape)
        choice[entry] = option


class _Slopes:
    """Each row's excess over its bound, as a share, and its slopes to either side: an optimum often sits on a kink.

    The rows are the limits at each step, the constraints, and the cost.
    """

    def __init__(self, checker: Checker, values: Array) -> None:
        loop, self._checker, self._values = checker.loop, checker, values
        self._steps = loop.horizon * (_LOOKAHEAD if rests_on_tail(loop) else 1)
        self._binding = binding_rows(loop, self._steps)
        self._oracle = oracle_for(checker)
        self._cases = self._oracle.worst_cases(values, []) or []
        reached, bounds = self._rows(values)
        self._sizes = np.maximum(np.abs(reached) + np.abs(bounds), np.finfo(float).tiny)
        # The quick tube may be looser than the proof. A row that it shows past its bound must just get no worse.
        self._allowed = np.maximum(reached - bounds, 0)
        self._allowed[-1] = reached[-1] + _COST_RISE * abs(reached[-1])
        self.base = self._excess(values)
        self._nudges = _NUDGE * np.where(values == 0, 1.0, np.abs(values))
        self._up, self._down = (
            np.reshape(
                [self._excess(values + move) - self.base for move in np.diag(side * self._nudges)], (-1, len(bounds))
            )
            for side in (1, -1)
        )

    def effects(self, options: Array) -> Array:
        """What each option of each entry adds to each row."""
        moves = ((options - self._values) / self._nudges)[..., None]
        return np.abs(moves) * np.where(moves > 0, self._up, self._down)

    def looks_safe(self, values: Array) -> bool:
        return bool((self._excess(values) <= 0).all())

    def _excess(self, values: Array) -> Array:
        """A design that has no tube is far past every bound."""
        try:
            reached, bounds = self._rows(values)
        except Undecidable:
            return np.ones(len(self._sizes))
        with np.errstate(all="ignore"):
            return np.nan_to_num((reached - bounds - self._allowed) / self._sizes, nan=1.0, posinf=1.0)

    def _rows(self, values: Array) -> tuple[Array, Array]:
        instance = self._checker.instance(values)
        with np.errstate(all="ignore"):
            cost, table = self._oracle.measure(values, self._steps, self._cases)
        limits = np.broadcast_to(instance.bounds, table.shape)[self._binding]
        return (
            np.concatenate([table[self._binding], instance.constraint_values, [cost]]),
            np.concatenate([limits, np.minimum(instance.constraint_bounds, np.finfo(float).max), [0.0]]),
        )
