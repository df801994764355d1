"""A full car with four active corners: 14 states and 60 variables."""

import casadi as ca
import numpy as np

import casccd as cc

CORNERS = ("front_left", "front_right", "rear_left", "rear_right")
ARMS = np.array([[-1.2, 0.75], [-1.2, -0.75], [1.5, 0.75], [1.5, -0.75]])  # m, from the centre of mass
INERTIA = np.array([1300.0, 2200.0, 500.0, 50.0, 50.0, 50.0, 50.0])  # Heave, pitch, roll and the four wheels
TIRE = 2.3e5  # N/m
REGION = np.array([0.01, 0.005, 0.01, *[0.005] * 4, 0.15, 0.08, 0.15, *[0.5] * 4])


def problem(stroke: float = 0.032, force: float = 1500.0) -> cc.Problem:
    """`stroke` in m and `force` in N are the limits at each corner."""
    p = cc.Parameters()
    kf, kr = (p.design(name, 1e4, 1e5, unit="N/m") for name in ("kf", "kr"))
    cf, cr = (p.design(name, 500, 1e4, unit="N s/m") for name in ("cf", "cr"))
    K = p.design("K", -1e6, 1e6, shape=(4, 14))

    strokes = np.column_stack([np.ones(4), ARMS, -np.eye(4)])  # From the positions
    wheels = np.eye(7)[3:]
    S, mobility = ca.DM(strokes), ca.DM(np.diag(1 / INERTIA))
    stiffness = S.T @ ca.diag(ca.vertcat(kf, kf, kr, kr)) @ S + ca.DM(TIRE * wheels.T @ wheels)
    damping = S.T @ ca.diag(ca.vertcat(cf, cf, cr, cr)) @ S

    positions = {"heave": "m", "pitch": "rad", "roll": "rad"} | {f"wheel_{corner}": "m" for corner in CORNERS}
    speeds = {f"{name}_rate": f"{unit}/s" for name, unit in positions.items()}
    forces, roads, outputs = ([f"{name}_{corner}" for corner in CORNERS] for name in ("force", "road", "stroke"))
    plant = cc.LinearPlant(
        A=ca.blockcat(ca.SX(7, 7), ca.SX.eye(7), -mobility @ stiffness, -mobility @ damping),
        B=np.vstack([np.zeros((7, 4)), strokes.T / INERTIA[:, None]]),
        E=np.vstack([np.zeros((7, 4)), TIRE * wheels.T / INERTIA[:, None]]),
        C=np.hstack([strokes, np.zeros((4, 7))]),
        states=[*positions, *speeds],
        inputs=forces,
        disturbances=roads,
        outputs=outputs,
        units=positions | speeds | dict.fromkeys(forces, "N") | dict.fromkeys(roads + outputs, "m"),
    )
    return cc.Problem(
        parameters=p,
        plant=plant,
        controller=cc.StateFeedback(K),
        dt=0.01,
        horizon=40,
        operating_region=cc.Box.symmetric(REGION),
        disturbance_set=cc.Box.symmetric([0.002] * 4),
        safe_set=dict.fromkeys(outputs, (-stroke, stroke)),
        input_set=cc.Box.symmetric([force] * 4),
        cost=cc.TubeCost(design=1e-4 * (kf + kr) + 2e-3 * (cf + cr), Q=np.diag(1 / REGION), control=1e-4),
    )
