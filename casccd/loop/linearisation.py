"""A nonlinear problem's linear stand-in, about the centre of R(0)."""

from typing import Any

import casadi as ca

from casccd.arrays import symbolic
from casccd.loop.closed_loop import Loop
from casccd.loop.closing import close_loop
from casccd.loop.tape import is_smooth
from casccd.modeling.controllers import Controller, NonlinearFeedback, OutputFeedback, Saturated
from casccd.modeling.plants import AnyPlant, LinearPlant, NonlinearPlant
from casccd.modeling.specification import Specification, arguments_of
from casccd.sets import Box, ConvexSet, Ellipsoid, Polytope, Zonotope


def tangents(loop: Loop) -> dict[str, Any]:
    """The tangents of the plant and of the control law, as arguments of a `Problem` with the same variables.

    They are taken at the centres of R(0) and of the disturbances, and at the input that the controller gives there, so
    they move with the design. What is left at that point stays in the plant's offset.
    """
    return {"plant": _plant(loop), "controller": _controller(loop)}


def linearised(loop: Loop) -> Loop:
    """The same loop on its `tangents`."""
    arguments = arguments_of(loop.specification) | tangents(loop)
    return close_loop(Specification(**arguments)).at_horizon(loop.horizon)


def is_linear(loop: Loop) -> bool:
    """Whether a NonlinearPlant is linear after all, under a linear controller. Its linearisation is then itself.

    It must be smooth in the uncertain parameters too. CasADi's own test goes by derivatives, so it misses a jump.
    """
    controller = loop.specification.controller
    if not isinstance(loop.plant, NonlinearPlant) or isinstance(controller, NonlinearFeedback | Saturated):
        return False
    f = loop.plant.f(loop.x, loop.u, loop.v)
    signals = ca.vertcat(loop.x, loop.u, loop.v)
    return ca.is_linear(f, signals) and is_smooth(f, ca.vertcat(signals, loop.uncertain.symbols))


def centre(given: ConvexSet) -> ca.SX:
    """A point in the middle of a bounded set, as an expression in the design."""
    if isinstance(given, Box):
        return ca.densify(symbolic(given.lower) + symbolic(given.upper)) / 2
    if isinstance(given, Polytope):
        return ca.densify(symbolic(given._vertices.mean(axis=0)))
    assert isinstance(given, Zonotope | Ellipsoid)
    return ca.densify(symbolic(given.center))


def at_centre(loop: Loop, expression: ca.SX) -> ca.SX:
    """An expression in (z, w), at the first step from the centre of every set and range."""
    point = ca.vertcat(
        centre(loop.region),
        ca.densify(symbolic(loop.memory_start)),
        centre(loop.disturbance_set),
        centre(loop.noise_set),
        ca.densify(symbolic(loop.uncertain.middle)),
    )
    return ca.substitute(expression, ca.vertcat(loop.z, loop.w, loop.uncertain.symbols), point)


def _plant(loop: Loop) -> AnyPlant:
    plant = loop.plant
    if not isinstance(plant, NonlinearPlant):
        return plant
    arguments = ca.vertcat(loop.x, loop.u, loop.v)
    f = plant.f(loop.x, loop.u, loop.v)
    if ca.is_linear(f, arguments):
        point = ca.SX.zeros(arguments.shape)
    else:
        point = at_centre(loop, ca.vertcat(loop.x, loop.clipped, loop.v))
    slopes, value = ca.substitute([ca.jacobian(f, arguments), f], [arguments], [point])
    states = len(plant.states)
    inputs = len(plant.inputs)
    return LinearPlant(
        A=slopes[:, :states],
        B=slopes[:, states : states + inputs] if inputs else None,
        E=slopes[:, states + inputs :] if plant.disturbances else None,
        offset=value - slopes @ point,
        discrete=plant.discrete,
        **{name: getattr(plant, name) for name in ("states", "inputs", "disturbances", "outputs", "units")},
        **{name: getattr(plant, name) for name in ("C", "D", "F") if min(getattr(plant, name).shape)},
    )


def _controller(loop: Loop) -> Controller | None:
    """A clip is left out: it has the slope 1 until it acts."""
    controller = loop.specification.controller
    if isinstance(controller, Saturated):
        controller = controller.controller
    if not isinstance(controller, NonlinearFeedback):
        return controller
    law = loop.law
    reading = at_centre(loop, law.sensors.reading)
    K, rest = ca.substitute([ca.jacobian(law.command, law.measured), law.command], [law.measured], [reading])
    return OutputFeedback(K, controller.measures, controller.noise, y_ref=reading, u_ref=rest)
