"""A pumped cooling loop: a cold plate, its coolant, a heat exchanger and a tank.

The pump's flow multiplies temperature differences, so the plant is bilinear. One forward Euler step is the model.
"""

import casadi as ca

import casccd as cc

STEP = 4.0  # s
COOLANT_HEAT = 3500.0  # J/(kg K)
PLATE_CAPACITY, PLATE_CONDUCTANCE = 2700.0, 250.0  # J/K, W/K
PLATE_COOLANT, EXCHANGER_COOLANT = 0.8, 1.0  # kg
AMBIENT = 20.0  # °C
SETPOINT = (55.0, 47.0, 30.0, 30.0)  # °C


def problem(plate_limit: float = 62.0, load_swing: float = 500.0) -> cc.Problem:
    """`plate_limit` in °C is the hottest that the plate may get. The heat load is 2000 W ± `load_swing`."""
    p = cc.Parameters()
    Mt = p.design("Mt", 0.5, 10, unit="kg")
    G = p.design("G", 100, 500, unit="W/K")
    u0 = p.design("u0", 0.005, 0.08, unit="kg/s")
    K = p.design("K", -0.02, 0.02, shape=(1, 4))

    def step(T: ca.SX, flow: ca.SX, load: ca.SX) -> ca.SX:
        plate, coolant, exchanger, tank = ca.vertsplit(T)
        into_coolant, carried = PLATE_CONDUCTANCE * (plate - coolant), flow * COOLANT_HEAT
        rates = ca.vertcat(
            (load - into_coolant) / PLATE_CAPACITY,
            (into_coolant + carried * (tank - coolant)) / (PLATE_COOLANT * COOLANT_HEAT),
            (carried * (coolant - exchanger) - G * (exchanger - AMBIENT)) / (EXCHANGER_COOLANT * COOLANT_HEAT),
            carried * (exchanger - tank) / (Mt * COOLANT_HEAT),
        )
        return T + STEP * rates

    states = ["plate", "coolant", "exchanger", "tank"]
    return cc.Problem(
        parameters=p,
        plant=cc.NonlinearPlant(
            step,
            states=states,
            inputs=["flow"],
            disturbances=["load"],
            units=dict.fromkeys(states, "°C") | {"flow": "kg/s", "load": "W"},
            discrete=True,
        ),
        controller=cc.StateFeedback(K, x_ref=SETPOINT, u_ref=u0),
        dt=STEP,
        horizon=40,
        operating_region=cc.Box([49, 41, 23, 26], [61, 53, 37, 34]),
        disturbance_set=cc.Box(2000 - load_swing, 2000 + load_swing),
        safe_set=cc.Box([45, 35, 20, 20], [plate_limit, 55, 40, 35]),
        input_set=cc.Box(0.005, 0.08),
        cost=cc.TubeCost(design=2 * Mt + 0.1 * G, Q=[[1, 0, 0, 0]], x_ref=SETPOINT[0], control=50),
    )
