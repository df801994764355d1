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
# The share by which a rounding may raise the cost.
_COST_RISE = 0.01
# The share of an entry over which its slope is taken.
_NUDGE = 1e-4
# An entry starts at zero if that moves no row by this share of its size.
_NEGLIGIBLE = 1e-4
# Random starts of the descent, at each number of digits.
_RESTARTS = 6
# For a proof by the tail, the slopes look this many horizons ahead.
_LOOKAHEAD = 4
# The rows of `_options`.
_NEAREST, _DOWN, _UP, _ZERO = range(4)


def round_design(problem: Problem, design: Mapping[str, Any] | None) -> Design | None:
    """A nearby design that meets the problem, with the fewest significant digits that a short search finds.

    An entry may be rounded up or down, or to zero if it hardly matters. Roundings that raise the cost by more than 1%
    are passed over. Nonlinear and piecewise-affine loops, whose proofs are slow, are tried at 4 and 7 digits only.
    Choices and parts stay as they are.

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
    for near in _candidates(checker, values):
        if meets(loop, certify(checker, near)):
            return variables.unpack(near)
    return None


def _candidates(checker: Checker, values: Array) -> Iterator[Array]:
    """The roundings that are worth a call to the checker, shortest first."""
    loop = checker.loop
    if loop.kind in _CALLS and len(values) <= _MOST_GUIDED:
        return itertools.islice(_guided(checker, values), _CALLS[loop.kind])
    ladder = range(min(_BLIND_DIGITS), _MOST_DIGITS + 1) if loop.kind is Kind.LINEAR else _BLIND_DIGITS
    return (_options(values, digits, loop.design)[_NEAREST] for digits in ladder)


def _options(values: Array, digits: int, variables: Variables) -> Array:
    """Four rows: nearest, down, up and zero. One that leaves the bounds gives way to another that does not."""
    modes = decimal.ROUND_HALF_EVEN, decimal.ROUND_FLOOR, decimal.ROUND_CEILING
    contexts = [decimal.Context(prec=digits, rounding=mode) for mode in modes]
    short = [[float(context.create_decimal(repr(value))) for value in values.tolist()] for context in contexts]
    options = np.vstack([short, np.zeros(len(values))]) + 0.0  # Adding zero turns −0 into 0.
    allowed = (options >= variables.lower) & (options <= variables.upper) & ~variables.listed
    instead = np.select([allowed[_DOWN], allowed[_UP]], [options[_DOWN], options[_UP]], default=values)
    return np.where(allowed, options, instead)


def _guided(checker: Checker, values: Array) -> Iterator[Array]:
    """Roundings that look safe on the quick tube, shortest first."""
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        try:
            model = _Slopes(checker, values)
        except Undecidable:
            return
    for digits in range(1, _MOST_DIGITS + 1):
        options = _options(values, digits, checker.loop.design)
        effects = model.effects(options)
        for start in _starts(effects, rng):
            choice = _descend(model.base, effects, start)
            if choice is None:
                continue
            near = options[choice, np.arange(len(values))]
            if model.looks_safe(near):
                yield near
                break


def _starts(effects: Array, rng: np.random.Generator) -> list[Indices]:
    """Choices of an option for each entry: the nearest, and then up or down at random. An idle entry gets zero."""
    idle = np.abs(effects[_ZERO]).max(axis=1, initial=0.0) < _NEGLIGIBLE
    at_random = [rng.integers(_DOWN, _UP + 1, len(idle)) for _ in range(_RESTARTS)]
    nearest = np.full(len(idle), _NEAREST)
    return [np.where(idle, _ZERO, choice) for choice in (nearest, *at_random)]


def _descend(base: Array, effects: Array, choice: Indices) -> Indices | None:
    """Options with base + Σ effects ≤ 0 in every row, found by changing one entry at a time. None if that stalls."""
    entries = np.arange(len(choice))
    live = base + effects.max(axis=0).sum(axis=0) > 0
    base = base[live]
    effects = effects[..., live]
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
        loop = checker.loop
        self._checker = checker
        self._values = values
        self._steps = loop.last_onset + loop.horizon * (_LOOKAHEAD if rests_on_tail(loop) else 1)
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
        self._up = self._changes(self._nudges)
        self._down = self._changes(-self._nudges)

    def effects(self, options: Array) -> Array:
        """What each option of each entry adds to each row."""
        moves = ((options - self._values) / self._nudges)[..., None]
        return np.abs(moves) * np.where(moves > 0, self._up, self._down)

    def looks_safe(self, values: Array) -> bool:
        return bool((self._excess(values) <= 0).all())

    def _changes(self, moves: Array) -> Array:
        """How the excess changes as each entry alone makes its move, by entry and row."""
        changes = [self._excess(self._values + move) - self.base for move in np.diag(moves)]
        return np.reshape(changes, (-1, len(self.base)))

    def _excess(self, values: Array) -> Array:
        """How far each row is past what it is allowed, as a share. A design that has no tube is far past in all."""
        try:
            reached, bounds = self._rows(values)
        except Undecidable:
            return np.ones(len(self._sizes))
        with np.errstate(all="ignore"):
            return np.nan_to_num((reached - bounds - self._allowed) / self._sizes, nan=1.0, posinf=1.0)

    def _rows(self, values: Array) -> tuple[Array, Array]:
        """What each row reaches at this design, and its bound."""
        instance = self._checker.instance(values)
        with np.errstate(all="ignore"):
            cost, table = self._oracle.measure(values, self._steps, self._cases)
        limits = np.broadcast_to(instance.bounds, table.shape)[self._binding]
        return (
            np.concatenate([table[self._binding], instance.constraint_values, [cost]]),
            np.concatenate([limits, np.minimum(instance.constraint_bounds, np.finfo(float).max), [0.0]]),
        )
