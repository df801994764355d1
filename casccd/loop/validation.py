"""Checks on a closed loop as a whole."""

from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array, is_symbolic
from casccd.errors import ModelError
from casccd.loop.binding import settled_faces
from casccd.loop.closed_loop import Loop
from casccd.loop.evaluator import Evaluator
from casccd.loop.tape import require_supported
from casccd.modeling.plants import LinearPlant, NonlinearPlant
from casccd.modeling.symbols import require_declared, typical_values
from casccd.sets import Zonotope

# R(0) may touch a face of the safe set. Its support value there is off by rounding, at most this much relatively.
TOUCHING = 1e-14
# A model whose entries are undefined at this many scattered designs is taken to be undefined everywhere.
_TRIALS = 16


def validate(loop: Loop) -> None:
    _require_known_symbols(loop)
    require_supported(loop)
    _require_numbers_somewhere(loop)
    _require_region_inside(loop)
    for seed in (1, 2):
        require_fixed_directions(loop, typical_values(loop.design, seed))
    if loop.law.riccati is not None:
        weights = Evaluator(loop.design.symbols, [loop.law.riccati.Q, loop.law.riccati.R])
        Q, R = weights(typical_values(loop.design))
        require_weights(Q, R, "LQR")
    if loop.law.predictive is not None:
        Q, R, terminal = Evaluator(loop.design.symbols, loop.law.predictive.entries[:3])(typical_values(loop.design))
        require_weights(Q, R, "MPC")
        require_weights(terminal, R, "MPC")


def require_weights(Q: Array, R: Array, owner: str) -> None:
    """Q must be positive semidefinite and R positive definite."""
    for name, weight, floor, kind in (("Q", Q, -1e-12, "semidefinite"), ("R", R, 1e-14, "definite")):
        scale = np.sqrt(np.abs(np.diag(weight)))
        scale[scale == 0] = 1.0
        if not np.isfinite(weight).all() or np.linalg.eigvalsh(weight / np.outer(scale, scale))[0] < floor:
            raise ModelError(f"{owner}'s {name} must be positive {kind}: its weights cannot be negative.")


def require_fixed_directions(loop: Loop, design: Array) -> None:
    """The facets of a zonotope R(0) were listed at one design, so its generators may stretch but not turn."""
    if not (isinstance(loop.region, Zonotope) and is_symbolic(loop.region.generators) and loop.faces.returning.any()):
        return
    generators = Evaluator(loop.design.symbols, [loop.region.generators])
    for listed, now in zip(generators(typical_values(loop.design))[0].T, generators(design)[0].T, strict=True):
        lead = np.argmax(np.abs(listed))
        if not np.allclose(now, listed * (now[lead] / listed[lead] if listed[lead] else 0.0), rtol=1e-13, atol=0):
            raise ModelError(
                "A generator of operating_region turns with the design. Design variables may stretch generators and "
                "move the centre, but not change a generator's direction."
            )


def _plant_parts(loop: Loop) -> dict[str, Any]:
    plant = loop.plant
    parts = {"C": plant.C, "D": plant.D, "F": plant.F}
    if isinstance(plant, NonlinearPlant):
        return parts
    modes = (
        [("", plant)] if isinstance(plant, LinearPlant) else [(f"Mode {i}'s ", m[1]) for i, m in enumerate(plant.modes)]
    )
    return {prefix + name: getattr(mode, name) for prefix, mode in modes for name in ("A", "B", "E", "offset")} | parts


def _require_known_symbols(loop: Loop) -> None:
    plant, law, declared = loop.plant, loop.law, (loop.design, loop.uncertain)
    varying = _plant_parts(loop) | {"Q": loop.cost.rows, "The cost's x_ref or u_ref": loop.cost.targets}
    if isinstance(plant, NonlinearPlant):
        varying["f(x, u, v)"] = plant.f(loop.x, loop.u, loop.v)
    elif not isinstance(plant, LinearPlant):
        require_declared(*declared, {f"The region of mode {i}": mode[0] for i, mode in enumerate(plant.modes)})
    require_declared(*declared, varying, besides=ca.vertcat(loop.uncertain.symbols, loop.x, loop.u, loop.v))
    own = ca.vertcat(law.measured, law.memory, ca.vec(law.riccati.gain) if law.riccati else ca.SX(0, 1))
    pieces = [law.command, law.update, law.rest, law.sensors.noise_set, *(law.clip or ())]
    pieces += law.predictive.entries if law.predictive else ()
    for piece in (*pieces, *((law.riccati.Q, law.riccati.R) if law.riccati else ())):
        require_declared(*declared, {"The controller": piece}, besides=own)
    constraints = loop.constraints
    excess = ca.vertsplit(constraints.values - constraints.bounds)
    named = {f"The constraint {name!r}": row for name, row in zip(constraints.names, excess, strict=False)}
    require_declared(*declared, {"The design cost": loop.cost.design, "A limit": loop.faces.bounds} | named)


def _require_numbers_somewhere(loop: Loop) -> None:
    parts = _plant_parts(loop) | {"Q": loop.cost.rows, "The design cost": loop.cost.design}
    parts = {name: part for name, part in parts.items() if is_symbolic(part)}
    if not parts:
        return
    evaluate = Evaluator(ca.vertcat(loop.design.symbols, loop.uncertain.symbols), list(parts.values()))
    lower, upper = (np.append(getattr(loop.design, side), getattr(loop.uncertain, side)) for side in ("lower", "upper"))
    for share in np.random.default_rng(0).uniform(size=(_TRIALS, len(lower))):
        values = evaluate(lower + share * (upper - lower))
        if all(np.isfinite(value).all() for value in values):
            return
    name, value = next((name, value) for name, value in zip(parts, values, strict=True) if not np.isfinite(value).all())
    place = f"{name}{np.argwhere(~np.isfinite(value))[0].tolist()}" if value.size > 1 else name
    raise ModelError(f"{place} is NaN or infinite within the variables' bounds. Look for a division by zero or a root.")


def _require_region_inside(loop: Loop) -> None:
    faces, size = loop.faces, loop.x.shape[0]
    for i in np.flatnonzero(settled_faces(loop)):
        row, bound = faces.H[i, :size], float(faces.bounds[i])
        point = loop.region.support_point(row)
        if row @ point - bound > TOUCHING * (np.abs(row) @ np.abs(point)):
            sign, unit = 1 if faces.sides[i] == "upper" else -1, f" {faces.units[i]}".rstrip()
            raise ModelError(
                f"operating_region, R(0), is not inside safe_set: {faces.names[i]!r} starts at "
                f"{sign * row @ point:.12g}{unit} and its {faces.sides[i]} limit is {sign * bound:.12g}{unit}. "
                "Shrink the region or widen the limit."
            )
