"""A quarter car's active suspension: the example of Bird, Siefert, Pangborn and Jain (arXiv 2310.11658).

The lengths in R(0) and the stroke limit are a tenth of those printed there, which is what reproduces its table.
"""

import dataclasses
from typing import Any

import numpy as np

import casccd as cc

TIRE, BODY, WHEEL = 232.5e3, 325.0, 65.0  # N/m, kg, kg


def problem(
    stroke: float = 0.05,
    force: float = 4000.0,
    between_samples: bool = False,
    invariance: str = "return",
    mass_spread: float = 0.0,
    order: int | None = None,
) -> cc.Problem:
    """`stroke` in m and `force` in N are the limits. The body's mass is known to within `mass_spread` kg.

    With an `order`, the controller is a `Compensator` with that many states, and not a gain.
    """
    p = cc.Parameters()
    ks, cs = spring_and_damper(p)
    K = p.design("K", -1e6, 1e6, shape=(1, 4)) if order is None else np.zeros((1, 4))
    body = p.uncertain("body_mass", BODY - mass_spread, BODY + mass_spread, unit="kg") if mass_spread else BODY
    car = quarter_car(p, ks, cs, K, stroke, force, body)
    controller = car.controller if order is None else cc.Compensator(order)
    return dataclasses.replace(car, controller=controller, invariance=invariance, between_samples=between_samples)


def spring_and_damper(p: cc.Parameters) -> tuple[Any, Any]:
    """Declare the stiffness and the damping."""
    return p.design("ks", 1e4, 1e5, unit="N/m"), p.design("cs", 1e3, 1e4, unit="N s/m")


def quarter_car(
    p: cc.Parameters, ks: Any, cs: Any, K: Any, stroke: float, force: float, body: Any = BODY
) -> cc.Problem:
    """The problem in the variables of `p`. Each suspension model replaces what it does differently."""
    plant = cc.LinearPlant(
        A=[
            [0, 1, 0, 0],
            [-TIRE / WHEEL, -cs / WHEEL, ks / WHEEL, cs / WHEEL],
            [0, -1, 0, 1],
            [0, cs / body, -ks / body, -cs / body],
        ],
        B=[0, -1 / WHEEL, 0, 1 / body],
        E=[-1, 0, 0, 0],
        states=["tire", "wheel_speed", "stroke", "body_speed"],
        inputs=["force"],
        disturbances=["road_rate"],
        units={"tire": "m", "wheel_speed": "m/s", "stroke": "m", "body_speed": "m/s", "force": "N", "road_rate": "m/s"},
    )
    return cc.Problem(
        parameters=p,
        plant=plant,
        controller=cc.StateFeedback(K),
        dt=0.01,
        horizon=20,
        operating_region=cc.Box.symmetric([0.025, 0.75, 0.025, 0.75]),
        disturbance_set=cc.Box(-0.2, 0.2),
        safe_set={"stroke": (-stroke, stroke)},
        input_set=cc.Box(-force, force),
        cost=cc.TubeCost(
            design=1e-2 * ks + 1e-1 * cs,
            Q=[[1e5, 0, 0, 0], [0, 0.5 * cs / body, -0.5 * ks / body, -0.5 * cs / body]],
            terminal=1,
            running=1,
            control=1e-5,
        ),
    )


def weights(problem: cc.Problem) -> dict[str, float]:
    """The quadratic cost of the conventional designs: tire deflection, body acceleration and force."""
    return {"tire": 1e5, "d/dt body_speed": 0.5, "force": 1e-5}


def scenarios(problem: cc.Problem) -> list[cc.Scenario]:
    """Two seconds at 10 m/s, from rest, on a seeded road of ISO 8608's class B that stays within the disturbance set.

    The road is a sum of waves whose height spectrum is 50e-6 m³ · (n / 0.1)⁻², from n = 0.011 to 2.83 cycles per metre.
    """
    dt, speed = problem.dt or 0.01, 10.0
    waves, spacing = np.linspace(0.011, 2.83, 1000, retstep=True)
    amplitudes = np.sqrt(2 * 50e-6 * (waves / 0.1) ** -2 * spacing)
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, len(waves))
    distance = speed * dt * np.arange(round(2.0 / dt) + 1)
    height = np.cos(2 * np.pi * np.outer(distance, waves) + phases) @ amplitudes
    return [cc.Scenario(np.zeros(4), np.diff(height) / dt)]
