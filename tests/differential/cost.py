"""What runs imply about the cost."""

import numpy as np

from tests.differential.claims import heights
from tests.differential.shapes import both_ways


def cost_rows(loop):
    cost = loop.cost
    return both_ways(loop.sizes.rows(cost.on, cost.Q)) if cost else np.zeros((0, loop.sizes.signals))


def cost_over(loop, z, size):
    """The manual's cost over the hull of the runs z, with this function of half-widths and centre for `size`."""
    cost, sizes, N = loop.cost, loop.sizes, loop.horizon

    def series(rows, target):
        upper = heights(z[:, : N + 1, 0], rows).max(axis=0)
        lower = -heights(z[:, : N + 1, 0], -rows).max(axis=0)
        return np.array([size(h, c) for h, c in zip((upper - lower) / 2, (upper + lower) / 2 - target, strict=True)])

    total = cost.design
    tracked = series(sizes.rows(cost.on, cost.Q), cost.x_ref)
    total += cost.terminal * tracked[N] + cost.running * tracked[:N].sum()
    if cost.control:
        units = loop.units[sizes.u]
        total += cost.control * series(sizes.rows(sizes.u, np.diag(units)), cost.u_ref * units)[:N].sum()
    return total


def exact_size(half, center):
    return np.linalg.norm(half) + np.linalg.norm(center)


def least_size(half, center):
    """A floor for the size of any box around this one, which can be smaller than its own size.

    For a ≥ |b| with ‖a‖ ≤ 1, a · half + b · centre is at most the size and grows with the box. Two are tried.
    """
    a = half / max(np.linalg.norm(half), 1e-300)
    b = np.minimum(a, np.abs(center) / max(np.linalg.norm(center), 1e-300))
    return max(a @ half + b @ np.abs(center), np.linalg.norm(half + np.abs(center)))
