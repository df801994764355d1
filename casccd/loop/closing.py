"""Compiles a problem: wires plant, controller, delay line and limits into one `Loop`."""

import dataclasses

import casadi as ca
import numpy as np

from casccd.arrays import simplest, symbolic
from casccd.capacity import MAX_TUBE_VALUES, require_at_most
from casccd.errors import ModelError, count
from casccd.loop.closed_loop import Loop
from casccd.loop.constraints import read_constraints
from casccd.loop.cost import cost_rows
from casccd.loop.delay_line import DelayLine
from casccd.loop.evaluator import Evaluator
from casccd.loop.faces import Faces, limit_faces, return_faces, tabulate
from casccd.loop.kind import Kind, kind_of
from casccd.loop.known import with_known_moved
from casccd.loop.pace import as_box, pace_of
from casccd.loop.settling import settling_faces
from casccd.loop.validation import validate
from casccd.modeling.controllers import Law, StateFeedback, Wiring
from casccd.modeling.delays import delay_of_each
from casccd.modeling.specification import Specification, horizons_of
from casccd.modeling.symbols import require_declared, typical_values
from casccd.sets import Box, ConvexSet, Ellipsoid, Polytope, Zonotope


def close_loop(problem: Specification) -> Loop:
    """The loop, if the parts fit together."""
    loop = with_known_moved(_wired(problem, kind_of(problem)))
    rows = len(loop.faces) + loop.cost.rows.shape[0]
    require_at_most(loop.horizon * rows, MAX_TUBE_VALUES, "horizon × the number of limits and cost rows")
    validate(loop)
    return loop


def _wired(problem: Specification, kind: Kind) -> Loop:
    plant = problem.plant
    dt = problem.dt or 1.0
    design = problem.parameters._design
    uncertain = problem.parameters._uncertain
    x = ca.SX.sym("x", len(plant.states))
    u = ca.SX.sym("u", len(plant.inputs))
    v = ca.SX.sym("v", len(plant.disturbances))

    rated = problem.input_rate_set is not None
    line = DelayLine(u, delay_of_each(problem.input_delay, plant), keeps_last=rated)
    applied = line.applied
    rates = (u - line.last) / dt if rated else ca.SX(0, 1)
    outputs = ca.densify(symbolic(plant.C) @ x + symbolic(plant.D) @ applied + symbolic(plant.F) @ v)
    visible = dict(zip((*plant.states, *plant.outputs), ca.vertsplit(ca.vertcat(x, outputs)), strict=True))
    law = _connect(problem, Wiring(plant, dt, x, visible), u)

    def sensed(expression: ca.SX) -> ca.SX:
        return ca.densify(ca.substitute(expression, law.measured, law.sensors.reading))

    memory_start = ca.vertcat(ca.SX(law.memory.shape[0], 1), *(symbolic(law.rest)[i] for i in line.inputs))
    names, units = _signal_names(problem)
    region, disturbances = _sets(problem)
    pace = pace_of(problem)
    require_declared(design, uncertain, {"operating_region": region, "disturbance_set": disturbances})
    require_declared(design, uncertain, {"Saturated's anti_windup": law.anti_windup}, besides=uncertain.known.symbols)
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
        memory=ca.vertcat(law.memory, line.memory),
        v=v,
        u=u,
        command=None if law.command is None else sensed(law.command),
        applied=applied,
        update=ca.vertcat(sensed(law.next_memory(u)), line.update),
        memory_start=simplest(memory_start, vector=True),
        remembers=bool(law.memory.shape[0] or line.entries),
        signals=ca.vertcat(x, u, outputs, rates),
        names=names,
        units=units,
        region=region,
        disturbance_set=disturbances if pace is None else as_box(disturbances, plant.disturbances),
        faces=_faces(problem, region, names, units),
        constraints=read_constraints(problem.constraints),
        cost=cost_rows(problem.cost, plant, names),
        line=line,
        pace=pace,
    )


def _signal_names(problem: Specification) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The name and the unit of each signal: the states, the inputs, the outputs, and any input rates."""
    plant = problem.plant
    names = [*plant.states, *plant.inputs, *plant.outputs]
    units = [plant.units.get(name, "") for name in names]
    per = "s" if problem.dt else "step"
    for name in plant.inputs if problem.input_rate_set is not None else ():
        rate = f"{name} rate"
        if rate in names:
            raise ModelError(
                f"A signal is named {rate!r}, which is what input_rate_set calls that input's rate. Rename it."
            )
        names.append(rate)
        units.append(f"{plant.units[name]}/{per}" if name in plant.units else "")
    return tuple(names), tuple(units)


def _sets(problem: Specification) -> tuple[ConvexSet, ConvexSet]:
    """R(0) and the disturbance set, each in its simplest form."""
    plant = problem.plant
    region = _bounded(problem.operating_region, "operating_region", len(plant.states), plant._has("states"))
    if isinstance(region, Ellipsoid):
        raise ModelError("operating_region must be a Box, a Zonotope or a bounded Polytope, not an Ellipsoid.")
    size = len(plant.disturbances)
    disturbances = Box.symmetric(np.zeros(size)) if problem.disturbance_set is None else problem.disturbance_set
    return region, _bounded(disturbances, "disturbance_set", size, plant._has("disturbances"))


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
    if isinstance(given, Polytope) and given._is_symbolic:
        raise ModelError(f"{what} is a Polytope that depends on design variables. Use a Box or a Zonotope for that.")
    try:
        # This lists a polytope's vertices, so that too many of them are refused with the model.
        bounded = _is_bounded(given)
    except ModelError as error:
        raise ModelError(f"In {what}: {error}") from None
    if not bounded:
        raise ModelError(f"{what} is unbounded. It needs a finite limit in every direction.")
    return given._simplest if isinstance(given, Polytope) else given


def _is_bounded(given: ConvexSet) -> bool:
    if isinstance(given, Polytope):
        return given._bounded
    if not isinstance(given, Box):
        return True
    ends = ca.vertcat(symbolic(given.lower), symbolic(given.upper))
    return all(np.isfinite(float(entry)) for entry in ends.nonzeros() if entry.is_constant())


def _faces(problem: Specification, region: ConvexSet, names: tuple[str, ...], units: tuple[str, ...]) -> Faces:
    plant = problem.plant
    position = {name: i for i, name in enumerate(names)}
    of_plant = {name: position[name] for name in (*plant.states, *plant.outputs)}
    of_inputs = {name: position[name] for name in plant.inputs}
    limits = limit_faces(problem.safe_set, "safe_set", plant.states, of_plant, names)
    limits += limit_faces(problem.input_set, "input_set", plant.inputs, of_inputs, names)
    if problem.input_rate_set is not None:
        of_rates = {name: position[f"{name} rate"] for name in plant.inputs}
        limits += limit_faces(problem.input_rate_set, "input_rate_set", plant.inputs, of_rates, names)
    limits += settling_faces(problem, names)
    if problem.invariance == "none":
        return tabulate(limits, [], units, plant)
    typical = region
    if isinstance(region, Zonotope):
        design = problem.parameters._design
        typical = Evaluator(design.symbols, [region])(typical_values(design))[0]
    # A polytope keeps the faces that the user gave, even where it is computed with as a parallelotope.
    given = problem.operating_region if isinstance(problem.operating_region, Polytope) else region
    return tabulate(limits, return_faces(given, typical, names), units, plant)
