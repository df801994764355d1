"""Ranges for the operands of a loop's bends, the lines that fit there, and what interval arithmetic alone knows.

A table of ranges has a row (lower, upper) for each operand.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from casccd.arrays import Array, Mask, symbolic
from casccd.certify.operations.base import Interval, Line, Rule
from casccd.certify.operations.kinks import Polyline
from casccd.certify.operations.rules import rule_of
from casccd.loop.evaluator import Evaluator
from casccd.loop.instance import Instance, Undecidable
from casccd.loop.relaxation import Lines, Relaxation
from casccd.loop.watched import watched_rows
from casccd.modeling.symbols import entries_holding


@dataclass(frozen=True, eq=False)
class Fit:
    """`lines` hold over `ranges`.

    While the operands of earlier bends are in their ranges, each operand is within its row of `known`, whatever the
    state. While all are, each column of the watched table is at most its entry of `ceilings`. `at_kinks` marks the
    `ends` that lie on a kink.
    """

    ranges: Array
    known: Array
    ceilings: Array
    lines: Lines
    at_kinks: Mask

    @property
    def ends(self) -> Array:
        """What a tube must stay under: each range's upper end, and then its lower end negated.

        An end that the operand cannot pass anyway is infinite.
        """
        ends = np.append(self.ranges[:, 1], -self.ranges[:, 0])
        return np.where(ends >= np.append(self.known[:, 1], -self.known[:, 0]), np.inf, ends)

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.ranges, *self.lines))


class _Ripple(Rule):
    """|sin a| ≤ 1 and |cos a| ≤ 1, wherever a is."""

    def range(self, *arguments: Interval) -> Interval:
        return -np.ones(1), np.ones(1)

    def fit(self, *arguments: Interval) -> Line:
        return Line(slopes=(np.zeros(1),), offset=np.zeros(1), error=np.ones(1))


class Fitters:
    """Makes the `Fitter` of each design."""

    def __init__(self, relaxation: Relaxation) -> None:
        loop = relaxation.loop
        self._relaxation = relaxation
        self._bends = relaxation.bends
        weights = _weights(relaxation)
        tapes = list(dict.fromkeys(bend.tape for bend in self._bends))
        self._tape_of = [tapes.index(bend.tape) for bend in self._bends]
        items = [weights, *(tape.coefficients for tape in tapes)]
        self._numbers = Evaluator(loop.constants, items, vectors=range(1, len(items)))
        wide = np.flatnonzero(loop.uncertain.lower < loop.uncertain.upper).tolist()
        self._uncertain = [entries_holding(item, loop.uncertain.symbols[wide, :]) for item in items]

    def __call__(self, instance: Instance) -> "Fitter":
        """For all values of the uncertain parameters: a number that depends on one is NaN, which stands for any."""
        pairs = zip(self._numbers(instance.constants), self._uncertain, strict=True)
        return self._with(instance, *(np.where(mask.reshape(values.shape), np.nan, values) for values, mask in pairs))

    def first_guess(self, instance: Instance) -> Array:
        """The ranges at step 0, at the instance's own values of the uncertain parameters."""
        return self._with(instance, *self._numbers(instance.constants)).at_start()

    def _with(self, instance: Instance, weights: Array, *coefficients: Array) -> "Fitter":
        rules = []
        for bend, tape in zip(self._bends, self._tape_of, strict=True):
            shaping = np.array(bend.operation.parameters, dtype=np.intp) - bend.tape.variables
            if np.isnan(coefficients[tape][shaping]).any():
                raise Undecidable("An exponent, a table or a clip's limit is uncertain or NaN.")
            rules.append(_Ripple() if bend.ripple else rule_of(bend.operation, bend.tape, coefficients[tape]))
        return Fitter(self._relaxation, rules, weights, instance)


class Fitter:
    """`weights` gives each operand, and then each column of the watched table, as `_weights` lays them out."""

    def __init__(self, relaxation: Relaxation, rules: list[Rule], weights: Array, instance: Instance) -> None:
        self._bends = relaxation.bends
        self._operands = relaxation.operand_count
        self._rules = rules
        self._weights = weights
        sources = instance.disturbance_set, instance.disturbance_set, instance.noise_set
        self._inflow = np.vstack([np.transpose(of.bounds()) for of in sources])
        loop = relaxation.loop
        start = np.vstack([np.transpose(instance.region.bounds()), np.tile(instance.memory_start[:, None], 2)])
        arriving = loop.line.phases[-1].places(loop.z)
        self._start = np.vstack([start[: loop.z.shape[0]], start[: loop.x.shape[0]], start[arriving]])

    def at_start(self) -> Array:
        """The ranges at step 0, by interval arithmetic."""
        anything = np.tile([-np.inf, np.inf], (self._operands, 1))
        return self._fit(anything, self._start).ranges

    def widened(self, ranges: Array, share: float) -> Array:
        """By this share of their widths on each side, but not past a kink, where a remainder would set in."""
        size = np.abs(ranges).max(axis=1)
        room = share * (np.ptp(ranges, axis=1) + 1e-6 * size + 1e-100)
        wider = ranges + room[:, None] * [-1.0, 1.0]
        for bend, rule in zip(self._bends, self._rules, strict=True):
            if isinstance(rule, Polyline):
                row = bend.rows.start
                lower, upper = ranges[row]
                wider[row, 0] = rule.knots[rule.knots < lower].max(initial=wider[row, 0])
                wider[row, 1] = rule.knots[rule.knots > upper].min(initial=wider[row, 1])
        return wider

    def _at_kinks(self, ranges: Array) -> Mask:
        """Which of the ranges' upper ends, and then of their lower ends, lie on a kink."""
        on_kink = np.zeros(ranges.shape, dtype=bool)
        for bend, rule in zip(self._bends, self._rules, strict=True):
            if isinstance(rule, Polyline):
                on_kink[bend.rows] = np.isin(ranges[bend.rows], rule.knots)
        return np.append(on_kink[:, 1], on_kink[:, 0])

    def fit(self, wanted: Array) -> Fit:
        """On the part of the `wanted` ranges that the operands can be in."""
        return self._fit(wanted, np.tile([-np.inf, np.inf], (len(self._start), 1)))

    def _fit(self, wanted: Array, states: Array) -> Fit:
        terms = np.vstack([states, self._inflow, np.zeros((len(self._bends), 2)), [1.0, 1.0]])
        first_result = len(states) + len(self._inflow)
        ranges = np.zeros((self._operands, 2))
        known = np.zeros((self._operands, 2))
        slopes = np.zeros(self._operands)
        offsets, errors = np.zeros((2, len(self._bends)))
        for i, (bend, rule) in enumerate(zip(self._bends, self._rules, strict=True)):
            rows = bend.rows
            known[rows] = _range_of_sums(self._weights[rows], terms)
            ranges[rows] = np.clip(wanted[rows], known[rows, :1], known[rows, 1:])
            arguments: list[Interval] = [(row[:1], row[1:]) for row in ranges[rows]]
            terms[first_result + i] = np.concatenate(rule.range(*arguments))
            line = rule.fit(*arguments)
            slopes[rows] = np.concatenate(line.slopes)
            offsets[i] = line.offset.item()
            errors[i] = line.error.item() if np.isfinite(terms[first_result + i]).all() else np.inf
        ceilings = _range_of_sums(self._weights[self._operands :], terms)[:, 1]
        return Fit(ranges, known, ceilings, Lines(slopes, offsets, errors), self._at_kinks(ranges))


def _weights(relaxation: Relaxation) -> ca.SX:
    """Each operand, and then each column of the watched table, over (z, x now, v now, w, the bends' results, 1).

    The controller reads x and v at the sample. The plant and the limits may see them later in the step, so there they
    are terms of their own: otherwise x − u would seem to be zero under u = x. An input that a fractional delay
    changes within the step counts as a part of x.
    """
    loop = relaxation.loop
    results = ca.SX.sym("result", len(relaxation.bends))
    written = relaxation.written(lambda i, _: results[i])
    x = ca.vertcat(loop.x, loop.line.phases[-1].stale)
    x_now = ca.SX.sym("x", x.shape[0])
    v_now = ca.SX.sym("v", loop.v.shape[0])
    sums = ca.vertcat(written.operands, symbolic(watched_rows(loop)) @ loop.watched)
    later = ca.substitute(sums, x, x_now)
    if loop.between_samples:
        later = ca.substitute(later, loop.v, v_now)
    moving = np.append(relaxation.moving(), np.full(len(watched_rows(loop)), loop.between_samples))
    for row in np.flatnonzero(moving).tolist():
        sums[row] = later[row]
    sums = ca.substitute(sums, loop.u, written.command)
    terms = ca.vertcat(loop.z, x_now, v_now, loop.w, results)
    return ca.substitute(ca.horzcat(ca.jacobian(sums, terms), sums), terms, ca.SX.zeros(terms.shape))


def _range_of_sums(weights: Array, terms: Array) -> Array:
    """A row (lower, upper) for each weighted sum of the terms. An end that is NaN is not known, and so is infinite."""
    products = np.where(weights[..., None] == 0, 0.0, weights[..., None] * terms)
    lower = products.min(axis=-1).sum(axis=-1)
    upper = products.max(axis=-1).sum(axis=-1)
    return np.column_stack([np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)])
