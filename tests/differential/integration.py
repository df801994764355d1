"""Solutions of differential equations, for a batch of runs at once."""

import numpy as np

# Midpoint counts of the extrapolation, which reaches order 12.
COUNTS = (2, 4, 6, 8, 10, 12)
# A run that needs shorter strides than this many halvings give is escaping.
HALVINGS = 4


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
