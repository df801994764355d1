"""Which features a loop may have, how often, and which of them combine. A new feature starts here."""

import numpy as np

# Shares of the loops. The kinds that are slow to check are drawn less often.
KINDS = {"linear": 0.54, "uncertain": 0.14, "nonlinear": 0.2, "piecewise": 0.12}

PLANTS = {"LinearPlant": 0.6, "NonlinearPlant": 0.25, "PiecewiseAffinePlant": 0.15}
CONTROLLERS = {
    "no controller": 0.09,
    "StateFeedback": 0.11,
    "OutputFeedback": 0.14,
    "DynamicFeedback": 0.12,
    "PID": 0.11,
    "LQR": 0.09,
    "NonlinearFeedback": 0.09,
    "MPC": 0.25,
}
TIME = {"continuous": 0.55, "discrete": 0.45}
INVARIANCES = {"none": 0.4, "return": 0.3, "tail": 0.3}

# Each is drawn on its own, with this chance.
OPTIONS = {
    "Saturated": 0.3,
    "anti_windup": 0.6,
    "uncertain": 0.35,
    "between_samples": 0.45,
    "input_delay": 0.25,
    "noise": 0.65,
    "outputs": 0.6,
    "cost": 0.6,
    "design variables": 0.3,
    "bad units": 0.2,
}

PIECEWISE = {"Saturated", "PiecewiseAffinePlant", "MPC"}
NONLINEAR = {"NonlinearPlant", "NonlinearFeedback"}
# With any of these a clip is one more nonlinear operation.
BEYOND_PIECEWISE = NONLINEAR | {"uncertain", "between_samples"}

# An option is dropped unless the loop has a feature from each of its sets.
NEEDS = {"anti_windup": ({"Saturated"}, {"PID", "DynamicFeedback"})}

# No loop has a feature from both sides of a pair.
REFUSED = [
    ({"PiecewiseAffinePlant", "MPC"}, BEYOND_PIECEWISE),
    ({"MPC", "LQR"}, {"PiecewiseAffinePlant", "NonlinearPlant"}),
    ({"Saturated"}, {"MPC", "no controller"}),
    ({"between_samples"}, {"discrete"}),
    ({"noise"}, {"no controller", "StateFeedback", "LQR", "MPC"}),
    ({"input_delay"}, {"no controller"}),
]

FOREVER = {"return", "tail"}
MEMORY = {"DynamicFeedback", "PID", "input_delay"}

# A loop with a feature from each of these sets takes seconds to check, so only this share of them is kept.
THINNED = [
    (({"PiecewiseAffinePlant", "MPC"}, MEMORY, FOREVER), 0.15),
    (({"PiecewiseAffinePlant"}, {"PID"}, FOREVER), 0.2),
    (({"PiecewiseAffinePlant"}, FOREVER), 0.4),
    (({"Saturated"}, {"between_samples"}), 0.5),
    (({"Saturated"}, {"between_samples"}, FOREVER), 0.15),
    (({"Saturated"}, {"continuous"}, {"uncertain"}, FOREVER), 0.4),
    ((PIECEWISE | NONLINEAR, {"cost"}, FOREVER), 0.3),
    ((NONLINEAR, {"uncertain"}, FOREVER), 0.5),
    (({"PiecewiseAffinePlant"}, {"Saturated"}, FOREVER), 0.3),
    (({"MPC"}, FOREVER), 0.4),
    # These are quick, and make way for the loops that need a proof by remainders.
    ((NONLINEAR, {"discrete"}, {"none"}), 0.5),
    ((NONLINEAR, {"between_samples"}), 0.8),
    ((NONLINEAR, {"between_samples"}, FOREVER | {"uncertain"}), 0.4),
    ((NONLINEAR, {"continuous"}, {"cost"}), 0.5),
    ((NONLINEAR, {"continuous"}, FOREVER), 0.35),
    ((NONLINEAR, {"continuous"}, {"uncertain"}), 0.4),
    (({"between_samples"}, {"return"}, MEMORY), 0.15),
    (({"uncertain"}, {"cost"}), 0.35),
    (({"uncertain"}, {"between_samples"}), 0.5),
    (({"uncertain"}, {"between_samples"}, FOREVER), 0.4),
]


def pick(rng, shares):
    return str(rng.choice(list(shares), p=list(shares.values())))


def kind_of_seed(seed):
    return pick(np.random.default_rng([seed, 0]), KINDS)


def kind_of(features):
    if features & NONLINEAR:
        return "nonlinear"
    if features & PIECEWISE:
        return "nonlinear" if features & BEYOND_PIECEWISE else "piecewise"
    return "uncertain" if "uncertain" in features else "linear"


def draw_features(rng, kind):
    while True:
        features = {pick(rng, shares) for shares in (PLANTS, CONTROLLERS, TIME, INVARIANCES)}
        features |= {option for option, chance in OPTIONS.items() if rng.random() < chance}
        features -= {option for option, sets in NEEDS.items() if not all(features & each for each in sets)}
        refused = any(features & one and features & other for one, other in REFUSED)
        kept = np.prod([share for sets, share in THINNED if all(features & each for each in sets)])
        if kind_of(features) == kind and not refused and rng.random() < kept:
            return frozenset(features)
