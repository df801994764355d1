"""An estimate of how far rounding moves one value of one run. It is a first-order estimate, and not a bound.

Each formula that the value passes through may err as if its arguments were off by a few units in the last place. Such
an error reaches the value times the value's derivative in that argument. So the estimate is

    ε Σ |∂value/∂argument| |argument|,   over every argument of every formula at every instant.

It is large where the terms of a sum cancel, as in a filter of high order in companion form. The worst run's value and
the tube's bound sum the same terms, so it serves both.
"""

import numpy as np

from casccd.arrays import Array
from casccd.modeling.plants import NonlinearPlant
from casccd.runs.runner import Runner, Slopes

# Units in the last place for each formula. The errors of a run's formulas never all push one way, which leaves room.
_EPSILON = 4 * np.finfo(float).eps
_POWER_STEPS = 32


def rounding_errors(runner: Runner, slopes: Slopes) -> Array:
    """The estimate for each run."""
    terms: Array = np.vstack([_inexact_terms(pulls, values) for pulls, values in slopes.stages]).sum(axis=0)
    return np.nan_to_num(_EPSILON * _sampling_loss(runner) * terms, nan=np.inf, posinf=np.inf)


def _inexact_terms(pulls: Array, values: Array) -> Array:
    """Σ |pull · value| over the last axis, or zero where floating point gets that sum exactly.

    It does if all the terms are multiples of one power of two, and their sum is under 2⁵³ times that. So a state that
    never changes, a copy or a halving adds no doubt, and a limit that is met exactly can still be proved.
    """
    present = (pulls != 0) & (values != 0)
    total = np.where(present, np.abs(pulls * values), 0.0).sum(axis=-1)
    quanta = np.full(pulls.shape, np.inf)
    quanta[present] = _lowest_bit(pulls[present]) * _lowest_bit(values[present])
    return np.where(total < 2.0**53 * quanta.min(axis=-1, initial=np.inf), 0.0, total)


def _lowest_bit(numbers: Array) -> Array:
    """The largest power of two that divides each number."""
    mantissas, exponents = np.frexp(np.nan_to_num(numbers))
    whole = np.ldexp(mantissas, 53).astype(np.int64)
    return np.ldexp(whole & -whole, exponents - 53)


def _sampling_loss(runner: Runner) -> float:
    """The factor by which a matrix exponential errs more than a product does: about the spectral radius of |A| dt."""
    loop = runner.loop
    if loop.plant.discrete or isinstance(loop.plant, NonlinearPlant):
        return 1.0
    rates = runner.formulas.modes.rates(runner.instance.constants)
    size = np.abs(rates[..., : rates.shape[1]]).max(axis=0)
    # Power iteration, which a large plant can afford. The radius is the mean growth.
    vector = np.ones(len(size))
    growths = []
    for _ in range(_POWER_STEPS):
        vector = vector + loop.dt * size @ vector
        growths.append(vector.max())
        vector /= growths[-1]
    return float(np.exp(np.log(growths[_POWER_STEPS // 2 :]).mean()))
