"""Closes the loop of a problem."""

import dataclasses
from collections.abc import Mapping

import casadi as ca
import numpy as np

from casccd.arrays import is_symbolic, simplest, symbolic
from casccd.capacity import MAX_TUBE_VALUES, require_at_most
from casccd.errors import ModelError, count
from casccd.loop.closed_loop import Loop
from casccd.loop.constraints import read_constraints
from casccd.loop.cost import cost_rows
from casccd.loop.evaluator import Evaluator
from casccd.loop.faces import Faces, limit_faces, return_faces, tabulate
from casccd.loop.kind import Kind, kind_of
from casccd.loop.validation import validate
from casccd.modeling.controllers import Law, StateFeedback, Wiring
from casccd.modeling.parameters import Variables
from casccd.modeling.specification import Specification, horizons_of
from casccd.modeling.symbols import require_declared, typical_values
from casccd.sets import Box, ConvexSet, Ellipsoid, Polytope, Zonotope
from casccd.sets.vertices import require_few_vertices


def close_loop(problem: Specification) -> Loop:
    """The loop, if the parts fit together."""
    loop = _wired(problem, kind_of(problem))
    rows = len(loop.faces) + loop.cost.rows.shape[0]
    require_at_most(loop.horizon * rows, MAX_TUBE_VALUES, "horizon × the number of limits and cost rows")
    validate(loop)
    return loop


def _wired(problem: Specification, kind: Kind) -> Loop:
    plant, dt = problem.plant, problem.dt or 1.0
    design, uncertain = problem.parameters._design, problem.parameters._uncertain
    size = len(plant.inputs)
    x, u, v = ca.SX.sym("x", len(plant.states)), ca.SX.sym("u", size), ca.SX.sym("v", len(plant.disturbances))
    line = [ca.SX.sym("delayed", size) for _ in range(problem.input_delay)]
    applied = line[-1] if line else u
    outputs = ca.densify(symbolic(plant.C) @ x + symbolic(plant.D) @ applied + symbolic(plant.F) @ v)
    visible = dict(zip((*plant.states, *plant.outputs), ca.vertsplit(ca.vertcat(x, outputs)), strict=True))
    law = _connect(problem, Wiring(plant, dt, x, visible), u)

    def sensed(expression: ca.SX) -> ca.SX:
        return ca.densify(ca.substitute(expression, law.measured, law.sensors.reading))

    rated = problem.input_rate_set is not None
    # The delay line's first entry is the last input already.
    last = [ca.SX.sym("last", size)] if rated and not line else []
    held = [*line, *last]
    rate_names = [f"{name} rate" for name in plant.inputs if rated]
    names = (*plant.states, *plant.inputs, *plant._output_labels, *rate_names)
    for name in {*rate_names} & {*plant.states, *plant.inputs, *plant.outputs}:
        raise ModelError(
            f"A signal is named {name!r}, which is what input_rate_set calls that input's rate. Rename it."
        )
    units = [plant.units.get(name, "") for name in (*plant.states, *plant.inputs, *plant.outputs)]
    per = "s" if problem.dt else "step"
    units += [f"{plant.units[name]}/{per}" if name in plant.units else "" for name in plant.inputs if rated]

    region = _bounded(problem.operating_region, "operating_region", len(plant.states), plant._has("states"))
    if isinstance(region, Ellipsoid):
        raise ModelError("operating_region must be a Box, a Zonotope or a bounded Polytope, not an Ellipsoid.")
    still = Box.symmetric(np.zeros(v.shape[0]))
    disturbances = still if problem.disturbance_set is None else problem.disturbance_set
    disturbances = _bounded(disturbances, "disturbance_set", v.shape[0], plant._has("disturbances"))
    require_declared(design, uncertain, {"operating_region": region, "disturbance_set": disturbances})
    return Loop(
        specification=problem,
        kind=kind,
        horizon=horizons_of(problem)[0],
        plant=plant,
        law=law,
        dt=dt,
        design=design,
        uncertain=uncertain,
        x=x,
        memory=ca.vertcat(law.memory, *held),
        v=v,
        u=u,
        command=None if law.command is None else sensed(law.command),
        applied=applied,
        update=ca.vertcat(sensed(law.update), *[u, *held][: len(held)]),
        memory_start=simplest(
            ca.vertcat(ca.SX(law.memory.shape[0], 1), *[symbolic(law.rest)] * len(held)), vector=True
        ),
        remembers=bool(law.memory.shape[0] or (line and size)),
        signals=ca.vertcat(x, u, outputs, *([(u - held[0]) / dt] if rated else [])),
        names=names,
        units=tuple(units),
        region=region,
        disturbance_set=disturbances,
        faces=_faces(problem, region, design, names, units),
        constraints=read_constraints(problem.constraints),
        cost=cost_rows(problem.cost, plant, names),
    )


def _connect(problem: Specification, wiring: Wiring, u: ca.SX) -> Law:
    plant = problem.plant
    if problem.controller is not None and not plant.inputs:
        raise ModelError("The problem has a controller but the plant has no inputs. Give the plant a B.")
    law = (problem.controller or StateFeedback(None))._connect(wiring)
    sensors = law.sensors
    for name, reading in zip(sensors.names, ca.vertsplit(sensors.reading), strict=True):
        if name in plant.outputs and ca.depends_on(reading, u):
            raise ModelError(
                f"The controller measures {name!r}, which depends on the input that it is about to choose. "
                "Measure another signal, or set input_delay=1."
            )
    noise = _bounded(sensors.noise_set, "The controller's noise", sensors.noise_set.dim, "")
    return dataclasses.replace(law, sensors=dataclasses.replace(sensors, noise_set=noise))


def _bounded(given: object, what: str, size: int, meaning: str) -> ConvexSet:
    """The set in its simplest form, if it fits and is bounded."""
    if not isinstance(given, ConvexSet):
        raise ModelError(f"{what} must be a set, such as Box(lower, upper), not a {type(given).__name__}.")
    if given.dim != size:
        raise ModelError(f"{what} has {count(given.dim, 'coordinate')} but {meaning}.")
    if isinstance(given, Polytope):
        if given._is_symbolic:
            raise ModelError(
                f"{what} is a Polytope that depends on design variables. Use a Box or a Zonotope for that."
            )
        given = given._simplest
    if isinstance(given, Polytope):
        require_few_vertices(*given._finite)  # First, as the programs that follow are slow on such a polytope.
    if isinstance(given, Box):
        ends = [given.lower, given.upper]
        bounded = all(_constants_are_finite(end) if is_symbolic(end) else np.isfinite(end).all() for end in ends)
    else:
        bounded = not isinstance(given, Polytope) or given._bounded
    if not bounded:
        raise ModelError(f"{what} is unbounded. It needs a finite limit in every direction.")
    if isinstance(given, Polytope):
        _ = given._vertices  # Listed now, so that too many of them are refused with the model.
    return given


def _constants_are_finite(vector: ca.SX) -> bool:
    return all(np.isfinite(float(entry)) for entry in vector.nonzeros() if entry.is_constant())


def _faces(
    problem: Specification, region: ConvexSet, design: Variables, names: tuple[str, ...], units: list[str]
) -> Faces:
    plant = problem.plant
    position = {name: i for i, name in enumerate(names)}
    rates = len(plant.inputs) if problem.input_rate_set is not None else 0

    def columns(*group: str) -> Mapping[str, int]:
        return {name: position[name] for name in group}

    of_rates = {name: len(names) - rates + i for i, name in enumerate(plant.inputs)}
    limits = [
        *limit_faces(problem.safe_set, "safe_set", plant.states, columns(*plant.states, *plant.outputs), names),
        *limit_faces(problem.input_set, "input_set", plant.inputs, columns(*plant.inputs), names),
        *limit_faces(problem.input_rate_set, "input_rate_set", plant.inputs, of_rates, names),
    ]
    returns = []
    if problem.invariance != "none":
        typical = (
            Evaluator(design.symbols, [region])(typical_values(design))[0] if isinstance(region, Zonotope) else region
        )
        # A polytope keeps the faces that the user gave, even where it is computed with as a parallelotope.
        given = problem.operating_region if isinstance(problem.operating_region, Polytope) else region
        returns = return_faces(given, typical, names)
    return tabulate(limits, returns, units, plant)
