import ctypes
import shutil
import subprocess

import casadi as ca
import numpy as np
import pytest
from scipy.io import loadmat
from scipy.optimize import lsq_linear
from scipy.signal import cont2discrete

import casccd as cc
from tests.support.carriage import DESIGN, carriage

COMPILER = shutil.which("cc") or shutil.which("gcc")
needs_compiler = pytest.mark.skipif(not COMPILER, reason="no C compiler is installed")
DISTURBANCE = np.random.default_rng(0).uniform(-1, 1, (40, 2)) * [2, 0.01]
START = [0.02, -0.1]
BOTH = ["position", "speed"]
# Each controller, and the columns of (states, outputs) that it measures.
CONTROLLERS = {
    "state feedback": (lambda K: cc.StateFeedback(K, x_ref=[0.01, 0], u_ref=2), [0, 1]),
    "output feedback": (lambda K: cc.OutputFeedback([[K[1], 0.1]], ["speed", "pull"]), [1, 2]),
    "pid": (lambda K: cc.PID(-K[0], 50, -K[1], 0.02, "position", setpoint=0.01), [0]),
    "dynamic": (lambda K: cc.DynamicFeedback([[0.5, 0.2], [-0.3, 0.1]], np.eye(2), K, K, BOTH), [0, 1]),
    "lqr": (lambda K: cc.LQR([1e4, 1], 0.1), [0, 1]),
    "saturated": (lambda K: cc.Saturated(cc.PID(300, 50, measures="position"), -1, np.inf), [0]),
    "nonlinear": (lambda K: cc.NonlinearFeedback(lambda y: 3 * ca.tanh(K @ y), BOTH), [0, 1]),
}


def compiled(folder, *sources):
    flags = ["-std=c99", "-pedantic", "-Wall", "-Werror", "-shared", "-fPIC"]
    subprocess.run([COMPILER, *flags, *sources, "-o", folder / "library.so", "-lm"], check=True)
    return ctypes.CDLL(str(folder / "library.so"))


def pointer(array):
    return array.ctypes.data_as(ctypes.c_void_p)


def first_input(H, G, g, lower, upper, x):
    """The QP as least squares within bounds."""
    root = np.linalg.cholesky(H)
    return lsq_linear(root.T, -np.linalg.solve(root, G @ x + g), (lower, upper), method="bvls", tol=1e-14).x[0]


@needs_compiler
@pytest.mark.parametrize("name", CONTROLLERS)
def test_compiled_c_gives_the_inputs_of_simulate(tmp_path, name):
    controller, columns = CONTROLLERS[name]
    problem = carriage(controller, input_delay=1)
    run = cc.simulate(problem, DESIGN, START, DISTURBANCE)
    library = compiled(tmp_path, cc.export(problem, DESIGN, tmp_path / "law.c")[0])
    state, inputs = np.full(4, np.nan), np.zeros_like(run.inputs)
    library.law_reset(pointer(state))
    for signals, u in zip(np.hstack([run.states[:-1], run.outputs]), inputs, strict=True):
        library.law_step(pointer(state), pointer(signals[columns]), pointer(u))
    assert np.ptp(inputs) > 0.5
    np.testing.assert_allclose(inputs, run.inputs, rtol=1e-11, atol=1e-12)


@needs_compiler
def test_names_stay_comments_and_two_controllers_link_together(tmp_path):
    names = ["*/ int broken( /*", "a\\\n#error ??/"]
    problem = carriage(plant={"states": names, "units": {names[0]: "*/"}}, safe_set=None)
    sources = [cc.export(problem, DESIGN, tmp_path / name)[0] for name in ("left.c", "2nd  axle--ω.c")]
    library = compiled(tmp_path, *sources)
    assert library.left_step and library.x2nd_axle_omega_step


@needs_compiler
def test_an_mpcs_qp_gives_the_inputs_of_simulate(tmp_path):
    problem = carriage(lambda K: cc.MPC([1e4, 1], 0.01, 4, -2, np.inf, x_ref=[0.001, 0]))
    run = cc.simulate(problem, DESIGN, START, DISTURBANCE)
    mat, source, _ = cc.export(problem, DESIGN, tmp_path)
    data = loadmat(mat, simplify_cells=True)["mpc"]
    program = {key: data[key] for key in ("H", "G", "g", "lower", "upper")}
    assert run.inputs.min() == -2 and run.inputs.max() > -2
    np.testing.assert_allclose([first_input(**program, x=x) for x in run.states[:-1]], run.inputs[:, 0], atol=1e-8)
    library = compiled(tmp_path, source)
    for key, values in program.items():
        assert list((ctypes.c_double * values.size).in_dll(library, f"controller_{key}")) == values.ravel().tolist()


def test_the_mat_file_holds_the_design_and_its_systems(tmp_path):
    data = loadmat(cc.export(carriage(), DESIGN, tmp_path / "d.mat")[0], simplify_cells=True)
    A, B = np.array([[0, 1], [-100, -2]]), np.array([[0, 0, -1], [0.5, 0.5, 0]])
    Ad, Bd, *_ = cont2discrete((A, B, np.eye(2), np.zeros((2, 3))), 0.01)
    assert data["design"]["k"] == 200 and data["design"]["K"].tolist() == data["controller"]["D"].tolist() == [
        -100,
        -20,
    ]
    assert (data["plant"]["A"] == A).all() and (data["plant"]["B"] == B).all() and data["plant"]["Ts"] == 0
    assert list(data["plant"]["inputs"]) == ["force", "load", "floor"]
    np.testing.assert_allclose(data["sampled_plant"]["B"], Bd, atol=1e-15)
    np.testing.assert_allclose(data["closed_loop"]["A"], Ad + Bd[:, :1] @ DESIGN["K"], atol=1e-14)


def test_modes_and_awkward_names_reach_matlab(tmp_path):
    p = cc.Parameters()
    a, b, c = (p.design(name, 0, 1) for name in ("a b", "a_b", "ζ"))
    modes = [
        (cc.Box(-np.inf, 0), cc.LinearPlant([[a]], discrete=True)),
        (cc.Polytope([[-1]], [0]), cc.LinearPlant([[b * c]], discrete=True)),
    ]
    problem = cc.Problem(parameters=p, plant=cc.PiecewiseAffinePlant(modes), horizon=2, operating_region=cc.Box(-1, 1))
    (path,) = cc.export(problem, {"a b": 0.1, "a_b": 0.5, "ζ": 0.25}, tmp_path)
    data = loadmat(path, simplify_cells=True)
    assert data["design"] == {"a_b_2": 0.1, "a_b": 0.5, "zeta": 0.25}
    assert [(mode["A"], mode["H"], mode["f"]) for mode in data["modes"]] == [(0.1, 1, 0), (0.125, -1, 0)]


def test_a_refused_export_writes_nothing(tmp_path):
    with pytest.raises(cc.CasccdError, match="no controller"):
        cc.export(carriage(lambda K: None), DESIGN, tmp_path / "law.c")
    with pytest.raises(cc.CasccdError, match=r"Give a \.mat file"):
        cc.export(carriage(), DESIGN, tmp_path / "design.json")
    with pytest.raises(cc.ModelError, match="no value for 'K'"):
        cc.export(carriage(), {"k": 200}, tmp_path / "folder")
    assert not list(tmp_path.iterdir())
