"""Solutions of differential equations, for a batch of runs at once."""

import numpy as np
from scipy.integrate import RK45

# Midpoint counts of the extrapolation, which reaches order 12.
COUNTS = (2, 4, 6, 8, 10, 12)
# A run that needs shorter strides than this many halvings give is escaping.
HALVINGS = 4
# So is one that needs more strides than this across kinks.
MOST_STRIDES = 600


def zero_order_hold(matrix, time):
    """From (A, B) of ẋ = A x + B w to those of x⁺, with w held: exp's Taylor series, scaled and squared."""
    states, width = matrix.shape[-2:]
    squarings = int(np.log2(1 + np.abs(matrix * time).sum(axis=-1).max())) + 2
    square = np.zeros((*matrix.shape[:-2], width, width))
    square[..., :states, :] = matrix * time / 2**squarings
    power = np.eye(width)
    for order in range(14, 0, -1):
        power = np.eye(width) + square @ power / order
    for _ in range(squarings):
        power = power @ power
    return power[..., :states, :]


def integrate(slope, x, held, time, tolerance, halvings=HALVINGS):
    """x after `time` under ẋ = slope(x, *held), by Gragg's extrapolated midpoint rule. NaN where it does not settle."""
    first = slope(x, *held)
    previous = []
    for level, count in enumerate(COUNTS):
        row = [midpoint(slope, x, held, first, time, count)]
        for depth, coarser in enumerate(previous):
            ratio = (count / COUNTS[level - depth - 1]) ** 2
            row.append(row[-1] + (row[-1] - coarser) / (ratio - 1))
        previous = row
        if level == 0:
            continue
        error = np.abs(row[-1] - row[-2]).max(axis=1) / (1 + np.abs(x).max(axis=1))
        rough = ~(error <= tolerance) & np.isfinite(first).all(axis=1)
        if not rough.any():
            return row[-1]
    end = row[-1]
    end[rough] = np.nan
    if halvings:
        held = [values[rough] for values in held]
        middle = integrate(slope, x[rough], held, time / 2, tolerance, halvings - 1)
        end[rough] = integrate(slope, middle, held, time / 2, tolerance, halvings - 1)
    return end


def midpoint(slope, x, held, first, time, count):
    stride = time / count
    before, now = x, x + stride * first
    for _ in range(count - 1):
        before, now = now, before + 2 * stride * slope(now, *held)
    return now


def integrate_kinked(slope, x, held, time, tolerance):
    """Like `integrate`, where the slope has kinks. Extrapolation stalls at those, so each run picks its own strides."""
    x = x.copy()
    left = np.full(len(x), float(time))
    strides = left / 2
    for _ in range(MOST_STRIDES):
        (runs,) = np.nonzero((left > 0) & np.isfinite(x).all(axis=1))
        if not len(runs):
            break
        stride = np.minimum(strides[runs], left[runs])
        end, error = dormand_prince(slope, x[runs], [values[runs] for values in held], stride)
        # Across a kink the estimate is too low.
        excess = np.nan_to_num(10 * error / tolerance, nan=np.inf)
        taken = excess <= 1
        x[runs[taken]] = end[taken]
        left[runs[taken]] -= stride[taken]
        strides[runs] = stride * np.clip(0.8 * excess**-0.2, 0.2, 5)
        x[strides < 1e-12 * time * (left > 0)] = np.nan
    x[left > 0] = np.nan
    return x


def dormand_prince(slope, x, held, stride):
    """x after each run's stride, and an estimate of its relative error."""
    changes = np.zeros((*x.shape, len(RK45.E)))
    for stage, weights in enumerate([*RK45.A, RK45.B]):
        point = x + changes[..., :stage] @ weights[:stage]
        changes[..., stage] = stride[:, None] * slope(point, *held)
    return point, np.abs(changes @ RK45.E).max(axis=1) / (1 + np.abs(x).max(axis=1))
