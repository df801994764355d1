"""Random plants. Each is drawn for one step, so the sample time changes the numbers and not the behaviour."""

import itertools

import numpy as np
from scipy.linalg import expm

from tests.differential.functions import JUMPING, KINKED, SMOOTH
from tests.differential.loop import Mode, Plant, Term, Variation
from tests.differential.shapes import rotation, unit


def draw_plant(rng, features, sizes, dt, parameters):
    discrete = "discrete" in features
    per_step = 1 if discrete else 1 / dt
    matrix = per_step * draw_matrix(rng, features, sizes)
    outputs = draw_outputs(rng, sizes)
    modes = draw_modes(rng, matrix, per_step) if "PiecewiseAffinePlant" in features else (everywhere(matrix),)
    variations = [draw_variation(rng, matrix, outputs, per_step, parameters) for _ in range(parameters.dim)]
    count = rng.integers(1, 3) if "NonlinearPlant" in features else 0
    terms = [draw_term(rng, sizes, per_step, parameters.dim, discrete) for _ in range(count)]
    return Plant(discrete, modes, outputs, tuple(variations), tuple(terms))


def depleting_plant(sizes, dt, parameter_count):
    """ẋ = −x / (0.1 + x) for each step: slow until x is nearly gone, then stiff, and never negative."""
    width = 1 + sizes.inputs + sizes.disturbances
    w = np.eye(width + parameter_count + 1)
    term = Term("depletion", w[0], w[-1], np.array([-0.5 / dt]))
    return Plant(False, (everywhere(np.zeros((1, width + 1))),), np.eye(sizes.outputs, width), terms=(term,))


def everywhere(matrix):
    return Mode(matrix, np.zeros((0, len(matrix))), np.zeros(0))


def draw_matrix(rng, features, sizes):
    """(A, B, E, offset): mostly stable, and sometimes slow, marginal or unstable."""
    n = sizes.states
    decays = rng.uniform(0.2, 1.2, n)
    odd = 0.5 if "none" in features else 0.15
    if rng.random() < odd:
        decays[0] = rng.choice([0.08, 0.03, 1e-3, 0, -0.05, -0.25], p=[0.25, 0.2, 0.1, 0.05, 0.2, 0.2])
    A = np.diag(-decays) + np.triu(rng.normal(0, 0.4, (n, n)), 1)
    # A fast turn puts peaks between the samples, and makes the worst disturbance switch within a step.
    turning, turns = (0.85, (1, 2.4)) if "between_samples" in features else (0.65, (0.2, 1.5))
    if n > 1 and rng.random() < turning:
        turn = rng.uniform(*turns)
        A[:2, :2] = [[-decays[0], turn], [-turn, -decays[0]]]
    if rng.random() < 0.8:
        axes = rotation(rng, n)
        A = axes @ A @ axes.T
    if "discrete" in features:
        A = expm(A) * rng.choice([1, -1], p=[0.85, 0.15])
    driven = rng.uniform(0.3, 1, (n, sizes.inputs + sizes.disturbances))
    driven *= rng.choice([-1, 1, 0], size=driven.shape, p=[0.45, 0.45, 0.1])
    offset = rng.normal(0, 0.1, (n, 1)) * (rng.random() < 0.4)
    return np.hstack([A, driven, offset])


def draw_outputs(rng, sizes):
    C = rng.normal(0, 0.8, (sizes.outputs, sizes.states))
    D = rng.normal(0, 0.8, (sizes.outputs, sizes.inputs)) * (rng.random((sizes.outputs, 1)) < 0.5)
    F = rng.normal(0, 0.8, (sizes.outputs, sizes.disturbances)) * (rng.random((sizes.outputs, 1)) < 0.5)
    return np.hstack([C, D, F])


def draw_modes(rng, matrix, per_step):
    """Two or three slabs that cover the state space, in any order. The map may jump between them."""
    n = len(matrix)
    normal = np.eye(n)[rng.integers(n)] if rng.random() < 0.5 else unit(rng.normal(size=(1, n)))[0]
    cuts = [-np.inf, *np.sort(rng.uniform(-0.6, 0.6, rng.integers(1, 3))), np.inf]
    jumps = rng.random() < 0.4
    modes = []
    for lower, upper in itertools.pairwise(cuts):
        if modes:
            kink = np.zeros(matrix.shape[1])
            kink[:n] = normal
            kink[-1] = -lower
            matrix = matrix + per_step * np.outer(rng.normal(0, 0.2, n), kink)
            matrix = matrix + per_step * jumps * rng.normal(0, 0.08, matrix.shape)
        f = np.array([upper, -lower])
        modes.append(Mode(matrix, np.array([normal, -normal])[np.isfinite(f)], f[np.isfinite(f)]))
    return tuple(modes[i] for i in rng.permutation(len(modes)))


def draw_variation(rng, matrix, outputs, per_step, parameters):
    """The argument is near zero in the middle of the range, so an even function is worst inside it."""
    slopes = rng.uniform(0.6, 1.6, parameters.dim) * rng.choice([-1, 1], parameters.dim) / parameters.dim
    argument = np.r_[slopes, rng.normal(0, 0.2) - slopes @ parameters.center]
    strength = rng.choice([0.03, 0.12, 0.25], p=[0.3, 0.5, 0.2])
    change = rng.normal(0, strength, matrix.shape) * (rng.random(matrix.shape) < 0.6)
    seen = rng.normal(0, strength, outputs.shape) * (outputs != 0) * (rng.random() < 0.3)
    function = "identity" if rng.random() < 0.3 else str(rng.choice(list(SMOOTH)))
    return Variation(function, argument, per_step * change, seen)


def draw_term(rng, sizes, per_step, parameter_count, discrete):
    width = sizes.states + sizes.inputs + sizes.disturbances + parameter_count + 1
    argument = rng.normal(0, 0.6, width) * (rng.random(width) < 0.5)
    argument[rng.integers(sizes.states)] = rng.uniform(0.5, 1.2)
    factor = np.eye(width)[rng.integers(width) if rng.random() < 0.35 else -1]
    column = rng.normal(0, rng.choice([0.05, 0.2]), sizes.states)
    return Term(draw_function(rng, discrete), argument, factor, per_step * column)


def draw_function(rng, may_jump):
    shares = [0.5, 0.3, 0.2] if may_jump else [0.7, 0.3, 0]
    family = (SMOOTH, KINKED, JUMPING)[rng.choice(3, p=shares)]
    return str(rng.choice(list(family)))
