"""Each mistake in a model raises a ModelError that names it."""

import math
import tracemalloc

import casadi as ca
import numpy as np
import pytest
import scipy.sparse

import casccd as cc
from tests.support.small import scalar

I2, STRAY = np.eye(2), ca.SX.sym("stray")


def declared(make):
    """`make` gets the Parameters, a design variable k and an uncertain parameter m."""

    def call():
        p = cc.Parameters()
        return make(p, p.design("k", 1, 2), p.uncertain("m", 1, 2))

    return call


def planar(**changes):
    parts = {"plant": cc.LinearPlant(I2 / 2, [1, 0], discrete=True), "operating_region": cc.Box.symmetric([1, 1])}
    return scalar(**parts | changes)


MISTAKES = {
    # Variables
    "'k' are reversed": lambda: cc.Parameters().design("k", 2, 1),
    r"'K\[0, 1\]' are reversed": lambda: cc.Parameters().design("K", [[0, 2]], 1),
    "upper bound of 'k' must be finite": lambda: cc.Parameters().design("k", 0, np.inf),
    "guess for 'k' is 3.0, outside": lambda: cc.Parameters().design("k", 0, 1, guess=3),
    "is 3 × 2 but must be 2 × 3": lambda: cc.Parameters().design("K", np.zeros((3, 2)), 1, shape=(2, 3)),
    "'k' is declared twice": declared(lambda p, k, m: p.uncertain("k", 0, 1)),
    # Plants
    "A must be square": lambda: cc.LinearPlant([[1, 2]]),
    r"B has 3 rows but the plant has 2 states \(a, b\)": lambda: cc.LinearPlant(I2, [1, 2, 3], states=["a", "b"]),
    "E has 1 row": lambda: cc.LinearPlant(I2, E=[[1, 2]]),
    "offset has 3 entries": lambda: cc.LinearPlant(I2, offset=[1, 2, 3]),
    "C has 3 columns": lambda: cc.LinearPlant(I2, C=[1, 2, 3]),
    "D has 1 row but the plant has 2 outputs": lambda: cc.LinearPlant(I2, [1, 0], C=I2, D=1),
    "states has 1 name": lambda: cc.LinearPlant(I2, states=["a"]),
    "states is a Python set": lambda: cc.LinearPlant(I2, states={"a", "b"}),
    "Two signals are named 'a'": lambda: cc.LinearPlant(1, 1, states="a", inputs="a"),
    "units has 'sped'.*Did you mean 'speed'": lambda: cc.LinearPlant(1, states="speed", units={"sped": "m/s"}),
    "discrete must be True or False": lambda: cc.LinearPlant(1, discrete=0.1),
    "Only a discrete plant has its own dt": lambda: cc.LinearPlant(1, dt=0.1),
    "plant's dt is -1": lambda: cc.LinearPlant(1, discrete=True, dt=-1),
    "A is NaN.*casadi.sin": declared(lambda p, k, m: scalar(math.sin(k), parameters=p)),
    "A is NaN or infinite within": declared(lambda p, k, m: scalar(ca.sqrt(-k), parameters=p)),
    "`if`.*cannot act on a symbol": lambda: cc.NonlinearPlant(lambda x, u, v: x if x > 0 else -x, states=1),
    "returns 2 entries": lambda: cc.NonlinearPlant(lambda x, u, v: [x, x], states=1),
    # Symbols
    "A depends on the undeclared symbol 'stray'": lambda: scalar(STRAY),
    "A depends on the undeclared symbol 'k'": declared(lambda p, k, m: scalar(k)),
    "controller depends on the undeclared": lambda: scalar(controller=cc.StateFeedback(STRAY)),
    "limit depends on the undeclared": lambda: scalar(input_set={"u": (0, STRAY)}),
    "design cost depends on the undeclared": lambda: scalar(cost=cc.TubeCost(design=STRAY)),
    "constraint 'c' depends on the undeclared": lambda: scalar(constraints={"c": STRAY <= 1}),
    "controller depends on the uncertain": declared(lambda p, k, m: scalar(parameters=p, controller=cc.LQR(m, 1))),
    "disturbance_set depends on the uncertain": declared(
        lambda p, k, m: scalar(parameters=p, disturbance_set=cc.Box(0, m))
    ),
    # Sets and limits
    "operating_region is unbounded": lambda: planar(operating_region=cc.Polytope([[1, 1], [-1, 0]], [1, 0])),
    "disturbance_set is unbounded": lambda: scalar(disturbance_set=cc.Box(0, np.inf)),
    "operating_region has 1 coordinate but": lambda: planar(operating_region=cc.Box(0, 1)),
    "not an Ellipsoid": lambda: scalar(operating_region=cc.Ellipsoid(0, 1)),
    "not inside safe_set: 'x' starts at -1 and its lower limit is -0.9": lambda: scalar(safe_set={"x": (-0.9, 2)}),
    "not inside safe_set: 'x1 - x2'": lambda: planar(safe_set=cc.Polytope([[1, -1]], [2 - 1e-12])),
    "safe_set limits 'xx'.*Did you mean 'x'": lambda: scalar(safe_set={"xx": (-2, 2)}),
    "limits of 'u' are reversed": lambda: scalar(input_set={"u": (1, -1)}),
    "limits of 'x' must be a pair": lambda: scalar(safe_set={"x": 2}),
    "input_set has 2 coordinates": lambda: scalar(input_set=cc.Box.symmetric([1, 1])),
    "named 'u rate'": lambda: scalar(outputs={"C": 1, "outputs": "u rate"}, input_rate_set=cc.Box(-1, 1)),
    "turns with the design": declared(
        lambda p, k, m: planar(parameters=p, operating_region=cc.Zonotope([0, 0], [[1, k], [0, 1]]))
    ),
    # Controllers
    "K has 3 columns but the plant has 2 states": lambda: planar(controller=cc.StateFeedback([1, 2, 3])),
    "plant has no inputs": lambda: scalar(plant=cc.LinearPlant(1, discrete=True), controller=cc.StateFeedback(1)),
    "measures 'z', which is not": lambda: scalar(controller=cc.OutputFeedback(1, measures="z")),
    "input that it is about to choose": lambda: scalar(outputs={"C": 1, "D": 1}, controller=cc.OutputFeedback(1)),
    "noise has 2 coordinates": lambda: scalar(controller=cc.PID(1, noise=cc.Box.symmetric([1, 1]))),
    "noise is unbounded": lambda: scalar(controller=cc.PID(1, noise=cc.Box(0, np.inf))),
    "one measured signal for each input": lambda: planar(controller=cc.PID(1)),
    "filter_time cannot be negative": lambda: cc.PID(1, filter_time=-1),
    "B has 1 row but its A has 2": lambda: scalar(controller=cc.DynamicFeedback(I2, 1, [1, 1])),
    "R must be positive definite": lambda: scalar(controller=cc.LQR(1, 0)),
    # Costs and constraints
    "'running' is -1; it cannot be negative": lambda: cc.TubeCost(running=-1),
    "Q has 3 columns": lambda: planar(cost=cc.TubeCost(Q=[1, 2, 3])),
    "x_ref has 2 entries but Q has 1 row": lambda: planar(cost=cc.TubeCost(Q=[1, 0], x_ref=[0, 0])),
    "cost is on 'z'": lambda: scalar(cost=cc.TubeCost(on="z")),
    "'c' is an equality": declared(lambda p, k, m: scalar(parameters=p, constraints={"c": k == 1})),
    "'c' must be a comparison": declared(lambda p, k, m: scalar(parameters=p, constraints={"c": k - 1})),
    "'c' is false whatever the design": lambda: scalar(constraints={"c": False}),
    # Timing
    "horizon.*whole number.*2.5": lambda: scalar(horizon=2.5),
    "horizon.*at least 1, not 0": lambda: scalar(horizon=0),
    "dt is 0": lambda: scalar(dt=0),
    "continuous plant needs dt": lambda: scalar(discrete=False, dt=None),
    "input_delay.*whole number": lambda: scalar(input_delay=0.5),
    "needs a continuous plant": lambda: scalar(between_samples=True),
    "Did you mean 'tail'": lambda: scalar(invariance="tails"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(cc.ModelError, match=message):
        MISTAKES[message]()


def many_faces():
    H = np.random.default_rng(0).normal(size=(200, 30))
    return scalar(plant=cc.LinearPlant(np.eye(30), discrete=True), operating_region=cc.Polytope(H, np.ones(200)))


TOO_LARGE = {
    "horizon": lambda: scalar(horizon=10**9),
    "steps": lambda: cc.reach(scalar(), steps=10**9),
    "delay": lambda: scalar(input_delay=10**9),
    "states, sparse": lambda: cc.LinearPlant(scipy.sparse.coo_array((10**6, 10**6))),
    "states, as lists": lambda: cc.LinearPlant([[0.0] * 6000] * 6000),
    "states, counted": lambda: cc.NonlinearPlant(lambda x, u, v: x, states=10**9),
    "a matrix": lambda: cc.LinearPlant(1, np.broadcast_to(0.0, (1, 10**10))),
    "a vector": lambda: cc.Box.symmetric(range(10**10)),
    "variables": lambda: cc.Parameters().design("K", 0, 1, shape=(10**5, 10**5)),
    "uncertain parameters": declared(lambda p, k, m: [p.uncertain(f"m{i}", 0, 1) for i in range(100)]),
    "vertices": many_faces,
    "substeps": lambda: cc.simulate(scalar(discrete=False), None, [0], substeps=10**9),
}


@pytest.mark.parametrize("what", TOO_LARGE)
def test_a_size_past_its_limit_is_refused_before_it_is_allocated(what):
    cc.reach(scalar())  # Imports are not what is measured.
    tracemalloc.start()
    try:
        with pytest.raises(cc.ModelError, match="the most that casccd takes"):
            TOO_LARGE[what]()
        assert tracemalloc.get_traced_memory()[1] < 2_000_000
    finally:
        tracemalloc.stop()
