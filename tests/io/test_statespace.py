import numpy as np
import pytest

import casccd as cc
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
    assert (plant.disturbances, plant.outputs) == (("load", "gust"), ("strain",))
    assert plant.B.tolist() == [[0], [2]] and plant.E.tolist() == [[0, 1], [3, 0]]
    assert (plant.C.tolist(), plant.D.tolist(), plant.F.tolist()) == ([[5, 6]], [[8]], [[9, 7]])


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
