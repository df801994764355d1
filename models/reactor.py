"""An exothermic stirred tank, held at its unstable operating point by a PI loop on a coolant that clips.

The chemistry is that of Seborg, Edgar, Mellichamp and Doyle, "Process Dynamics and Control", chapter 2. The upsets,
limits and prices are ours. Time is in minutes.
"""

import casadi as ca

import casccd as cc

DILUTION = 1.0  # 1/min: 100 L/min through 100 L
RATE, ACTIVATION = 7.2e10, 8750.0  # 1/min, K
HEATING = 5e4 / 239  # K for each mol/L that reacts
CAPACITY = 23.9  # kJ/K
FEED = 350.0  # K


def problem(band: float = 3.0) -> cc.Problem:
    """The temperature must stay within `band` K of 350 K. The jacket's size and the coolant's range have a price."""
    p = cc.Parameters()
    jacket = p.design("jacket", 30, 150, unit="kJ/min/K")
    swing = p.design("swing", 5, 40, unit="K")
    rest = FEED - 0.5 * HEATING * CAPACITY / jacket

    def f(x: ca.SX, coolant: ca.SX, upset: ca.SX) -> list[ca.SX]:
        reactant, temperature = ca.vertsplit(x)
        reaction = RATE * ca.exp(-ACTIVATION / temperature) * reactant
        cooling = jacket / CAPACITY * (temperature - coolant)
        return [
            DILUTION * (1 + upset[0] - reactant) - reaction,
            DILUTION * (FEED + upset[1] - temperature) + HEATING * reaction - cooling,
        ]

    pi = cc.PID(p.design("kp", 0, 50), p.design("ki", 0, 100), 0, measures="temperature", setpoint=350, u_ref=rest)
    return cc.Problem(
        parameters=p,
        plant=cc.NonlinearPlant(
            f,
            states=["reactant", "temperature"],
            inputs=["coolant"],
            disturbances=["feed_strength", "feed_warmth"],
            units={"reactant": "mol/L", "temperature": "K", "coolant": "K"},
        ),
        controller=cc.Saturated(pi, rest - swing, rest + swing),
        dt=0.02,
        horizon=50,
        operating_region=cc.Box([0.48, 349], [0.52, 351]),
        disturbance_set=cc.Box.symmetric([0.02, 2]),
        safe_set={"temperature": (350 - band, 350 + band), "reactant": (0.4, 0.6)},
        cost=cc.TubeCost(design=0.1 * jacket + 0.3 * swing, on="temperature", x_ref=350, running=0.2),
        invariance="tail",
    )
