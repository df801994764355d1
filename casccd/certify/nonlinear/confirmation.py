"""Confirms a counterexample of a differential equation by enclosing that one run, integration error included."""

import dataclasses
from itertools import pairwise

import numpy as np

from casccd.arrays import Array
from casccd.certify.nonlinear.enclosure import Detail, Enclosure, Model, renewed
from casccd.certify.nonlinear.pieces import Domain, Frame, Piece
from casccd.loop.watched import watched_rows
from casccd.runs.cases import Cases
from casccd.sets import Box

# Each try that cannot tell is followed by one with this share of the tolerance, which takes ten times the work.
_FINER = 0.01
_TRIES = 5
# In the units of a `Ledger`: a few seconds.
_MOST_WORK = 1e7


def confirms(model: Model, scale: Array, run: Cases, instant: int, face: int) -> bool:
    """Whether the run's exact solution is proved to be past the face's limit at this instant."""
    limit = model.instance.bounds[face]
    x0 = run.z0[0, model.rows.x]
    model = dataclasses.replace(model, domain=Domain(Box(x0, x0), model.loop.uncertain), between_samples=False)
    start = Piece(run.parameters[0], run.parameters[0])
    row = watched_rows(model.loop)[[face]]
    detail = Detail(scale=scale, tolerance=_FINER)
    for _ in range(_TRIES):
        enclosure = Enclosure(model, [start], row, detail)
        highest, negated = _along(enclosure, run, instant)
        if -negated > limit:
            return True
        if highest <= limit or enclosure.ledger.work > _MOST_WORK:
            break
        detail = dataclasses.replace(detail, tolerance=detail.tolerance * _FINER)
    return False


def _along(enclosure: Enclosure, run: Cases, last: int) -> Array:
    """Bounds on the enclosure's one row and on its negative, at the instant `last` of the run."""
    v = run.v[0]
    # The run is followed from one change to the next: a sample, or a new value of the disturbance.
    changes = [at for at in range(last) if at % run.parts == 0 or (v[at] != v[at - 1]).any()]
    for instant, following in pairwise([*changes, last, last]):
        step, part = divmod(instant, run.parts)
        if part == 0:
            now = enclosure.commanded(_point(v[instant]), _point(run.noise[0, step]))
        else:
            now = renewed(now, enclosure.model.rows.v, _point(v[instant]), tracked=False)
        if instant < last:
            now = enclosure.flow(now, part / run.parts, (part + following - instant) / run.parts)[0]
            if following % run.parts == 0:
                enclosure.end_step(now)
    return enclosure.observed(now)[0, 0]


def _point(values: Array) -> Frame:
    return Frame(values, np.zeros((len(values), 0)))
