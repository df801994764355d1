"""The search's graphs against the checker's simulation, and their derivatives against differences."""

import numpy as np
import pytest

from casccd.models import point_mass_mpc, suspension_bump_stop, suspension_saturated
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.problem import loop_of
from casccd.symbolic.piecewise.tube import Scenarios, ScenarioTube

DESIGNS = {
    suspension_saturated: [5e4, 2e3, 2e5, 3e3, -3e5, -2e4],
    suspension_bump_stop: [6e4, 3e3, 0.037, 1e3, 10, -3e4, -4e3],
    point_mass_mpc: [1.1, 0.02],
}


@pytest.mark.parametrize("model", DESIGNS, ids=lambda model: model.__name__.split(".")[-1])
def test_the_tube_of_some_runs_has_their_values_and_slopes(model):
    problem, design = model.problem(), np.array(DESIGNS[model], dtype=float)
    setting, steps = ScaledLoop(loop_of(problem)), problem.horizon
    cases = setting.oracle.worst_cases(design, [])
    tube = ScenarioTube(Scenarios(loop_of(problem), setting.scales), steps, cases, design)
    move = 1e-7 * design * np.random.default_rng(0).normal(size=len(design))
    changes = []
    for point in (design, design + move):
        cost, table = setting.oracle.measure(point, steps, cases)
        ours, rows = tube.values(point, 0.0)
        changes.append([cost - setting.checker.instance(point).design_cost[0], ours])
        np.testing.assert_allclose(
            rows.reshape(-1, len(cases)).max(axis=1), table[tube.rows.step, tube.rows.face][:: len(cases)], rtol=1e-9
        )
    assert changes[0][1] == pytest.approx(changes[0][0], rel=1e-9)
    assert np.diff(changes, axis=0)[0, 1] == pytest.approx(np.diff(changes, axis=0)[0, 0], rel=1e-3)

    none = np.zeros(0, dtype=int)
    gradient, moved = (tube.slopes(point, 1e-2, none)[0] for point in (design, design + move))
    assert tube.values(design + move, 1e-2)[0] - tube.values(design, 1e-2)[0] == pytest.approx(
        gradient @ move, rel=1e-4
    )
    np.testing.assert_allclose(tube.hessian(design, 1e-2, 1.0, none, none, none) @ move, moved - gradient, rtol=1e-2)
