"""A small plant for the tests of files and exports, and model files that hold it."""

import casccd as cc

UNITS = {"position": "m", "speed": "m/s", "force": "N", "load": "N", "floor": "m/s"}
DESIGN = {"k": 200.0, "K": [[-100.0, -20.0]]}

SOURCE = """\
import casccd as cc


def problem(limit: float = 0.5, horizon: int = 8) -> cc.Problem:
    p = cc.Parameters()
    gain = p.design("gain", -1.5, 0)
    plant = cc.LinearPlant([[1]], [1], [1], discrete=True, states=["level"], inputs=["valve"], disturbances=["draw"])
    return cc.Problem(
        parameters=p,
        plant=plant,
        controller=cc.StateFeedback(gain),
        dt=0.5,
        horizon=horizon,
        operating_region=cc.Box(-0.4, 0.4),
        disturbance_set=cc.Box(-0.1, 0.1),
        safe_set={"level": (-1, 1)},
        input_set=cc.Box(-limit, limit),
        cost=cc.TubeCost(),
    )
"""
"""A tank, x⁺ = (1 + gain) x + v. The best gain is −1, or −limit / 0.4 where the limit binds; −0.25 is the least."""


def tank(folder, source=SOURCE, name="tank.py"):
    (folder / name).write_text(source)
    return folder / name


def carriage(controller=cc.StateFeedback, plant=None, **changes):
    """A mass on a spring, with two disturbances and an output. `controller` is made from the variable K."""
    p = cc.Parameters()
    k, K = p.design("k", 10, 1000, unit="N/m"), p.design("K", -5000, 5000, shape=(1, 2))
    parts = {
        "A": [[0, 1], [-k / 2, -2]],
        "B": [0, 0.5],
        "E": [[0, -1], [0.5, 0]],
        "C": [[-k / 2, -2]],
        "F": [[0.5, 0]],
        "states": ["position", "speed"],
        "inputs": ["force"],
        "disturbances": ["load", "floor"],
        "outputs": ["pull"],
        "units": UNITS,
    }
    fields = {
        "dt": 0.01,
        "horizon": 60,
        "operating_region": cc.Box.symmetric([0.02, 0.2]),
        "disturbance_set": cc.Box.symmetric([2.0, 0.01]),
        "safe_set": {"position": (-0.05, 0.05)},
    }
    return cc.Problem(
        parameters=p, plant=cc.LinearPlant(**parts | (plant or {})), controller=controller(K), **fields | changes
    )
