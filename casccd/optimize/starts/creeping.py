"""A safe start is never lost. Where the search has leapt from one to something worse, it goes again in short steps.

That happens where the model has a dead band or a flat table: a long step lands there, and no slope leads back.
"""

import numpy as np

from casccd.arrays import Array
from casccd.optimize.incumbent import Search
from casccd.optimize.strategies import Strategy

_SEARCHES = 8
# A design is on the edge of its box within this share of the radius. A gain below this share of the cost is none.
_EDGE = 0.01
_GAIN = 1e-4


def hold_on_to_start(search: Search, strategy: Strategy, start: Array) -> None:
    """If the start meets the problem and beats the search's best, search in a trust region about it."""
    scaled = search.scaled
    tube_cost, excess = scaled.merit(start, limits_only=search.loop.invariance != "return")
    cost = tube_cost + scaled.terms.values(start)[0]
    if excess > 0 or (search.best and search.found and not _is_cheaper(cost, search.best.certificate.cost)):
        return
    search.monitor.check()
    best = search.offer(start)
    if not best.met or search.best is None or not np.array_equal(search.best.design, start):
        return
    space = scaled.space
    radius = 0.5
    for _ in range(_SEARCHES):
        centre = space.point(best.design)
        with search.narrowed(space.design(centre - radius), space.design(centre + radius)) as inner:
            strategy(inner, best.design)
        ended = inner.best
        if ended is None or not ended.met or _is_cheaper(best.certificate.cost, ended.certificate.cost):
            radius /= 2
            continue
        best = ended
        if np.abs(space.point(best.design) - centre).max() < (1 - _EDGE) * radius:
            return


def _is_cheaper(cost: float, than: float) -> bool:
    return cost < than - _GAIN * abs(than)
