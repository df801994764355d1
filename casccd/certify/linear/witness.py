"""The start, disturbances and noise that attain a support value of a linear loop."""

import numpy as np

from casccd.arrays import Array
from casccd.certify.linear.between import Interval
from casccd.certify.linear.matrices import orbit
from casccd.certify.linear.recursion import Image
from casccd.certify.linear.system import System


def sampled_witness(system: System, direction: Array, step: int, on_state: bool) -> tuple[Array, Array, Array]:
    """(x0, v, noise) that make direction·s largest at `step`, with v held over each step."""
    Phi, drive, Gamma = system.hold(system.loop.dt)
    plant_step = system.placed(Phi, 0) + drive + system.placed(Gamma, system.v.start)
    x0, pulls, _ = _backwards(system, plant_step, system.closed(direction[None])[0], step)
    pulls = pulls[: step if on_state else step + 1]
    instance = system.instance
    return x0, instance.disturbance_set._support_point(pulls[:, system.v]), _noise(system, pulls)


def interval_witness(interval: Interval, direction: Array, step: int, on_state: bool) -> tuple[Array, Array, Array]:
    """The same for the worst node within `step`, with v held over each part of a step."""
    system, parts = interval.system, interval.parts
    disturbances, size = system.instance.disturbance_set, system.states
    Phi, drive, _ = system.hold(system.loop.dt)
    plant_step = system.placed(Phi, 0) + drive
    kicks = interval.powers[parts - 1 :: -1] @ interval.Gamma  # What v in each part leaves at the end of the step.
    inflow = Image(np.eye(system.order, size) @ np.concatenate(list(kicks), axis=1), disturbances)
    rows, moved, on_v = (part[..., 0, :] for part in interval.rows_at_nodes(direction[None]))
    within = moved @ interval.Gamma
    gained = np.append(0.0, np.cumsum(disturbances._support(within[:-1])))
    values = system.sweep(system.recursion(plant_step, (inflow,)), rows).advance(step + 1)[-1, :, 0] + gained
    node = int(np.argmax(values if on_state else values[:-1]))

    x0, pulls, adjoints = _backwards(system, plant_step, rows[node], step)
    on_parts = np.zeros((step + 1, parts, disturbances.dim))
    on_parts[:step] = np.einsum("kn,jnd->kjd", adjoints[:, :size], kicks)
    on_parts[step, :node] = within[:node][::-1]
    on_parts[step, node : node + 1] += on_v
    on_parts[:, 0] += pulls[:, system.v]
    length = step * parts + node + (not on_state)
    v = disturbances._support_point(on_parts.reshape((step + 1) * parts, disturbances.dim)[:length])
    return x0, v, _noise(system, pulls[: -(-length // parts)])


def _backwards(system: System, plant_step: Array, row: Array, step: int) -> tuple[Array, Array, Array]:
    """The best start, the derivative of `row`·ζ(step) in ζ(k) for k ≤ step, and that in z(k + 1) for k < step."""
    whole = np.concatenate([plant_step, system.update])
    adjoints = orbit(whole[:, : system.order].copy(), row[None, : system.order])(step + 1)[::-1, 0]
    x0 = system.instance.region._support_point(adjoints[0, : system.states])
    return x0, np.vstack([adjoints[1:] @ whole, row]), adjoints[1:]


def _noise(system: System, pulls: Array) -> Array:
    return system.instance.noise_set._support_point(pulls[:, system.noise])
