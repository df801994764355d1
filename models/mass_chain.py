"""Unit masses in a line, each tied to the ground, with a spring and a damper to choose for every link."""

import casadi as ca
import numpy as np

import casccd as cc

GROUND_SPRING, GROUND_DAMPER = 1.0, 0.5


def problem(masses: int = 4) -> cc.Problem:
    """Forces act on masses 1, 3, 5, …, and a disturbance on the last."""
    if masses < 1:
        raise cc.ModelError(f"masses must be at least 1, not {masses}.")
    p = cc.Parameters()
    springs = [p.design(f"k{i}", 0.2, 5) for i in range(1, masses)]
    dampers = [p.design(f"c{i}", 0.05, 2) for i in range(1, masses)]
    pushed = range(0, masses, 2)
    K = p.design("K", -10, 10, shape=(len(pushed), 2 * masses))

    def coupling(links: list[ca.SX], ground: float) -> ca.SX:
        matrix = ground * ca.SX.eye(masses)
        for i, link in enumerate(links):
            matrix[i : i + 2, i : i + 2] += link * ca.DM([[1, -1], [-1, 1]])
        return matrix

    on_speeds = np.eye(2 * masses)[:, masses:]
    positions = [f"position{i + 1}" for i in range(masses)]
    plant = cc.LinearPlant(
        A=ca.blockcat(
            ca.SX(masses, masses),
            ca.SX.eye(masses),
            -coupling(springs, GROUND_SPRING),
            -coupling(dampers, GROUND_DAMPER),
        ),
        B=on_speeds[:, pushed],
        E=on_speeds[:, -1],
        states=positions + [f"speed{i + 1}" for i in range(masses)],
        inputs=[f"force{i + 1}" for i in pushed],
        disturbances=["load"],
    )
    return cc.Problem(
        parameters=p,
        plant=plant,
        controller=cc.StateFeedback(K),
        dt=0.2,
        horizon=40,
        operating_region=cc.Box.symmetric([0.5] * (2 * masses)),
        disturbance_set=cc.Box(-0.1, 0.1),
        safe_set=dict.fromkeys(positions, (-0.8, 0.8)),
        input_set=cc.Box.symmetric([1.5] * len(pushed)),
        cost=cc.TubeCost(design=0.1 * sum(springs) + sum(dampers), control=0.1),
    )
