"""What each active limit costs, from the optimiser's multipliers."""

import numpy as np

from casccd.arrays import Array, Indices
from casccd.loop.closed_loop import Loop
from casccd.loop.evaluator import Evaluator
from casccd.optimize.incumbent import Candidate
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.results.solution import Price

# A limit is active if loosening it by its whole size would, at first order, save this share of the cost. An inactive
# row's multiplier is the last barrier over its slack, which is far less.
_ACTIVE = 2e-5
# A limit with more than this share of room has no price, whatever its multiplier.
_NEAR = 0.02
# One with less must be worth this many times its share of room. The multipliers of a band's many settled steps add up,
# but their sum still falls as the room grows.
_WORTH_PER_ROOM = 0.1


def prices_of(scaled: ScaledLoop, candidate: Candidate) -> tuple[Price, ...]:
    """The cost that one more unit of each active limit would save, the dearest limit first."""
    if candidate.multipliers is None or not candidate.met:
        return ()
    cost = min(abs(candidate.certificate.cost), scaled.typical_cost)
    sizes = _sizes(scaled, candidate.design)
    excess = candidate.excess * (scaled.limit_scales / sizes)
    worths: list[tuple[float, Price]] = []
    for limit, mirrored in _limits_nearly_reached(scaled, excess).items():
        saving = float(candidate.multipliers[mirrored].sum())
        worth = saving * sizes[limit]
        if worth > cost * max(_ACTIVE, -_WORTH_PER_ROOM * excess[limit]):
            worths.append((worth, _price(scaled.loop, limit, saving, both_sides=len(mirrored) > 1)))
    return tuple(price for _, price in sorted(worths, key=lambda pair: -pair[0]))


def _sizes(scaled: ScaledLoop, design: Array) -> Array:
    """Each limit's scale. For a side of a band such as 0.98 r … 1.02 r, it is at most half the band's usual width."""
    loop = scaled.checker.loop
    faces = loop.faces
    sizes = scaled.limit_scales.copy()
    instance = scaled.checker.instance(design)
    own, on_references = np.hsplit(faces.H, [len(loop.names) - loop.references.shape[0]])
    for face in np.flatnonzero(faces.on_known & (faces.onsets > 0)):
        ends = (
            instance.bounds - on_references @ Evaluator(loop.constants, [loop.references], [0])(instance.constants)[0]
        )
        opposite = (own == -own[face]).all(axis=1) & (faces.onsets == faces.onsets[face])
        widths = ends[face] + ends[opposite]
        sizes[face] = np.min(widths[widths > 0] / 2, initial=sizes[face])
    return sizes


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
