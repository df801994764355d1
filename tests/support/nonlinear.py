"""Small nonlinear problems, and designs whose worth is known."""

import casadi as ca
import numpy as np

import casccd as cc

COOLING_FIRST_ORDER = {"Mt": 1.57047, "G": 204.2946, "u0": 0.033655, "K": (2.7633e-4, 8.8635e-4, 4.003e-5, 1.06667e-3)}
COOLING_LINEARISED = {"Mt": 0.735826, "G": 246.0424, "u0": 0.0336135, "K": (3.09812e-3, -3.5221e-4, 0, 1.97728e-3)}
CART_LINEARISED = {"length": 0.36521, "K": (11.4726, 9.2168, 46.2773, 7.8289)}

# Each takes a module with sin, exp and the like, so that it serves numbers and symbols. The first argument is positive.
FUNCTIONS = {
    "product": lambda m, a, b: a * b,
    "square": lambda m, a, b: b**2,
    "cube": lambda m, a, b: b**3,
    "quotient": lambda m, a, b: b / a,
    "negative divisor": lambda m, a, b: 1 / (-0.1 - a),
    "sqrt": lambda m, a, b: m.sqrt(a),
    "power": lambda m, a, b: a**1.7,
    "negative power": lambda m, a, b: a**-0.6,
    "varying exponent": lambda m, a, b: 2.0**b,
    "exp": lambda m, a, b: m.exp(b),
    "log": lambda m, a, b: m.log(a),
    "sin": lambda m, a, b: m.sin(b),
    "cos": lambda m, a, b: m.cos(a - b),
    "tanh": lambda m, a, b: m.tanh(b),
    "nested": lambda m, a, b: m.sin(a * b) * m.exp(-a) + b * m.tanh(b) ** 2,
}


def pendulum_rates(m, x, u, v, mass=1.0):
    return [x[1], (-2 * m.sin(x[0]) - 0.8 * x[1] + u[0] + v[0]) / mass + 0.1 * v[1] * x[0]]


def pendulum(discrete=False, uncertain=False, designed=False, **changes):
    """Its controller is u = −angle − 1.5 spin, unless the gains are `designed`."""
    p = cc.Parameters()
    mass = p.uncertain("mass", 0.8, 1.25) if uncertain else 1.0

    def f(x, u, v):
        rates = ca.vertcat(*pendulum_rates(ca, x, u, v, mass))
        return x + 0.2 * rates if discrete else rates

    plant = cc.NonlinearPlant(
        f, states=["angle", "spin"], inputs=["torque"], disturbances=2, discrete=discrete,
        C=[[1, 0.3]], F=[[0.1, 0]], outputs=["tip"],
    )  # fmt: skip
    settings = {
        "parameters": p,
        "plant": plant,
        "controller": cc.StateFeedback(p.design("K", -10, 10, shape=(1, 2)) if designed else [-1, -1.5]),
        "dt": 0.2,
        "horizon": 12,
        "operating_region": cc.Box.symmetric([0.8, 0.5]),
        "disturbance_set": cc.Box.symmetric([0.1, 0.2]),
        "safe_set": {"angle": (-1.1, 1.1), "tip": (-1.3, 1.3)},
        "input_set": cc.Box(-3, 3),
        "cost": cc.TubeCost(control=0.1),
    }
    return cc.Problem(**(settings | changes))


def scalar(f, lower, upper, discrete=True, **changes):
    """A plant with one state x, and one disturbance if it is given a set."""
    plant = cc.NonlinearPlant(
        lambda x, u, v: f(x, v), states=["x"], disturbances=int("disturbance_set" in changes), discrete=discrete
    )
    settings = {"plant": plant, "operating_region": cc.Box(lower, upper), "horizon": 1, "invariance": "none"}
    return cc.Problem(**(settings | changes))


def van_der_pol(limit):
    """From the ARCH-COMP report on nonlinear dynamics."""
    return cc.Problem(
        plant=cc.NonlinearPlant(lambda s, u, v: [s[1], (1 - s[0] ** 2) * s[1] - s[0]], states=["x", "y"]),
        dt=0.1,
        horizon=70,
        operating_region=cc.Box([1.25, 2.35], [1.55, 2.45]),
        safe_set={"y": (None, limit)},
        invariance="none",
        between_samples=True,
    )


def cube_points(generator, count, size):
    """Half of them are vertices."""
    points = generator.uniform(-1, 1, (count, size))
    return np.where(np.arange(count)[:, None] % 2, np.sign(points), points)
