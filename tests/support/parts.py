"""x⁺ = a x + b u + v under a bought actuator: a loop whose best part can be worked out by hand."""

import casccd as cc

# With u = −x/2 from |x| ≤ 1, |v| ≤ 0.1 and a = 1.2, x returns in one step if |1.2 − b/2| ≤ 0.9: 0.6 ≤ b ≤ 4.2.
MOTORS = {
    "toy": {"b": 0.3, "price": 1.0},
    "small": {"b": 0.7, "price": 4.0},
    "bargain": {"b": 1.5, "price": 3.0},
    "large": {"b": 3.0, "price": 6.0},
    "huge": {"b": 5.0, "price": 2.0},
}


def driven(p, b, price, gain=-0.5, **changes):
    given = {
        "parameters": p,
        "plant": cc.LinearPlant(1.2, b, 1, discrete=True, states="x", inputs="u", disturbances="v"),
        "controller": cc.StateFeedback(gain),
        "operating_region": cc.Box(-1, 1),
        "disturbance_set": cc.Box(-0.1, 0.1),
        "safe_set": cc.Box(-1.05, 1.05),
        "horizon": 1,
        "cost": cc.TubeCost(design=price, terminal=0, running=0, control=0),
    }
    return cc.Problem(**given | changes)


def problem(table=MOTORS, limit=1.05):
    """A motor from `table`, and a gain from a list."""
    p = cc.Parameters()
    motor = p.part("motor", table)
    gain = p.choice("gain", [-0.5, -0.01])
    return driven(p, motor["b"], motor["price"], gain, safe_set=cc.Box(-limit, limit))
