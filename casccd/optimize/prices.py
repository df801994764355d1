"""What each active limit costs, from the optimiser's multipliers."""

import numpy as np

from casccd.arrays import Array, Indices
from casccd.loop.closed_loop import Loop
from casccd.optimize.incumbent import Candidate
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.results.solution import Price

# A limit is active if loosening it by its whole size would, at first order, save this share of the cost. An inactive
# row's multiplier is the last barrier over its slack, which is far less.
_ACTIVE = 2e-5
# A limit with more than this share of room has no price, whatever its multiplier.
_NEAR = 0.02


def prices_of(scaled: ScaledLoop, candidate: Candidate) -> tuple[Price, ...]:
    """The cost that one more unit of each active limit would save, the dearest limit first."""
    if candidate.multipliers is None or not candidate.met:
        return ()
    least_worth = _ACTIVE * min(abs(candidate.certificate.cost), scaled.typical_cost)
    worths: list[tuple[float, Price]] = []
    for limit, mirrored in _limits_nearly_reached(scaled, candidate.excess).items():
        saving = float(candidate.multipliers[mirrored].sum())
        worth = saving * scaled.limit_scales[limit]
        if worth > least_worth:
            worths.append((worth, _price(scaled.loop, limit, saving, both_sides=len(mirrored) > 1)))
    return tuple(price for _, price in sorted(worths, key=lambda pair: -pair[0]))


def _limits_nearly_reached(scaled: ScaledLoop, excess: Array) -> dict[int, Indices]:
    """Each such limit, with the sides that share its price. Mirror images do, since neither helps if moved alone."""
    groups: dict[int, Indices] = {}
    grouped = np.zeros(len(excess), dtype=bool)
    for limit in range(len(excess) - 1):
        if grouped[limit] or excess[limit] < -_NEAR:
            continue
        mirrored = (scaled.twins == scaled.twins[limit]) & (np.abs(excess - excess[limit]) < 1e-10)
        groups[limit] = np.flatnonzero(mirrored)
        grouped |= mirrored
    return groups


def _price(loop: Loop, limit: int, saving: float, *, both_sides: bool) -> Price:
    faces = loop.faces
    if limit >= len(faces) + len(loop.constraints):
        least = loop.least_margins[limit - len(faces) - len(loop.constraints)]
        return Price(least.name, "lower", "limit", saving, least.unit)
    if limit >= len(faces):
        constraint = limit - len(faces)
        return Price(loop.constraints.names[constraint], loop.constraints.sides[constraint], "constraint", saving, "")
    side = "both" if both_sides else faces.sides[limit]
    kind = "return" if faces.returning[limit] else "limit"
    return Price(faces.names[limit], side, kind, saving, faces.units[limit])
