"""The linear benchmarks of ARCH-COMP, from JuliaReach/ARCH2022_AFF_RE. The data is not part of the project."""

from pathlib import Path

import numpy as np
import pytest

import casccd as cc

DATA = Path(__file__).parents[3] / "shared" / "data"


def benchmark(name, **changes):
    path = DATA / f"{name}.npz"
    if not path.is_file():
        pytest.skip(f"The ARCH-COMP system {path.name} is not in {DATA}")
    with np.load(path) as data:
        return cc.Problem(
            plant=cc.LinearPlant(data["A"], E=data["E"], C=data["output"], outputs="output"),
            dt=data["dt"],
            horizon=int(data["horizon"]),
            operating_region=cc.Box(data["x0_lower"], data["x0_upper"]),
            disturbance_set=cc.Box(data["v_lower"], data["v_upper"]),
            invariance="none",
            **changes,
        )


@pytest.mark.parametrize(
    ("name", "lowest", "highest"),
    [
        ("building", -6.4483536827e-3, 4.4122661176e-3),
        ("iss", -5.9515524509e-4, 5.9792176090e-4),
        ("heat01", 0, 0.10369885389),
        ("heat02", 0, 0.029663564695),
    ],
)
def test_the_extremes_of_the_output(name, lowest, highest):
    lower, upper = cc.reach(benchmark(name)).bounds("output")
    assert (lower.min(), upper.max()) == pytest.approx((lowest, highest), rel=1e-8, abs=1e-14)


@pytest.mark.parametrize(
    ("name", "limits", "verdict"),
    [
        ("building", (None, 5.1e-3), "safe"),
        ("building", (None, 4e-3), "unsafe"),
        ("iss", (-7e-4, 7e-4), "safe"),
        ("iss", (-5e-4, 5e-4), "unsafe"),
    ],
)
def test_the_competition_s_questions_about_all_instants(name, limits, verdict):
    problem = benchmark(name, safe_set={"output": limits}, between_samples=True)
    certificate = cc.verify(problem)
    assert (certificate.verdict, certificate.covers) == (verdict, "all instants")
    if run := certificate.counterexample:
        assert problem.operating_region.contains(run.states[0])
        assert problem.disturbance_set.contains(run.disturbances).all()
        assert np.abs(run.states @ problem.plant.C[0]).max() > limits[1]
