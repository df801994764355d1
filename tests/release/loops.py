"""The small problems behind the stored results. This is a user's model file: it must never need an edit."""

import casadi as ca

import casccd as cc


def problem(loop="linear"):
    return LOOPS[loop](cc.Parameters())


def scalar(p, controller, **changes):
    """x⁺ = 0.9 x + u + v from |x| ≤ 1, with `changes` to the Problem."""
    parts = {
        "plant": cc.LinearPlant(0.9, 1, 1, discrete=True, states="x", inputs="u", disturbances="v"),
        "horizon": 3,
        "operating_region": cc.Box(-1, 1),
        "disturbance_set": cc.Box(-0.1, 0.1),
        "safe_set": {"x": (-1.5, 1.5)},
        "cost": cc.TubeCost(control=0.1),
    }
    return cc.Problem(parameters=p, controller=controller, **parts | changes)


def gain(p):
    return cc.StateFeedback(p.design("K", -1, 0))


def linear(p):
    k = p.design("k", 1, 50, unit="N/m")
    K = p.design("K", -100, 100, shape=(1, 2))
    return cc.Problem(
        parameters=p,
        plant=cc.LinearPlant([[0, 1], [-k, -0.5]], [0, 1], [[0, 0], [1, 0.5]], units={"x1": "m", "u1": "N"}),
        controller=cc.StateFeedback(K),
        dt=0.1,
        horizon=20,
        operating_region=cc.Zonotope([0, 0], [[0.08, 0, 0.02], [0, 0.4, 0.1]]),
        disturbance_set=cc.Ellipsoid([0, 0], [[0.04, 0], [0, 0.01]]),
        safe_set=cc.Polytope([[1, 0], [-1, 0], [1, 0.1]], [0.15, 0.15, 0.2]),
        input_set=cc.Box(-2, 2),
        constraints={"stiffness": k <= 30},
        cost=cc.TubeCost(design=0.2 * k, control=0.1),
        between_samples=True,
    )


def pid_with_delay(p):
    pid = cc.PID(p.design("kp", 0, 1), p.design("ki", 0.01, 0.1), 0.01, noise=cc.Box(-0.01, 0.01))
    return scalar(p, pid, dt=1.0, input_delay=1, input_rate_set=cc.Box(-1, 1), invariance="tail")


def uncertain(p):
    plant = cc.LinearPlant(p.uncertain("a", 0.8, 1.1), 1, 1, discrete=True, states="x")
    return scalar(p, gain(p), plant=plant, operating_region=cc.Polytope([[1], [-1]], [1, 1]))


def uncertain_infeasible(p):
    plant = cc.LinearPlant(p.uncertain("a", 1.5, 2), 1, 1, discrete=True, states="x", C=2, outputs="y")
    controller = cc.OutputFeedback(p.design("K", -0.1, 0), noise=cc.Box(-0.01, 0.01))
    return scalar(p, controller, plant=plant)


def nonlinear(p):
    plant = cc.NonlinearPlant(lambda x, u, v: ca.sin(x) + u + v, states="x", inputs=1, disturbances=1, discrete=True)
    K = p.design("K", -1, 0)
    return scalar(p, cc.NonlinearFeedback(lambda y: K * ca.tanh(y)), plant=plant)


def saturated(p):
    return scalar(p, cc.Saturated(gain(p), -0.3, 0.3))


def modes(p):
    left = (cc.Polytope([[1]], [0]), cc.LinearPlant(0.5, 1, 1, discrete=True))
    right = (cc.Polytope([[-1]], [0]), cc.LinearPlant(1.1, 1, 1, discrete=True))
    return scalar(p, gain(p), plant=cc.PiecewiseAffinePlant([left, right], states="x"))


def mpc(p):
    return scalar(p, cc.MPC(1, p.design("R", 0.1, 10), 2, -0.3, 0.3))


def lqr_infeasible(p):
    return scalar(p, cc.LQR(1, p.design("R", 0.1, 10)), disturbance_set=cc.Box(-2, 2))


def dynamic_stopped(p):
    return scalar(p, cc.DynamicFeedback(0.1, 1, 0.01, p.design("D", -1, 0)), invariance="none")


LOOPS = {
    build.__name__: build
    for build in (
        linear,
        pid_with_delay,
        uncertain,
        uncertain_infeasible,
        nonlinear,
        saturated,
        modes,
        mpc,
        lqr_infeasible,
        dynamic_stopped,
    )
}
