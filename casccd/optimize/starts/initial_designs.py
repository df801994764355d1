"""Where a search begins. Nothing here knows any model: starts come from the bounds, the sets and an LQR gain."""

import numpy as np
from scipy.linalg import solve_discrete_are

from casccd.arrays import Array, Mask
from casccd.loop.instance import Undecidable
from casccd.optimize.scaling.scaled_loop import ScaledLoop

# How much one whole limit's excess counts against a start, in units of the typical cost.
_EXCESS_WEIGHT = 3.0
# A start whose tube is this many times over a limit is wild, and more candidates are drawn.
_WILD, _DRAWS = 10.0, 60


def first_start(scaled: ScaledLoop) -> Array:
    """The model's guesses, the middle of the other ranges, and the better of no feedback and an LQR gain."""
    guess = scaled.loop.design.guess
    unguessed = np.isnan(guess)
    design = np.where(unguessed, scaled.space.design(np.zeros(scaled.space.size)), guess)
    return _improved(scaled, np.clip(design, *scaled.space.bounds), unguessed, np.random.default_rng(0), varied=False)


def random_start(scaled: ScaledLoop, generator: np.random.Generator) -> Array:
    """A plant drawn from its ranges, with an LQR gain of random weights."""
    design = scaled.space.random(generator)
    return _improved(scaled, design, np.ones(len(design), dtype=bool), generator, varied=True)


def _improved(scaled: ScaledLoop, design: Array, open_: Mask, generator: np.random.Generator, *, varied: bool) -> Array:
    space = scaled.space
    open_ = open_ & space.free
    if not open_.any():
        return design
    gains = open_ & scaled.gains.variables

    def scored(candidate: Array) -> tuple[float, float, Array]:
        candidate = np.clip(candidate, *space.bounds)
        cost, excess = scaled.merit(candidate)
        return cost / scaled.typical_cost + _EXCESS_WEIGHT * max(excess, 0.0), excess, candidate

    def best(candidates: list[tuple[float, float, Array]]) -> tuple[float, float, Array]:
        return min(candidates, key=lambda candidate: candidate[0])

    spread = generator if varied else None
    regulated = [_regulated(scaled, design, gains, effort, spread) for effort in ((1.0,) if varied else (1.0, 10.0))]
    chosen = best([scored(candidate) for candidate in (*regulated, design) if candidate is not None])
    while chosen[1] > 1 and gains.any():
        halved = scored(np.where(gains, chosen[2] / 2, chosen[2]))
        if not halved[0] < 0.9 * chosen[0]:
            break
        chosen = halved
    for _ in range(_DRAWS):
        if chosen[1] < _WILD:
            break
        drawn = np.where(open_, space.random(generator), design)
        drawn = np.where(gains, drawn * 10 ** generator.uniform(-2, 0), drawn)
        fitted = _regulated(scaled, drawn, gains, 10 ** generator.uniform(-2, 2), generator)
        chosen = best([chosen, *(scored(candidate) for candidate in (drawn, fitted) if candidate is not None)])
    return chosen[2]


def _regulated(
    scaled: ScaledLoop, design: Array, gains: Mask, effort: float, spread: np.random.Generator | None
) -> Array | None:
    """The design with its gains fitted to an LQR that weighs each state and input by its scale."""
    if not gains.any():
        return None
    size, inputs, signals = scaled.loop.x.shape[0], scaled.loop.u.shape[0], scaled.scales.signals
    x, u = signals[:size], signals[size : size + inputs]
    weights = np.ones(size) if spread is None else 10 ** spread.uniform(-1.5, 1, size)
    try:
        sketch = scaled.sketcher(scaled.checker.instance(design), scaled.usual_input)
        A, B, R = sketch.A * x / x[:, None], sketch.B * u / x[:, None], effort * np.eye(inputs)
        P = solve_discrete_are(A, B, np.diag(weights), R)
        return scaled.gains.fitted(design, -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A), gains)
    except (Undecidable, np.linalg.LinAlgError, ValueError):
        return None
