"""Fixed linear loops whose sets, sizes or names break naive plots and pages."""

import numpy as np

import casccd as cc

HOSTILE = ["<script>alert(1)</script>", r"$\nope$ & [bold]b[/bold] \x1b"]
TURN = [[0.8, 0.4], [-0.4, 0.8]]


def loop(A=TURN, region=None, horizon=8, plant=None, **rest):
    size = len(A)
    return cc.Problem(
        plant=cc.LinearPlant(A, discrete=True, **(plant or {})),
        operating_region=region or cc.Box.symmetric(np.ones(size)),
        horizon=horizon,
        **rest,
    )


def hostile():
    plant = {"states": [HOSTILE[0], HOSTILE[1] + "\x1b[31m位置"], "units": {HOSTILE[0]: "<i>$m"}}
    return loop(plant=plant, safe_set={HOSTILE[0]: (-1.1, 1.1)})


AWKWARD = {
    "flat": lambda: loop(region=cc.Zonotope([0.0, 0.0], [[1.0], [1.0]])),
    "point": lambda: loop(region=cc.Box([0.0, 0.0], [0.0, 0.0])),
    "one state": lambda: loop([[0.5]], plant={"E": [1.0]}, disturbance_set=cc.Box(0, 0.2), safe_set={"x1": (None, 2)}),
    "overflow": lambda: loop([[1e60, 1.0], [0.0, 1e45]], safe_set=cc.Box.symmetric([2.0, np.inf])),
    "overflow, no limits": lambda: loop([[1e60, 1.0], [0.0, 1e45]], invariance="none"),
    "slanted": lambda: loop(safe_set=cc.Polytope([[1.0, 2.0], [-1.0, -2.0], [1.0, -1.0]], [3.1, 3.5, 2.5])),
    "far and thin": lambda: loop(np.eye(2), cc.Box([1e9, 0.0], [1e9 + 1, 1e-12]), invariance="none"),
    "long": lambda: loop([[0.999, 0.02], [-0.02, 0.999]], horizon=3000, safe_set=cc.Box.symmetric([2.0, 2.0])),
    "hostile": hostile,
}
