"""A model file whose sweep is known in closed form, and that misbehaves on request."""

import time

MODEL = '''
import os, pathlib, time
import casccd as cc

GROWTH = 1.2


def problem(limit: float = 0.5, steps: int = 3, trouble: str = "", flag: str = ""):
    """x⁺ = (GROWTH + K) x with |K| ≤ limit. At limit = 0.6 there may be trouble."""
    if limit == 0.6 and trouble == "raise":
        raise RuntimeError("no <such> part")
    if limit == 0.6 and trouble == "crash":
        os._exit(9)
    if limit == 0.6 and trouble == "stall" and not os.path.exists(flag):
        pathlib.Path(flag + ".new").write_text(str(os.getpid()))
        os.rename(flag + ".new", flag)
        time.sleep(120)
    p = cc.Parameters()
    return cc.Problem(
        parameters=p,
        plant=cc.LinearPlant(GROWTH, 1, discrete=True, inputs="push"),
        controller=cc.StateFeedback(p.design("K", -2, 2)),
        horizon=steps,
        operating_region=cc.Box(-1, 1),
        input_set=cc.Box(-limit, limit),
        cost=cc.TubeCost(),
    )
'''


def write_model(folder, growth=1.2):
    path = folder / "mine.py"
    path.write_text(MODEL.replace("GROWTH = 1.2", f"GROWTH = {growth}"), encoding="utf-8")
    return path


def best_cost(limit, steps=3, growth=1.2):
    """The strongest gain is best. Below limit = growth − 1, none returns to R(0)."""
    return sum((growth - limit) ** k for k in range(steps + 1))


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "It never happened."
        time.sleep(0.05)
