"""An estimate of how far rounding moves one value of one run. It is a first-order estimate, and not a bound.

Each operation that the value passes through may be off by a few units in the last place. Such an error reaches the
value times the value's derivative in that operation's result, its adjoint λ. So the estimate is

    ε Σ |λ| |result|,   over every operation of every formula at every instant.

A step x⁺ = Φ x adds |λ|ᵀ (ε |Φ| + |ΔΦ|) |x|, where ΔΦ is the error of Φ itself. The estimate is large where terms
cancel, as in a filter of high order in companion form. The worst run's value and the tube's bound sum the same terms,
so it serves both.
"""

import numpy as np

from casccd.arrays import Array, Indices
from casccd.loop.delay_line import DelayLine
from casccd.loop.sampling import sample
from casccd.modeling.plants import NonlinearPlant
from casccd.runs.adversary import aimed
from casccd.runs.roundoff import dot_roundoff, product_roundoff, weighed
from casccd.runs.runner import Runner, Slopes, Trace
from casccd.sets import ConvexSet, Polytope

# Units in the last place for each operation. The errors of a run never all push one way, which leaves room.
_EPSILON = 4 * np.finfo(float).eps
# A step is sampled again as this share of it and the rest. Halves would repeat the exponential's own squaring.
_SPLIT = 3 / 8
# An exponential is taken to be off by this many times its distance from the second evaluation.
_DISAGREEMENT = 4.0


@np.errstate(all="ignore")
def rounding_errors(runner: Runner, trace: Trace, instants: Indices, rows: Array) -> Array:
    """The estimate for each run, of its own row over what is observed, at its own instant."""
    # A state that has overflowed must count for nothing where its weight is zero.
    trace = Trace(trace.cases, *map(np.nan_to_num, (trace.points, trace.arguments, trace.observed)))
    weights = aimed(instants, rows, len(trace.observed))
    slopes = runner.slopes(trace, weights)
    at_aim = instants, np.arange(len(rows))
    sizes = dot_roundoff(rows, trace.observed[at_aim])
    sizes += runner.formulas.observed.roundoff(trace.points[at_aim], rows, runner.instance.certain)
    sizes += _of_controller(runner, trace, slopes).sum(axis=0)
    sizes += _of_picks(runner, trace, slopes)
    of_plant = _of_nonlinear_plant if isinstance(runner.loop.plant, NonlinearPlant) else _of_affine_plant
    sizes += of_plant(runner, trace, slopes.on_moved).sum(axis=0)
    return np.nan_to_num(_EPSILON * sizes, nan=np.inf, posinf=np.inf)


def _of_controller(runner: Runner, trace: Trace, slopes: Slopes) -> Array:
    at = runner.formulas
    shared = runner.instance.certain
    samples = trace.points[:: trace.cases.parts]
    wiring = at.wiring.roundoff(samples, slopes.on_wired, shared)
    if at.command is None:
        return wiring + dot_roundoff(slopes.by_commanding, samples)
    return wiring + at.command.roundoff(samples, slopes.on_commanded, shared)


def _of_picks(runner: Runner, trace: Trace, slopes: Slopes) -> Array:
    instance = runner.instance
    x = runner.formulas.x
    pulls = slopes.cases
    picks = trace.cases
    sizes = _cancelled(instance.region, pulls.z0[:, x], picks.z0[:, x])
    sizes += _cancelled(instance.disturbance_set, pulls.v, picks.v).sum(axis=1)
    return sizes + _cancelled(instance.noise_set, pulls.noise, picks.noise).sum(axis=1)


def _cancelled(source: ConvexSet, pulls: Array, picks: Array) -> Array:
    """A polytope's vertices are rounded, which shows where their coordinates cancel, however exact that sum is."""
    if not isinstance(source, Polytope) or source._is_box:
        return np.zeros(picks.shape[:-1])
    terms = pulls * picks
    return np.abs(terms).sum(axis=-1) - np.abs(terms.sum(axis=-1))


def _of_nonlinear_plant(runner: Runner, trace: Trace, adjoints: Array) -> Array:
    at = runner.formulas
    shared = runner.instance.certain
    phases = range(len(runner.loop.line.phases))
    of_rates = np.max([at.rates.roundoff(at.held(trace.arguments, i), adjoints, shared) for i in phases], axis=0)
    if runner.loop.plant.discrete:
        return of_rates
    before = trace.points[:-1, :, at.x]
    after = trace.points[1:, :, at.x]
    sizes = of_rates * runner.loop.dt / trace.cases.parts
    sizes[:-1] += weighed(adjoints[:-1], np.where(before == after, 0.0, after))
    return sizes


def _of_affine_plant(runner: Runner, trace: Trace, adjoints: Array) -> Array:
    at = runner.formulas
    parts = trace.cases.parts
    uncertain = np.arange(-1 - runner.loop.uncertain.size, -1)
    arguments = np.delete(trace.arguments, uncertain, axis=2)
    felt = adjoints.any(axis=2)
    modes = np.zeros(felt.shape, dtype=int)
    if runner.regions is not None:
        modes[felt] = runner.regions.choose(arguments[felt][:, at.x])
    like = _first_alike(runner.loop.line, parts)[np.arange(len(arguments)) % parts][:, None]
    sizes = np.zeros(felt.shape)
    for parameters in np.unique(trace.cases.parameters, axis=0):
        alike = felt & (trace.cases.parameters == parameters).all(axis=1)
        for part in np.unique(like).tolist():
            within = alike & (like == part)
            matrices = runner.matrices(parameters, parts, part)
            errors = _matrix_errors(runner, parameters, parts, part) / _EPSILON
            for mode in np.unique(modes[within]):
                chosen = within & (modes == mode)
                rows = arguments[chosen]
                moved = product_roundoff(matrices[mode], rows) + np.abs(rows) @ errors[mode].T
                sizes[chosen] = weighed(adjoints[chosen], moved)
    return sizes


def _first_alike(line: DelayLine, parts: int) -> Indices:
    """For each part of a step, the first one in which the plant receives the same inputs for as long."""
    spans = [line.spans(part, parts) for part in range(parts)]
    return np.array([spans.index(each) for each in spans])


def _matrix_errors(runner: Runner, parameters: Array, parts: int, part: int) -> Array:
    """|ΔΦ| for each mode: from the formulas of its coefficients, and from sampling, against a second evaluation."""
    loop = runner.loop
    instance = runner.instance
    rates = runner.formulas.modes.rates(np.concatenate([instance.design, parameters, instance.gain]))
    places, coefficients = runner.formulas.coefficients
    each = np.eye(int(places.sum()))
    errors = np.zeros(rates.shape)
    errors[places] = _EPSILON * coefficients.roundoff(np.tile(parameters, (len(each), 1)), each, instance.certain)
    if loop.plant.discrete:
        return errors

    def steps_over(duration: float) -> Array:
        return np.array([_sampled_in_two(matrix, duration) for matrix in rates + errors])

    again = runner.formulas.modes.through_phases(steps_over, part, parts)
    return _DISAGREEMENT * np.abs(again - runner.matrices(parameters, parts, part))


def _sampled_in_two(rates: Array, duration: float) -> Array:
    A, held = np.split(rates * duration, [len(rates)], axis=1)
    first = np.hstack(sample(A, held, _SPLIT))
    transition, pushed = sample(A, held, 1 - _SPLIT)
    return transition @ first + np.hstack([np.zeros(A.shape), pushed])
