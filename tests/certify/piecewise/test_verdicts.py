"""Verdicts on loops that switch."""

import numpy as np
import pytest

import casccd as cc
from casccd.certify.piecewise import proof
from casccd.models import point_mass_mpc, suspension_saturated
from tests.support.switching import GAIN, cart, clipped_support, scalar

INF = np.inf


def assert_replays(problem, certificate, design=None):
    assert certificate.verdict == "unsafe"
    run = certificate.counterexample
    assert problem.operating_region.contains(run.states[0])
    assert problem.disturbance_set is None or problem.disturbance_set.contains(run.disturbances).all()
    assert cc.simulate(problem, design, run).violation == run.violation


def test_the_saturated_suspension_has_its_known_cost():
    design = {"ks": 46354.6, "cs": 1858.6, "K": [[204064, 2849.78, -290684, -17842.1]]}
    certificate = cc.verify(suspension_saturated.problem(), design)
    assert (certificate.verdict, certificate.returns_at) == ("safe", 20)
    assert certificate.cost == pytest.approx(50939.37, rel=1e-5)
    assert [room.value for room in certificate.margins] == pytest.approx([0.049995, -0.049995, 4000, -4000], abs=1e-6)


def test_the_mpc_has_its_known_cost():
    certificate = cc.verify(point_mass_mpc.problem(), {"mass": 1.112, "rho": 0.22})
    assert certificate.verdict == "safe"
    assert certificate.cost == pytest.approx(21.1361, abs=1e-4)


def test_a_heavy_mass_under_mpc_is_unsafe():
    problem, design = point_mass_mpc.problem(), {"mass": 2, "rho": 0.0193}
    certificate = cc.verify(problem, design)
    assert_replays(problem, certificate, design)
    assert certificate.counterexample.violation.value == pytest.approx(
        np.sign(certificate.counterexample.violation.value) * 1.448, abs=1e-3
    )


@pytest.mark.parametrize(("shift", "verdict"), [(1e-5, "safe"), (-1e-7, "unsafe")])
def test_the_verdict_turns_at_the_enumerated_peak(shift, verdict):
    peak = max(clipped_support((0, 1), k) for k in (1, 2, 3, 4))
    assert cc.verify(cart(horizon=4, safe_set={"x2": (-peak - shift, 5)})).verdict == verdict


def test_a_spent_budget_is_unknown(monkeypatch):
    peak = max(clipped_support((0, 1), k) for k in (1, 2, 3, 4))
    for name in ("DECIDING", "POLISHING", "GATING"):
        monkeypatch.setattr(proof, name, (0, 0))
    certificate = cc.verify(cart(horizon=4, safe_set={"x2": (-peak - 1e-5, 5)}))
    assert certificate.verdict == "unknown" and "budget" in certificate.reason


def test_limits_that_the_clip_enforces_are_met_exactly():
    certificate = cc.verify(cart(input_set=cc.Box(-1, 1), input_rate_set=cc.Box(-2, 2)))
    assert certificate.verdict == "safe"
    assert [room.margin for room in certificate.margins[:2]] == [0, 0]
    assert cc.verify(cart(input_set=cc.Box(-1, 1 - 1e-12))).verdict == "unsafe"


@pytest.mark.parametrize("order", [1, -1])
def test_a_counterexample_beside_a_shared_boundary_replays(order):
    # The upper mode is worst just above its boundary, and breaks the limit only within 0.001 of it.
    modes = [(-INF, 0.3, 0.1, 0.0), (0.3, INF, -5.0, 3.5)][::order]
    problem = scalar(modes, (-1, 0.7), horizon=1, safe_set=cc.Box(-2, 1.995))
    assert_replays(problem, cc.verify(problem))


def test_either_mode_may_act_on_a_shared_boundary():
    # Only the start x = 0 touches the second mode. `simulate` takes the first there, so no run shows the breach.
    problem = scalar([(-INF, 0, 0.5, 0.0), (0, INF, 0.5, 5.0)], (-1, 0), horizon=1, safe_set=cc.Box(-2, 2))
    assert cc.verify(problem).verdict == "unknown"
    assert cc.reach(problem).support([1])[1] == pytest.approx(5, abs=1e-4)


def test_a_gap_where_the_tube_goes_is_an_error():
    problem = scalar([(-INF, 1, 0.5, 1.0), (1.2, INF, 0.5, 0.0)], (-1, 0.3))
    with pytest.raises(cc.ModelError, match=r"leave a gap: the loop reaches x1 = 1\.[01]\d* at step 1"):
        cc.verify(problem)
    with pytest.raises(cc.ModelError, match="leave a gap"):
        cc.simulate(problem, None, [0.2])


def test_a_gap_that_the_tube_avoids_or_only_touches_is_harmless():
    assert cc.verify(scalar([(-1, 0, 0.5, 0.0), (0, 1, -0.5, 0.0)], (-1, 1), invariance="return")).proof == "return"


def test_a_broken_limit_comes_before_a_later_gap():
    problem = scalar([(-3, 0, 0.5, 0.0), (0, 3, 2.0, 0.0)], (-1, 1), horizon=5, safe_set=cc.Box(-3, 3))
    assert_replays(problem, cc.verify(problem))


def test_a_loop_that_settles_outside_its_start_is_safe_by_the_tail():
    # x settles within [2, 2.5]: under v = ±0.1 it switches for ever about 2.2.
    modes = [(-INF, 2.2, 0.5, 1.1), (2.2, INF, 0.5, 1.15)]
    settings = {"disturbance_set": cc.Box(-0.1, 0.1), "invariance": "tail"}
    assert cc.verify(scalar(modes, (0, 1), safe_set=cc.Box(-1, 2.501), **settings)).proof == "tail"
    late = scalar(modes, (0, 1), safe_set=cc.Box(-1, 2.499), **settings)
    assert_replays(late, cc.verify(late))


def test_a_return_of_x_alone_proves_nothing_where_the_controller_remembers():
    # The memory grows by 10% a step, unseen at first, and ends by pinning the actuator.
    controller = cc.Saturated(cc.DynamicFeedback([[1.1]], [[1e-4, 0]], [[1]], [GAIN]), -1, 1)
    problem = cart(controller, horizon=12, invariance="return", safe_set=cc.Box.symmetric([3, 3]))
    certificate = cc.verify(problem)
    assert certificate.returns_at == 12
    assert_replays(problem, certificate)


def test_a_delayed_saturating_loop_is_safe_by_the_tail():
    controller = cc.Saturated(cc.StateFeedback([-0.45, -1.0]), -0.8, 0.8)
    problem = cart(controller, horizon=16, input_delay=1, invariance="return", safe_set=cc.Box.symmetric([2.5, 2]))
    certificate = cc.verify(problem)
    assert (certificate.verdict, certificate.proof) == ("safe", "tail")


def test_a_slow_integral_does_not_keep_the_tail_open():
    # The integral takes thousands of steps to reach its largest value, 0.3 / 0.012.
    problem = cc.Problem(
        plant=cc.LinearPlant([[-0.3]], [1], [1]),
        controller=cc.Saturated(cc.PID(3.8, 0.012), -1.4, 1.4),
        dt=0.25,
        horizon=10,
        operating_region=cc.Box(-1, 1),
        disturbance_set=cc.Box(-0.3, 0.3),
        safe_set=cc.Box(-1.05, 1.05),
    )
    assert cc.verify(problem).proof == "tail"


def test_a_tube_that_overflows_is_not_safe():
    problem = scalar([(-INF, 0, 1e30, 0.0), (0, INF, 2e30, 0.0)], (-1, 1), horizon=20, invariance="return")
    assert cc.verify(problem).verdict == "unknown"


def test_limits_that_a_design_reverses_are_unknown():
    p = cc.Parameters()
    controller = cc.Saturated(cc.StateFeedback(GAIN), 0.0, p.design("most", -1, 2))
    certificate = cc.verify(cart(controller, parameters=p), {"most": -0.5})
    assert certificate.verdict == "unknown" and "reversed" in certificate.reason


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            lambda: {
                "controller": cc.MPC(1, 1, 3, -1, 1),
                "plant": cc.NonlinearPlant(
                    lambda x, u, v: x + u + v, states=2, inputs=1, disturbances=1, discrete=True
                ),
            },
            "MPC together with NonlinearPlant",
        ),
        (
            lambda: {
                "controller": cc.MPC(1, 1, 3, -1, 1),
                "plant": cc.PiecewiseAffinePlant([(cc.Box(-INF, [INF, INF]), cart().plant)]),
            },
            "MPC on a PiecewiseAffinePlant",
        ),
        (lambda: {"controller": cc.Saturated(cc.MPC(1, 1, 3, -1, 1), -1, 1)}, "Saturated around MPC"),
        (lambda: {"controller": cc.MPC(1, 1, 3, 1, -1)}, "MPC's limits on 'u1' are reversed"),
        (lambda: {"controller": cc.MPC(1, 0, 3, -1, 1)}, "MPC's R must be positive definite"),
        (lambda: {"controller": cc.MPC([1, 2, 3], 1, 3, -1, 1)}, "MPC's Q has 3 entries"),
        (lambda: {"controller": cc.MPC(1, 1, 100, -1, 1)}, "MPC's horizon × the number of inputs"),
        (lambda: {"horizon": 5000}, "horizon of a loop with Saturated"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(changes, message):
    with pytest.raises(cc.ModelError, match=message):
        cart(**changes())
