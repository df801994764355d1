"""A car that keeps its lane through bends at 15 to 30 m/s, with steering gains that are scheduled on its speed.

The controller knows the speed, but not how worn the tyres are. A quicker steering actuator costs more. The bicycle
model and the car's constants are those of chapter 3 of Rajamani's "Vehicle Dynamics and Control".
"""

import casccd as cc

MASS, YAW_INERTIA = 1573.0, 2873.0  # kg, kg m²
TO_FRONT, TO_REAR = 1.1, 1.58  # m, from the centre of mass to each axle


def problem(offset: float = 0.6, steering: float = 0.1) -> cc.Problem:
    """The limits are the `offset` from the lane's middle in m, and the `steering` command in rad."""
    p = cc.Parameters()
    bandwidth = p.design("bandwidth", 3, 60, unit="rad/s")
    speed = p.known("speed", 15, 30, unit="m/s")
    # Each axle has two tyres.
    front = 2 * p.uncertain("front_tyre", 56e3, 80e3, unit="N/rad")
    rear = 2 * p.uncertain("rear_tyre", 56e3, 80e3, unit="N/rad")
    gain = p.design("K", -10, 10, shape=(1, 5)) + p.design("K_slow", -100, 100, shape=(1, 5)) / speed

    # The side force for a unit of slip, and its first and second moments about the centre of mass.
    force = front + rear
    moment = front * TO_FRONT - rear * TO_REAR
    second_moment = front * TO_FRONT**2 + rear * TO_REAR**2
    sideways = [0, -force / speed, force, -moment / speed, front]
    turning = [0, -moment / speed, moment, -second_moment / speed, front * TO_FRONT]
    plant = cc.LinearPlant(
        A=[
            [0, 1, 0, 0, 0],
            [entry / MASS for entry in sideways],
            [0, 0, 0, 1, 0],
            [entry / YAW_INERTIA for entry in turning],
            [0, 0, 0, 0, -bandwidth],
        ],
        B=[0, 0, 0, 0, bandwidth],
        E=[0, -moment / MASS - speed**2, 0, -second_moment / YAW_INERTIA, 0],
        states=["offset", "drift", "heading", "turning", "steer"],
        inputs=["command"],
        disturbances=["curvature"],
        units={"offset": "m", "drift": "m/s", "turning": "rad/s", "curvature": "1/m"}
        | dict.fromkeys(["heading", "steer", "command"], "rad"),
    )
    return cc.Problem(
        parameters=p,
        plant=plant,
        controller=cc.StateFeedback(gain),
        dt=0.04,
        horizon=60,
        operating_region=cc.Box.symmetric([0.3, 0.3, 0.02, 0.05, 0.01]),
        disturbance_set=cc.Box(-0.002, 0.002),
        safe_set={"offset": (-offset, offset)},
        input_set=cc.Box(-steering, steering),
        cost=cc.TubeCost(design=0.2 * bandwidth, on="offset", control=1),
        invariance="tail",
    )
