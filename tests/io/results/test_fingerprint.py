import pickle

import casadi as ca
import numpy as np

import casccd as cc
from casccd.io.results.fingerprint import fingerprint
from tests.support.carriage import carriage


def small(entry=lambda a, b: a * b, constraint=lambda a, b: a + b <= 100, upper=2, guess=None, f=None, swapped=False):
    p = cc.Parameters()
    declared = {name: p.design(name, 1, upper, guess) for name in ("ba" if swapped else "ab")}
    a, b = declared["a"], declared["b"]
    plant = cc.NonlinearPlant(lambda x, u, v: f(x, a), states=1) if f else cc.LinearPlant([[-entry(a, b)]])
    constraints = {"size": constraint(a, b)}
    return cc.Problem(
        parameters=p, plant=plant, dt=0.1, horizon=5, operating_region=cc.Box(-1, 1), constraints=constraints
    )


def test_the_same_model_written_another_way_has_the_same_fingerprint():
    same = [
        small(),
        small(entry=lambda a, b: (b * 3) * (a / 3)),
        small(guess=1.5),
        small(swapped=True),
        pickle.loads(pickle.dumps(small())),
    ]
    assert len({fingerprint(problem) for problem in same}) == 1


def test_every_change_gives_another_fingerprint():
    problems = [
        small(),
        small(entry=lambda a, b: a * b * (1 + 1e-8)),
        small(entry=lambda a, b: a * a),
        small(entry=lambda a, b: ca.fmin(a * b, 3.99)),
        small(constraint=lambda a, b: a + b <= 101),
        small(upper=3),
        small(f=lambda x, a: -a * ca.sin(x)),
        small(f=lambda x, a: -a * ca.tanh(x)),
        carriage(),
        carriage(dt=0.02),
        carriage(horizon=61),
        carriage(horizon="auto"),
        carriage(input_delay=1),
        carriage(invariance="tail"),
        carriage(between_samples=True),
        carriage(safe_set={"position": (-0.05, 0.051)}),
        carriage(safe_set={"position": (-0.05, None)}),
        carriage(safe_set={"pull": (-0.05, 0.05)}),
        carriage(input_set=cc.Box(-9, 9)),
        carriage(input_rate_set=cc.Box(-9, 9)),
        carriage(operating_region=cc.Box.symmetric([0.02, 0.3])),
        carriage(disturbance_set=cc.Ellipsoid([0, 0], np.eye(2))),
        carriage(disturbance_set=cc.Zonotope([0, 0], np.eye(2))),
        carriage(cost=cc.TubeCost()),
        carriage(cost=cc.TubeCost(running=2)),
        carriage(plant={"offset": [0, 1]}),
        carriage(lambda K: cc.StateFeedback(-K)),
        carriage(lambda K: cc.StateFeedback(K, u_ref=1)),
        carriage(lambda K: cc.Saturated(cc.StateFeedback(K), -5, 5)),
        carriage(lambda K: cc.Saturated(cc.StateFeedback(K), -5, 6)),
        carriage(lambda K: cc.OutputFeedback(K, ["position", "speed"], cc.Box.symmetric([1e-3, 0]))),
        carriage(lambda K: cc.MPC(1, 1, 3, -5, 5)),
        carriage(lambda K: cc.MPC(1, 1, 4, -5, 5)),
    ]
    assert len({fingerprint(problem) for problem in problems}) == len(problems)


def tabled(grid=(0, 20, 21, 22, 23, 24), values=(0, 1, 2, 3, 4, 4)):
    table = ca.interpolant("table", "linear", [grid], values)
    return small(f=lambda x, a: -a * table(x))


def banded(lower=20, upper=21, inside=2):
    return small(f=lambda x, a: -a * ca.if_else(ca.logic_and(x > lower, x < upper), inside * x, x))


def test_an_edit_between_the_probes_gives_another_fingerprint():
    problems = [
        tabled(),
        tabled(values=(0, 1, 2.5, 3, 4, 4)),
        tabled(values=(0, 1, 3, 2, 4, 4)),
        tabled(grid=(0, 20, 21.5, 22, 23, 24)),
        banded(),
        banded(lower=20.5),
        banded(inside=3),
        small(f=lambda x, a: -ca.fmin(x, 1e4)),
        small(f=lambda x, a: -ca.fmin(x, 2e4)),
        small(f=lambda x, a: ca.sign(x - 20)),
        small(f=lambda x, a: ca.sign(x - 21)),
    ]
    assert len({fingerprint(problem) for problem in problems}) == len(problems)


def test_the_same_kinks_written_another_way_have_the_same_fingerprint():
    one = small(f=lambda x, a: ca.fmin(x, a) + ca.fabs(x - 1))
    other = small(f=lambda x, a: ca.fabs(-1 + x) + ca.fmin(a, x))
    assert fingerprint(one) == fingerprint(other)
    assert fingerprint(tabled()) == fingerprint(pickle.loads(pickle.dumps(tabled())))


def test_a_kink_in_the_design_alone_counts_only_by_its_values():
    kinked = small(f=lambda x, a: -ca.fmin(a, 5) * ca.sin(x))
    assert fingerprint(kinked) == fingerprint(small(f=lambda x, a: -a * ca.sin(x)))


def test_a_known_constant_is_not_an_uncertain_one():
    def declared(kind):
        p = cc.Parameters()
        plant = cc.LinearPlant([[-getattr(p, kind)("a", 1, 2)]])
        return cc.Problem(parameters=p, plant=plant, dt=0.1, horizon=5, operating_region=cc.Box(-1, 1))

    assert fingerprint(declared("known")) != fingerprint(declared("uncertain"))
    assert repr(declared("known").parameters) == "Parameters(design=[], uncertain=[], known=['a'])"
