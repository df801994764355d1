"""What each active limit costs, from the multipliers."""

import numpy as np

from casccd.optimize.incumbent import Candidate
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.results.solution import Price

# A limit is active if loosening it by its whole size would, at first order, save this share of the cost. An inactive
# row's multiplier is the last barrier over its slack, which is far less.
_ACTIVE = 2e-5
_NEAR = 0.02


def prices_of(scaled: ScaledLoop, candidate: Candidate) -> tuple[Price, ...]:
    """The dearest first. Two sides that are mirror images share one price, since neither helps if moved alone."""
    if candidate.multipliers is None or not candidate.met:
        return ()
    faces, constraints, excess = scaled.loop.faces, scaled.loop.constraints, candidate.excess
    names, sides = faces.names + constraints.names, faces.sides + constraints.sides
    units = faces.units + ("",) * len(constraints)
    kinds = ["return" if back else "limit" for back in faces.returning] + ["constraint"] * len(constraints)
    least = _ACTIVE * min(abs(candidate.certificate.cost), scaled.typical_cost)
    found, done = [], set[int]()
    for i in range(len(names)):
        if i in done or excess[i] < -_NEAR:
            continue
        alike = np.flatnonzero((scaled.twins == scaled.twins[i]) & (np.abs(excess - excess[i]) < 1e-10))
        done.update(alike.tolist())
        saving = float(candidate.multipliers[alike].sum())
        if saving * scaled.limit_scales[i] > least:
            price = Price(names[i], "both" if len(alike) > 1 else sides[i], kinds[i], saving, units[i])
            found.append((saving * scaled.limit_scales[i], price))
    return tuple(price for _, price in sorted(found, key=lambda pair: -pair[0]))
