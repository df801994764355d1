"""A carriage on a spring and a damper, held in place by a motor against an unknown load.

Put your own plant in its place, then run `casccd solve` on this file.
"""

import casccd as cc

MASS = 2.0  # kg


# Each keyword argument is a knob: `--set force=25` changes it, and `casccd sweep` varies it.
def problem(travel: float = 0.03, force: float = 15.0) -> cc.Problem:
    # What casccd chooses, with bounds. Each is a CasADi symbol, so write casadi.sqrt(k) and not math.sqrt(k).
    p = cc.Parameters()
    k = p.design("k", 10, 1000, unit="N/m")
    c = p.design("c", 1, 100, unit="N s/m")
    K = p.design("K", -5000, 5000, shape=(1, 2))
    # For a constant that is known only to lie in a range: mass = p.uncertain("mass", 1.8, 2.2, unit="kg")
    mass = MASS

    # dx/dt = A x + B u + E v, with states x, inputs u and disturbances v. Any entry may hold the variables above.
    plant = cc.LinearPlant(
        A=[
            [0, 1],
            [-k / mass, -c / mass],
        ],
        B=[0, 1 / mass],
        E=[0, 1 / mass],
        states=["position", "speed"],
        inputs=["force"],
        disturbances=["load"],
        units={"position": "m", "speed": "m/s", "force": "N", "load": "N"},
    )

    return cc.Problem(
        parameters=p,
        plant=plant,
        # u = K x, held between samples. There are also PID, LQR, OutputFeedback, Saturated, MPC and more.
        controller=cc.StateFeedback(K),
        dt=0.02,
        # Within this many steps, every run must be back in the operating region. That proves the limits for all time.
        horizon=25,
        # Where the plant may start: one half-width for each state.
        operating_region=cc.Box.symmetric([0.02, 0.2]),
        # What the disturbance may be at each step.
        disturbance_set=cc.Box(-3.0, 3.0),
        # The limits, by name. They hold at the samples; between_samples=True makes them hold at every instant.
        safe_set={"position": (-travel, travel)},
        input_set={"force": (-force, force)},
        # Conditions on the design alone.
        constraints={"damper_size": c <= 0.1 * k},
        cost=cc.TubeCost(
            # What the hardware costs.
            design=0.05 * k + 0.5 * c,
            # Each row of Q x is a quantity to keep small, whatever the start and the disturbance.
            Q=[[100, 0], [0, 1]],
            # The weights on that size at the last step and at each earlier one, and on the size of the input.
            terminal=1,
            running=1,
            control=0.05,
        ),
    )


# `casccd compare` sets conventional designs beside this one. It makes up their runs and weights, unless you give them:
#
# def scenarios(problem):
#     return [cc.Scenario(x0=[0.02, 0], disturbance=[3.0] * 25)]
#
# def weights(problem):
#     return {"position": 1e4, "force": 0.01}
