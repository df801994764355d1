"""Where a search begins. Nothing here knows any model: starts come from the bounds, the sets and an LQR gain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

from casccd.arrays import Array, Mask
from casccd.loop.instance import Undecidable
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.symbolic.tube import input_scales

# How much one whole limit's excess counts against a start, in units of the typical cost.
_EXCESS_WEIGHT = 3.0
# A start whose tube is this many times over a limit is wild, and more candidates are drawn.
_WILD = 10.0
_MOST_DRAWS = 60
# The first start tries an LQR gain for each of these weights on the scaled inputs.
_EFFORTS = (1.0, 10.0)
# Values that are tried for a variable which has no effect at the start.
_GRID = 17


class _Scored(NamedTuple):
    """A possible start. A lower `score` is better, and `excess` is the largest over any limit, as a share of it."""

    design: Array
    score: float
    excess: float


def first_start(scaled: ScaledLoop) -> Array:
    """The model's guesses, the middle of the other ranges, and the best of no feedback and the LQR gains."""
    space = scaled.space
    guess = scaled.loop.design.guess
    unguessed = np.isnan(guess)
    design = np.where(unguessed, space.design(np.zeros(space.size)), guess)
    design = np.clip(design, *space.bounds)
    movable = unguessed & space.free
    if not movable.any():
        return design
    design = _off_saddle(scaled, _off_plateaus(scaled, design, movable), movable)
    regulated = [_with_lqr_gain(scaled, design, movable, effort=effort) for effort in _EFFORTS]
    return _best_start(scaled, design, regulated, movable, np.random.default_rng(0))


def random_start(scaled: ScaledLoop, generator: np.random.Generator) -> Array:
    """A plant drawn from its ranges, with an LQR gain of random weights."""
    design = scaled.space.random(generator)
    movable = scaled.space.free
    if not movable.any():
        return design
    regulated = _with_lqr_gain(scaled, design, movable, effort=1.0, random_weights=generator)
    return _best_start(scaled, design, [regulated], movable, generator)


def _off_plateaus(scaled: ScaledLoop, design: Array, movable: Mask) -> Array:
    """A variable of the plant that has no effect here, as in a dead band, gets the best of a grid over its range."""
    space = scaled.space
    for i in np.flatnonzero(movable & scaled.linearise.idle(design)):
        axis = (np.arange(len(design)) == i)[space.free]
        ends = np.maximum(space.lower, -1)[axis], np.minimum(space.upper, 1)[axis]
        grid = [space.design(np.where(axis, value, space.point(design))) for value in np.linspace(*ends, _GRID)]
        design = _best_of(scaled, [design, *grid]).design
    return design


def _off_saddle(scaled: ScaledLoop, design: Array, movable: Mask) -> Array:
    """Each free state of the controller gets a pole of its own, and is read by the inputs. See `growth`."""
    memory = scaled.memory
    lower, upper = scaled.space.bounds
    moved = design.copy()
    generator = np.random.default_rng(0)
    for state, pole in zip(memory.states, np.linspace(0.8, 0.2, len(memory.states)), strict=True):
        if memory.A[state, state] >= 0:
            moved[memory.A[state, state]] = pole
        reads = memory.C[memory.C[:, state] >= 0, state]
        sizes = np.minimum(scaled.natural_sizes, (upper - lower) / 2)[reads]
        moved[reads] = np.where(design[reads] == 0, sizes * generator.uniform(0.3, 0.7, len(reads)), design[reads])
    return np.where(movable, np.clip(moved, lower, upper), design)


def _best_start(
    scaled: ScaledLoop, design: Array, regulated: Sequence[Array | None], movable: Mask, generator: np.random.Generator
) -> Array:
    """The best of a design and its `regulated` forms. While that is wild, the `movable` entries are drawn anew."""
    gains = movable & scaled.gains.variables
    best = _best_of(scaled, [*regulated, design])
    best = _with_gains_halved(scaled, best, gains)
    for _ in range(_MOST_DRAWS):
        if best.excess < _WILD:
            break
        drawn = np.where(movable, scaled.space.random(generator), design)
        drawn = np.where(gains, drawn * 10 ** generator.uniform(-2, 0), drawn)
        effort = 10 ** generator.uniform(-2, 2)
        with_lqr = _with_lqr_gain(scaled, drawn, movable, effort=effort, random_weights=generator)
        challenger = _best_of(scaled, [drawn, with_lqr])
        if challenger.score < best.score:
            best = challenger
    return best.design


def _with_gains_halved(scaled: ScaledLoop, start: _Scored, gains: Mask) -> _Scored:
    """Halve the gains while the start is far over a limit and that clearly helps."""
    while start.excess > 1 and gains.any():
        halved = _scored(scaled, np.where(gains, start.design / 2, start.design))
        if not halved.score < 0.9 * start.score:
            break
        start = halved
    return start


def _best_of(scaled: ScaledLoop, designs: Sequence[Array | None]) -> _Scored:
    starts = [_scored(scaled, design) for design in designs if design is not None]
    return min(starts, key=lambda start: start.score)


def _scored(scaled: ScaledLoop, design: Array) -> _Scored:
    design = np.clip(design, *scaled.space.bounds)
    cost, excess = scaled.merit(design)
    score = cost / scaled.typical_cost + _EXCESS_WEIGHT * max(excess, 0.0)
    return _Scored(design, score, excess)


def _with_lqr_gain(
    scaled: ScaledLoop,
    design: Array,
    movable: Mask,
    *,
    effort: float,
    random_weights: np.random.Generator | None = None,
) -> Array | None:
    """The design with its movable gains fitted to an LQR in scaled units, or None if there is no such gain.

    Each input has the weight `effort`. Each state has the weight 1, or one drawn from `random_weights`.
    """
    gains = movable & scaled.gains.variables
    if not gains.any():
        return None
    states = scaled.loop.x.shape[0]
    x_unit = scaled.scales.signals[:states]
    u_unit = input_scales(scaled.loop, scaled.scales)
    weights = np.ones(states) if random_weights is None else 10 ** random_weights.uniform(-1.5, 1, states)
    Q = np.diag(weights)
    R = effort * np.eye(len(u_unit))
    try:
        model = scaled.linearise(scaled.checker.instance(design), scaled.usual_input)
        A = model.A * x_unit / x_unit[:, None]
        B = model.B * u_unit / x_unit[:, None]
        P = solve_discrete_are(A, B, Q, R)
        K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        return scaled.gains.fitted(design, K, gains)
    except (Undecidable, np.linalg.LinAlgError, ValueError):
        return None
