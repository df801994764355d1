"""The loop of a seed. Its limits have rows, and get their bounds once the worst runs are known."""

import numpy as np

from tests.differential.combinations import FOREVER, INVARIANCES, MEMORY, draw_features, kind_of_seed, pick
from tests.differential.draw_controller import draw_controller
from tests.differential.draw_plant import depleting_plant, draw_plant
from tests.differential.loop import Cost, Limit, Loop, Sizes
from tests.differential.shapes import Shape, absent, both_ways, draw_shape

STARTS = {"Box": 0.5, "Zonotope": 0.25, "Polytope": 0.25}
DISTURBANCES = {"Box": 0.35, "Zonotope": 0.2, "Polytope": 0.25, "Ellipsoid": 0.2}
LONGEST = {"linear": 8, "uncertain": 6, "nonlinear": 4, "piecewise": 5}  # Horizons.
# Radii of a disturbance. What it gains by switching within a step shows only where it outweighs R(0).
PUSHES = (0.03, 0.1, 0.3)
STRONG_PUSHES = (0.1, 0.3, 0.6)
FORMS = {"dict": 0.5, "Box": 0.2, "Polytope": 0.3}


def draw(seed, attempt=1):
    rng = np.random.default_rng([seed, attempt])
    kind = kind_of_seed(seed)
    features = draw_features(rng, kind)
    (invariance,) = features & set(INVARIANCES)
    depleting = features >= {"NonlinearPlant", "continuous", "none"} and rng.random() < 0.1
    sizes = draw_sizes(rng, kind, features, depleting)
    dt = float(rng.choice([1, 0.5, 0.1, 0.003, 20]))
    parameters = draw_parameters(rng, features) if "uncertain" in features else absent(0)
    start = draw_shape(rng, pick(rng, STARTS), sizes.states, draw_radius(rng, kind, features))
    if depleting:
        plant = depleting_plant(sizes, dt, parameters.dim)
        start = Shape("Box", np.array([0.75]), np.array([[0.25]]))
    else:
        plant = draw_plant(rng, features, sizes, dt, parameters)
    controller = draw_controller(rng, features, sizes, plant, dt)
    units, disturbance_units = draw_units(rng, features, sizes, dt)
    disturbed = sizes.disturbances > 0 and rng.random() < 0.95
    pushes = STRONG_PUSHES if "between_samples" in features else PUSHES
    return Loop(
        seed=seed,
        kind=kind,
        features=features,
        sizes=sizes,
        plant=plant,
        controller=controller,
        dt=dt,
        horizon=draw_horizon(rng, kind, features, sizes),
        delay=int(rng.integers(1, 3)) if "input_delay" in features else 0,
        invariance=invariance,
        between_samples="between_samples" in features,
        start=start,
        disturbance=draw_disturbance(rng, sizes.disturbances, disturbed, pushes),
        noise=draw_disturbance(rng, len(controller.measures), "noise" in features, PUSHES),
        parameters=parameters,
        limits=draw_limits(rng, sizes),
        cost=draw_cost(rng, sizes) if "cost" in features else None,
        units=units,
        disturbance_units=disturbance_units,
    )


def draw_radius(rng, kind, features):
    """A small R(0) puts the worst run late, where only a tail holds it. A large one allows a return, and switching."""
    large = kind == "piecewise" or ("return" in features and not features & MEMORY)
    return rng.choice([1, 0.5, 0.1, 0.02], p=[0.5, 0.2, 0.2, 0.1] if large else [0.25, 0.15, 0.25, 0.35])


def draw_horizon(rng, kind, features, sizes):
    longest = LONGEST[kind]
    if kind == "piecewise" and sizes.states > 1:
        longest = 3
    if kind == "nonlinear" and "between_samples" in features:
        longest = 2 if sizes.states == 1 else 1
    return int(rng.integers(1, longest + 1))


def draw_sizes(rng, kind, features, depleting):
    shares = [0.2, 0.5, 0.3] if kind == "linear" else [0.4, 0.5, 0.1]
    if features >= {"between_samples", "return"}:
        shares = [0.5, 0.48, 0.02]
    if kind == "nonlinear" and "between_samples" in features:
        shares = [0.3, 0.7, 0]
    if kind == "piecewise" and features & FOREVER:
        shares = [0.89, 0.1, 0.01]
    states = 1 if depleting else int(rng.choice([1, 2, 3], p=shares))
    inputs = int(rng.integers(2)) if "no controller" in features else int(rng.choice([1, 2], p=[0.7, 0.3]))
    return Sizes(
        states=states,
        inputs=min(inputs, states),
        disturbances=int(rng.choice([0, 1, 2], p=[0.12, 0.5, 0.38])),
        outputs=int(rng.integers(1, 3)) if "outputs" in features else 0,
    )


def draw_parameters(rng, features):
    """A second parameter squares the pieces that a tight cost, or a bound between samples, takes."""
    count = 2 if rng.random() < (0.04 if features & {"between_samples", "cost"} else 0.2) else 1
    radii = rng.uniform(0.3, 1, count) * (rng.random(count) < 0.9)
    return Shape("Box", rng.uniform(-1, 2, count), np.diag(radii))


def draw_disturbance(rng, dim, given, radii):
    return draw_shape(rng, pick(rng, DISTURBANCES), dim, rng.choice(radii)) if given else absent(dim)


def draw_units(rng, features, sizes, dt):
    decades = 4 if "bad units" in features else 0
    units = 10 ** rng.uniform(-decades, decades, sizes.signals)
    units[sizes.rate] = units[sizes.u] / dt
    return units, 10 ** rng.uniform(-decades, decades, sizes.disturbances)


def draw_limits(rng, sizes):
    groups = {"safe_set": sizes.x}
    if sizes.inputs and rng.random() < 0.55:
        groups["input_set"] = sizes.u
    if sizes.inputs and rng.random() < 0.4:
        groups["input_rate_set"] = sizes.rate
    limits = []
    for group, signals in groups.items():
        form = pick(rng, FORMS)
        if group == "safe_set" and sizes.outputs and rng.random() < 0.85:
            form, signals = "dict", np.r_[signals, sizes.y]
        limits += [Limit(group, form, row) for row in draw_rows(rng, sizes, form, signals)]
    return tuple(limits)


def draw_rows(rng, sizes, form, signals):
    if form == "Polytope":
        count = rng.integers(1, 4)
        weights = 10.0 ** rng.choice([0, -12, 6], size=(count, 1), p=[0.8, 0.1, 0.1])
        return sizes.rows(signals, weights * rng.normal(size=(count, len(signals))))
    sides = both_ways(sizes.rows(signals))
    return sides if rng.random() < 0.5 else rng.permutation(sides)[: rng.integers(1, len(sides) + 1)]


def draw_cost(rng, sizes):
    on = sizes.x if rng.random() < 0.6 else rng.permutation(np.r_[sizes.x, sizes.u, sizes.y])[:2]
    Q = np.eye(len(on)) if rng.random() < 0.4 else rng.normal(size=(rng.integers(1, 3), len(on)))
    targets = rng.random() < 0.6
    return Cost(
        design=rng.uniform(0, 2),
        on=on,
        Q=Q,
        x_ref=rng.normal(0, 0.4, len(Q)) * targets,
        u_ref=rng.normal(0, 0.2, sizes.inputs) * targets,
        terminal=rng.choice([0, 1, 2.5]),
        running=rng.choice([0, 1, 0.3]),
        control=rng.choice([0, 0.7]) * (sizes.inputs > 0),
    )
