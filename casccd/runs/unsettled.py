"""Names the mode that keeps a tube from settling. It explains a missing proof, and proves nothing."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eig

from casccd.arrays import Array, Mask
from casccd.errors import listing
from casccd.loop.closed_loop import Loop
from casccd.loop.observability import observed

# A mode that changes its size by less than this share in a step is on the edge. A repeated one is computed no better.
_EDGE = 2e-8
# A mode with a longer time constant, in samples, has not died out by the last step that is followed.
_SLOW = 2_000
# States with a smaller share of the largest part in a mode are not named.
_NAMED = 0.1


def state_names(loop: Loop) -> list[str]:
    """A name for each entry of z: the plant's states, the controller's memory, and the earlier inputs."""
    names = [*loop.plant.states, *loop.law.memory_names]
    return names + [f"earlier {loop.plant.inputs[i]}" for i in loop.line.inputs]


def unsettled_mode(F: Array, names: Sequence[str], limited: Mask | None = None) -> str:
    """Sentences on the slowest mode of z⁺ = F z and on what to change, or "" if all modes die out soon.

    `limited` marks the states that a limit reads. Modes that cannot affect those are passed over.
    """
    if not np.isfinite(F).all():
        return ""
    felt = np.ones(len(F), dtype=bool) if limited is None else observed(F != 0, limited)
    if not felt.any():
        return ""
    values, left, right = eig(F[np.ix_(felt, felt)], left=True)
    growths = np.abs(values) - 1
    slowest = growths >= growths.max() - _EDGE
    # A state's part in a mode is |left · right| there, which has no unit. A repeated mode may have none but zeros.
    parts = np.abs(left * right)[:, slowest].sum(axis=1)
    taking_part = np.flatnonzero(felt)[parts >= _NAMED * parts.max()]
    mode = f"A mode of {listing(list(dict.fromkeys(repr(names[i]) for i in taking_part)))}"
    growth = growths.max()
    turn = np.abs(np.angle(values[slowest])).max()
    finite = "or ask for the horizon alone with invariance='none'."
    if growth > _EDGE:
        return (
            f"{mode} is unstable: it doubles every {np.log(2) / np.log1p(growth):,.0f} samples. "
            f"Stabilise it by feedback, {finite}"
        )
    if growth >= -_EDGE and turn > _EDGE:
        return (
            f"{mode} oscillates without damping, with a period of {2 * np.pi / turn:,.4g} samples. Damp it, or write "
            f"it as a bounded disturbance or as two states in continuous time that nothing else acts on, {finite}"
        )
    if growth >= -_EDGE:
        return (
            f"{mode} is an integrator: it keeps all that is added to it. Give it a leak or feedback, or drop the "
            f"limits that it affects, {finite}"
        )
    if growth > -1 / _SLOW:
        return (
            f"{mode} has a time constant of {-1 / growth:,.0f} samples, so a limit may break after the last step "
            "that was followed. Widen the limits, damp that mode, or take a longer dt."
        )
    return ""
