"""Bounds for all time, from a set of the loop's whole state z that returns into itself.

The set is S = {c + P p + G ξ + e : |e| ≤ ε}, where p holds the uncertain parameters and the constant loads, and ξ the
disturbances of the last m steps.

If m more steps take S to c' + P' p + G' ξ' + a box of radius ρ, with ξ' their own disturbances, then they end
in S as soon as |c' − c| + |P' − P| 1 + |G' − G| 1 + ρ ≤ ε. Since G' is nearly G, S is hardly larger than the tube.
"""

from collections.abc import Callable

import numpy as np

from casccd.arrays import Array, Indices
from casccd.certify.nonlinear.enclosure import Enclosure
from casccd.certify.nonlinear.forms import Forms, boxed, size

# Sizes of ε to try, and how far past what seems needed each one goes.
_TRIES, _GROWTH = 6, 1.5
# The most of ε that a round is expected to hand on. A slow state, such as an integral, comes close to it.
_SLOWEST = 0.995
# The least ε, as a share of the state's size, so that rounding alone cannot make a settled loop fail.
_ROUNDING = 1e-9


def settled_bounds(run: Enclosure, steps: int, worth_more: Callable[[Array], bool]) -> Array:
    """For each piece, bounds on every step from `steps` on, or infinity. `run` must be at its start.

    A larger ε is tried only while `worth_more` holds for the bounds of the last.
    """
    lead_in, columns, shapes = _round(run, steps)
    lead_in[:] = -np.inf
    if run.model.between_samples and run.model.v.generators.size:
        # Each stride has its own disturbance, so the strides of one round must match those of the next.
        run.step_size.parts = run.step_size.taken
        lead_in, columns, shapes = _round(run, steps)
    state, z = run.state, slice(run.model.rows.memory.stop)
    kept = state.data[:, z][..., columns]
    rest = _others(state.data[:, z], columns)
    epsilon = _GROWTH * rest + _ROUNDING * (size(kept) + rest)
    core = state.data[..., : state.basis.pairs.stop].copy()
    core[:, z] = 0.0
    core[:, z, columns] = kept
    bounds = np.full(lead_in.shape, np.inf)
    earlier = np.zeros_like(epsilon), np.full(epsilon.shape, np.inf)
    for _ in range(_TRIES):
        run.state = Forms.of(state.basis, core).with_rows(z, Forms.of(state.basis, boxed(core[:, z], epsilon)))
        during, new_columns, new_shapes = _round(run, steps)
        if not np.array_equal(new_shapes, shapes):
            break
        after = run.state.data[:, z]
        needed = size(after[..., new_columns] - kept) + _others(after, new_columns)
        returned = (needed - epsilon).max(axis=1) <= 0
        bounds[returned] = np.maximum(lead_in, during)[returned]
        if returned.all() or not (np.isfinite(needed).all() and worth_more(during)):
            break
        # What is needed is about linear in ε, so a secant finds where the two meet.
        handed_on = np.clip(np.nan_to_num((needed - earlier[1]) / (epsilon - earlier[0])), 0.0, _SLOWEST)
        wanted = np.maximum(epsilon + _GROWTH * (needed - epsilon) / (1 - handed_on), _GROWTH * needed)
        earlier, epsilon = (epsilon, needed), np.where(returned[:, None], epsilon, np.maximum(epsilon, wanted))
    return bounds


def _round(run: Enclosure, steps: int) -> tuple[Array, Indices, Indices]:
    """Take `steps` steps. Give the bounds over them, the columns of (c, P, G) at their end, and the shapes of ξ."""
    before = run.state.basis.block.max(initial=0)
    bounds = run.advance(steps)[1].max(axis=1)
    basis, suspects = run.state.basis, run.ledger.suspects
    new = np.flatnonzero(basis.block > before)
    lasting = slice(suspects.start + run.model.domain.starts, suspects.stop + len(run.model.rows.loads))
    return bounds, np.r_[0, lasting, 1 + new], basis.shape[new]


def _others(data: Array, columns: Indices) -> Array:
    return size(np.delete(data, columns, axis=-1))
