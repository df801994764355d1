"""Checks on a closed loop as a whole."""

from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array, is_symbolic
from casccd.errors import ModelError
from casccd.loop.binding import settled_faces
from casccd.loop.closed_loop import Loop
from casccd.loop.evaluator import Evaluator
from casccd.loop.margin_scope import require_margins_apply
from casccd.loop.tape import require_supported
from casccd.modeling.plants import LinearPlant, NonlinearPlant, PiecewiseAffinePlant
from casccd.modeling.symbols import require_declared, typical_values
from casccd.sets import Polytope, Zonotope
from casccd.sets.rounding import ROUNDED_ZERO

# R(0) may touch a face of the safe set. Its support value there is off by rounding, at most this much relatively.
TOUCHING = 1e-14
# However far out its vertices are, it may pass the face by no more than this share of the limit and of its own width.
_MOST_OVERLAP = 1e-9
# A model whose entries are undefined at this many scattered designs is taken to be undefined everywhere.
_TRIALS = 16


def validate(loop: Loop) -> None:
    """Raise a ModelError for a loop whose parts are each well formed but cannot be used together."""
    _require_known_symbols(loop)
    require_supported(loop)
    _require_numbers_somewhere(loop)
    _require_sharp_polytopes(loop)
    _require_region_inside(loop)
    for seed in (1, 2):
        require_fixed_directions(loop, typical_values(loop.design, seed))
    _require_controller_weights(loop)
    require_margins_apply(loop)


def require_weights(Q: Array, R: Array, owner: str) -> None:
    """Q must be positive semidefinite and R positive definite."""
    if not _eigenvalues_reach(Q, floor=-1e-12):
        raise ModelError(f"{owner}'s Q must be positive semidefinite: its weights cannot be negative.")
    if not _eigenvalues_reach(R, floor=1e-14):
        raise ModelError(f"{owner}'s R must be positive definite: its weights cannot be negative.")


def require_fixed_directions(loop: Loop, design: Array) -> None:
    """The facets of a zonotope R(0) were listed at one design, so its generators may stretch but not turn."""
    if not (isinstance(loop.region, Zonotope) and is_symbolic(loop.region.generators) and loop.faces.returning.any()):
        return
    generators = Evaluator(loop.design.symbols, [loop.region.generators])
    (as_listed,) = generators(typical_values(loop.design))
    (at_design,) = generators(design)
    for listed, now in zip(as_listed.T, at_design.T, strict=True):
        lead = np.argmax(np.abs(listed))
        stretch = now[lead] / listed[lead] if listed[lead] else 0.0
        if not np.allclose(now, listed * stretch, rtol=1e-13, atol=0):
            raise ModelError(
                "A generator of operating_region turns with the design. Design variables may stretch generators and "
                "move the centre, but not change a generator's direction."
            )


def _eigenvalues_reach(weight: Array, *, floor: float) -> bool:
    """Whether λ_min ≥ `floor` once the diagonal is scaled to ±1, so that units do not matter."""
    if not np.isfinite(weight).all():
        return False
    scale = np.sqrt(np.abs(np.diag(weight)))
    scale[scale == 0] = 1.0
    return not np.linalg.eigvalsh(weight / np.outer(scale, scale))[0] < floor


def _require_controller_weights(loop: Loop) -> None:
    law = loop.law
    typical = typical_values(loop.design)
    if law.riccati is not None:
        Q, R = Evaluator(loop.design.symbols, [law.riccati.Q, law.riccati.R])(typical)
        require_weights(Q, R, "LQR")
    if law.predictive is not None:
        Q, R, terminal = Evaluator(loop.design.symbols, law.predictive.entries[:3])(typical)
        require_weights(Q, R, "MPC")
        require_weights(terminal, R, "MPC")


def _plant_parts(loop: Loop) -> dict[str, Any]:
    """The plant's matrices, by the names that messages give them."""
    plant = loop.plant
    modes = {}
    if isinstance(plant, LinearPlant):
        modes = {"": plant}
    elif isinstance(plant, PiecewiseAffinePlant):
        modes = {f"Mode {i}'s ": mode for i, (_, mode) in enumerate(plant.modes)}
    dynamics = {
        prefix + name: getattr(mode, name) for prefix, mode in modes.items() for name in ("A", "B", "E", "offset")
    }
    return dynamics | {"C": plant.C, "D": plant.D, "F": plant.F}


def _controller_parts(loop: Loop) -> list[Any]:
    law = loop.law
    parts = [law.command, law.update, law.rest]
    if law.clip:
        parts += law.clip
    if law.predictive:
        parts += law.predictive.entries
    return parts


def _require_known_symbols(loop: Loop) -> None:
    """Design variables may appear anywhere, and uncertain parameters in the plant and the cost's rows alone.

    Known ones may also appear in the controller and the limits.
    """
    plant = loop.plant
    require = partial(require_declared, loop.design, loop.uncertain)
    varying = _plant_parts(loop) | {"Q": loop.cost.rows, "The cost's x_ref or u_ref": loop.cost.targets}
    if isinstance(plant, NonlinearPlant):
        varying["f(x, u, v)"] = plant.f(loop.x, loop.u, loop.v)
    elif isinstance(plant, PiecewiseAffinePlant):
        require({f"The region of mode {i}": region for i, (region, _) in enumerate(plant.modes)})
    require(varying, besides=ca.vertcat(loop.uncertain.symbols, loop.x, loop.u, loop.v))

    law = loop.law
    known = loop.uncertain.known.symbols
    own = ca.vertcat(law.measured, law.memory, loop.gain, known)
    for part in _controller_parts(loop):
        require({"The controller": part}, besides=own)
    require({"The controller's noise": law.sensors.noise_set})
    if law.riccati:
        require({"Q of the LQR controller": law.riccati.Q, "R of the LQR controller": law.riccati.R})

    require({"The design cost": loop.cost.design, "A limit": loop.faces.bounds})
    require({"A limit": loop.references}, besides=known)
    constraints = loop.constraints
    excess = ca.vertsplit(constraints.values - constraints.bounds)
    require({f"The constraint {name!r}": row for name, row in zip(constraints.names, excess, strict=False)})


def _require_numbers_somewhere(loop: Loop) -> None:
    """The plant and the cost must be finite at some point within the variables' bounds."""
    parts = _plant_parts(loop) | {"Q": loop.cost.rows, "The design cost": loop.cost.design}
    parts = {name: part for name, part in parts.items() if is_symbolic(part)}
    if not parts:
        return
    evaluate = Evaluator(ca.vertcat(loop.design.symbols, loop.uncertain.symbols), list(parts.values()))
    lower = np.append(loop.design.lower, loop.uncertain.lower)
    upper = np.append(loop.design.upper, loop.uncertain.upper)
    for share in np.random.default_rng(0).uniform(size=(_TRIALS, len(lower))):
        values = evaluate(lower + share * (upper - lower))
        if all(np.isfinite(value).all() for value in values):
            return
    name, value = next((name, value) for name, value in zip(parts, values, strict=True) if not np.isfinite(value).all())
    place = f"{name}{np.argwhere(~np.isfinite(value))[0].tolist()}" if value.size > 1 else name
    raise ModelError(f"{place} is NaN or infinite within the variables' bounds. Look for a division by zero or a root.")


def _require_sharp_polytopes(loop: Loop) -> None:
    sources = {
        "operating_region": loop.region,
        "disturbance_set": loop.disturbance_set,
        "The noise set": loop.noise_set,
    }
    for name, source in sources.items():
        if isinstance(source, Polytope) and not source._is_symbolic:
            source._require_sharp(name)


def _require_region_inside(loop: Loop) -> None:
    """max h·x over R(0) ≤ bound, up to rounding, for each limit on the state that no design can change."""
    faces = loop.faces
    for i in np.flatnonzero(settled_faces(loop)):
        row = faces.H[i, : loop.x.shape[0]]
        bound = float(faces.bounds[i])
        point = loop.region.support_point(row)
        excess = float(row @ point) - bound
        if excess <= 0:
            continue
        width = float(row @ point + loop.region.support(-row))
        most = max(_MOST_OVERLAP * (abs(bound) + width), ROUNDED_ZERO)
        if excess > min(TOUCHING * float(np.abs(row) @ np.abs(point)), most):
            sign = 1 if faces.sides[i] == "upper" else -1
            unit = f" {faces.units[i]}".rstrip()
            raise ModelError(
                f"operating_region, R(0), is not inside safe_set: {faces.names[i]!r} starts at "
                f"{sign * row @ point:.12g}{unit} and its {faces.sides[i]} limit is {sign * bound:.12g}{unit}. "
                "Shrink the region or widen the limit."
            )
