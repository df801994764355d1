import numpy as np
import pytest

import casccd as cc
from casccd.io.results.fingerprint import fingerprint
from tests.support.carriage import DESIGN, carriage

control = pytest.importorskip("control")

RANDOM = np.random.default_rng(0)
DISTURBANCE, NOISE, START = RANDOM.uniform(-1, 1, (30, 2)), RANDOM.uniform(-1e-3, 1e-3, (30, 1)), [0.02, -0.1]


def system(dt=0):
    return control.ss(
        [[0, 1], [-4, -1]],
        [[1, 0, 0], [0, 2, 3]],
        [[1, 0], [5, 6]],
        [[0, 0, 0], [7, 8, 9]],
        dt,
        states=["angle", "rate"],
        inputs=["gust", "torque", "load"],
        outputs=["angle", "strain"],
    )


def test_a_plant_keeps_its_names_and_takes_its_disturbances_by_name():
    plant = cc.from_control(system(), ["load", "gust"], units={"angle": "rad"})
    assert (plant.states, plant.inputs) == (("angle", "rate"), ("torque",))
    assert (plant.disturbances, plant.outputs) == (("load", "gust"), ("angle", "strain"))
    assert plant.B.tolist() == [[0], [2]] and plant.E.tolist() == [[0, 1], [3, 0]]
    assert plant.C.tolist() == [[1, 0], [5, 6]]
    assert plant.D.tolist() == [[0], [8]]
    assert plant.F.tolist() == [[0, 0], [9, 7]]


@pytest.mark.parametrize(("dt", "given"), [(0, 0.1), (0.05, None), (True, None)])
def test_the_time_base_comes_back_as_it_went_in(dt, given):
    problem = cc.Problem(
        plant=cc.from_control(system(dt), "gust"), dt=given, horizon=3, operating_region=cc.Box.symmetric([1, 1])
    )
    back = cc.to_control(problem)
    assert back.plant.dt == dt and (back.plant.dt is True) == (dt is True)
    assert back.closed_loop.dt == (given or dt) and back.controller is None
    assert (system().A == back.plant.A).all() and back.plant.input_labels == ["torque", "load", "gust"]


def test_another_sample_time_than_the_systems_is_refused():
    with pytest.raises(cc.ModelError, match=r"sampled at 0\.05"):
        cc.Problem(plant=cc.from_control(system(0.05)), dt=0.1, horizon=3, operating_region=cc.Box.symmetric([1, 1]))


def test_what_is_no_plant_is_refused():
    with pytest.raises(cc.ModelError, match="Did you mean 'gust'"):
        cc.from_control(system(), "gusts")
    with pytest.raises(cc.ModelError, match=r"control\.ss"):
        cc.from_control(control.tf([1], [1, 1]))
    with pytest.raises(cc.ModelError, match="piecewise affine"):
        cc.to_control(carriage(lambda K: cc.Saturated(cc.StateFeedback(K), -1, 1)), DESIGN)


def test_the_closed_loop_follows_simulate_with_memory_noise_delay_and_offsets():
    def pid(K):
        return cc.PID(-K[0], 50, -K[1], 0.02, "position", cc.Box(-1e-3, 1e-3), setpoint=0.01)

    problem = carriage(pid, {"offset": [0, 0.3], "D": [[0.5]]}, input_delay=2, input_rate_set=cc.Box(-1e6, 1e6))
    run = cc.simulate(problem, DESIGN, START, DISTURBANCE, noise=NOISE)
    loop = cc.to_control(problem, DESIGN).closed_loop
    assert loop.input_labels == ["load", "floor", "position_noise", "constant"]
    assert loop.output_labels == ["position", "speed", "force", "pull"]
    inputs = np.column_stack([DISTURBANCE, NOISE, np.ones(30)])
    response = control.forced_response(loop, run.time[:-1], inputs.T, [*START, 0, 0, 0, 0])
    np.testing.assert_allclose(response.outputs.T, np.hstack([run.states[:-1], run.inputs, run.outputs]), atol=1e-11)


@pytest.mark.parametrize("controller", [cc.StateFeedback, lambda K: cc.PID(-K[0], 50, -K[1], measures="position")])
def test_plant_and_controller_close_with_a_plus_sign(controller):
    problem = carriage(controller, input_rate_set=cc.Box(-1e6, 1e6))
    run = cc.simulate(problem, DESIGN, START, DISTURBANCE)
    plant, law, ours = cc.to_control(problem, DESIGN)
    joined = control.interconnect(
        [control.c2d(plant, 0.01), law], inplist=["load", "floor"], outlist=["position", "force"], check_unused=False
    )
    response = control.forced_response(joined, run.time[:-1], DISTURBANCE.T, START + [0] * law.nstates)
    np.testing.assert_allclose(response.outputs.T, np.column_stack([run.states[:-1, 0], run.inputs]), atol=1e-11)
    np.testing.assert_allclose(ours.A, joined.A, atol=1e-11)


def test_a_system_without_inputs_converts():
    problem = cc.Problem(plant=cc.LinearPlant([[-1]]), dt=0.1, horizon=3, operating_region=cc.Box(-1, 1))
    assert cc.to_control(problem).closed_loop.poles() == pytest.approx([np.exp(-0.1)])


def test_lqrs_gain_is_the_negative_of_python_controls():
    plant, law, _ = cc.to_control(carriage(lambda K: cc.LQR([1e4, 1], 0.1)), DESIGN)
    sampled = control.c2d(plant, 0.01)
    np.testing.assert_allclose(law.D, -control.dlqr(sampled.A, sampled.B[:, :1], np.diag([1e4, 1]), 0.1)[0], rtol=1e-8)


A = [[0, 1], [-4, -0.2]]
SIGNALS = {"states": ["angle", "rate"], "inputs": ["torque"]}


def pendulum(C, outputs):
    return control.ss(A, [[0], [1]], C, 0, outputs=outputs, **SIGNALS)


def loop_of(plant, controller, **changes):
    options = {"safe_set": cc.Box.symmetric([1, 1]), "invariance": "tail"} | changes
    region = cc.Box.symmetric([0.1, 0.1])
    return cc.Problem(plant=plant, controller=controller, dt=0.02, horizon=40, operating_region=region, **options)


@pytest.mark.parametrize(
    ("C", "given", "names"),
    [
        ([[0, 1], [1, 0]], ["rate", "angle"], ("rate", "angle")),
        ([[1, 0], [2, 3]], ["angle", "strain"], ("angle", "strain")),
        ([[0, 1], [1, 0]], ["angle", "rate"], ("angle_output", "rate_output")),
        ([[2, 0], [0, 1]], ["angle", "angle_output"], ("angle_output_", "angle_output")),
        ([[0, 1], [1, 0]], ["angle", "angle"], ("y[0]", "angle")),
        ([[0, 1], [1, 0]], ["torque", "angle"], ("torque_output", "angle")),
    ],
)
def test_a_gain_acts_on_the_outputs_as_written(C, given, names):
    K = np.array([[3.0, -1.0]])
    problem = loop_of(cc.from_control(pendulum(C, given)), cc.OutputFeedback(K))
    sampled = control.c2d(pendulum(C, ["first", "second"]), 0.02)
    back = cc.to_control(problem)
    run = cc.simulate(problem, None, [0.1, 0])
    assert problem.plant.outputs == names
    np.testing.assert_allclose(back.closed_loop.A, sampled.A + sampled.B @ K @ C, atol=1e-12)
    np.testing.assert_allclose(run.outputs, run.states[:-1] @ np.transpose(C), atol=1e-12)
    assert back.plant.C[2:].tolist() == C
    assert len(back.closed_loop.output_labels) == 5


def test_positive_feedback_of_the_rate_is_unsafe():
    plant = cc.from_control(pendulum([[0, 1], [1, 0]], ["rate", "angle"]))
    assert cc.verify(loop_of(plant, cc.OutputFeedback([[3, -1]]))).verdict == "unsafe"


def test_one_output_named_like_a_state_takes_a_pid():
    problem = loop_of(cc.from_control(pendulum([[1, 0]], ["angle"])), cc.PID(2, 1, 1))
    assert cc.to_control(problem).controller.input_labels == ["angle"]


def test_a_name_that_could_mean_two_signals_is_refused():
    plant = cc.from_control(pendulum([[57.3, 0]], ["angle"]))
    with pytest.raises(cc.ModelError, match="Did you mean 'angle_"):
        loop_of(plant, None, safe_set={"angle": (-1, 1)})
    with pytest.raises(cc.ModelError, match="same name"):
        cc.from_control(control.ss(-1, [[1, 2]], 1, 0, inputs=["load", "load"]))
    with pytest.raises(cc.ModelError, match="Two signals are named 'angle'"):
        cc.LinearPlant(A, C=[[0, 1]], states=["angle", "rate"], outputs=["angle"])


def test_a_name_shared_by_a_state_and_its_output_means_the_state():
    options = {"safe_set": {"angle": (-1, 1)}, "cost": cc.TubeCost(on=["angle"])}
    controller = cc.OutputFeedback(-1, measures="rate")
    converted = loop_of(cc.from_control(pendulum([[0, 1], [1, 0]], ["rate", "angle"])), controller, **options)
    written = loop_of(cc.LinearPlant(A, [0, 1], **SIGNALS), controller, **options)
    found = cc.verify(converted)
    expected = cc.verify(written)
    assert found.cost == pytest.approx(expected.cost)
    assert [m.name for m in found.margins] == ["angle", "angle"]
    assert [m.value for m in found.margins] == pytest.approx([m.value for m in expected.margins])
    assert fingerprint(converted) == fingerprint(written)


@pytest.mark.parametrize("wrap", [lambda inner: inner, lambda inner: cc.Saturated(inner, -1, 1)])
def test_outputs_that_repeat_states_change_the_fingerprint_only_if_they_change_the_loop(wrap):
    def digest(plant):
        return fingerprint(loop_of(plant, wrap(cc.OutputFeedback([[3, -1]])), invariance="none"))

    without = digest(cc.LinearPlant(A, [0, 1], **SIGNALS))
    assert digest(cc.from_control(pendulum(np.eye(2), ["angle", "rate"]))) == without
    assert digest(cc.from_control(pendulum([[0, 1], [1, 0]], ["rate", "angle"]))) != without
