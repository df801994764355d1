"""Simultaneous co-design: the plant together with open-loop inputs, and then an LQR gain to close the loop."""

import time
from collections.abc import Sequence

import casadi as ca
import numpy as np

from casccd.arrays import Array, Mask, symbolic
from casccd.conventional.program import MARGIN, Trial
from casccd.conventional.regulator import Operation, regulated, require_free_gain
from casccd.conventional.runs import Case, Runs
from casccd.optimize.monitor import Monitor

_OPTIONS = {"print_level": 0, "sb": "yes", "max_iter": 500, "tol": 1e-9, "bound_relax_factor": 0.0}
# The dynamics, in units of R(0), count as met to within this.
_DEFECT = 1e-6


def simultaneous(
    runs: Runs, cases: Sequence[Case], start: Array, monitor: Monitor
) -> tuple[Trial, tuple[Array, ...], str]:
    """The design with its open-loop optimum, each case's inputs, and a remark if the LQR gain had to be cut.

    States and inputs are all variables, tied by the dynamics, so that an unstable plant is no harder than another.
    """
    scaled, loop = runs.scaled, runs.loop
    require_free_gain(scaled)
    program = _Transcription(runs, start)
    for case in cases:
        program.add(case, 1 / len(cases))
    clock = {} if monitor.deadline is None else {"max_wall_time": max(monitor.deadline - time.time(), 1e-3)}
    trial, paths = program.solve(_OPTIONS | clock)
    z, u = (np.vstack([path[i] for path in paths]) for i in range(2))
    operation = Operation(z, u, np.vstack([case.w for case in cases]))
    design, remark = regulated(
        runs, trial.design, ~program.of_plant & (loop.design.upper > loop.design.lower), operation
    )
    return Trial(design, trial.objective, trial.excess, trial.converged), tuple(path[1][:-1] for path in paths), remark


class _Transcription:
    """The program in scaled variables. Those of the controller alone stay at their start."""

    def __init__(self, runs: Runs, start: Array) -> None:
        self._runs, self._start = runs, start
        scaled, loop = runs.scaled, runs.loop
        self._size = loop.x.shape[0]
        self._input_scale = scaled.scales.signals[self._size : self._size + loop.u.shape[0]]
        unclipped = np.full(loop.u.shape[0], np.inf)
        ends = [ca.densify(symbolic(end)) for end in loop.law.clip or (-unclipped, unclipped)]
        self._clipped = [
            np.array([not e.is_constant() or np.isfinite(float(e)) for e in end.nonzeros()]) for end in ends
        ]
        bounds = ca.densify(symbolic(loop.faces.bounds))[: len(runs.H), 0]
        self._limits = ca.Function("limits", [loop.design.symbols], [bounds, *ends])
        self.of_plant = self._plant_variables()
        lower, upper = loop.design.lower, loop.design.upper
        free = np.flatnonzero(self.of_plant & (upper > lower))
        share = ca.MX.sym("plant", len(free))
        spread = np.eye(len(start))[:, free] * (upper - lower)[free]
        self._design = ca.MX(np.where(self.of_plant, lower, start)) + ca.sparsify(ca.DM(spread)) @ share
        self._coefficients = runs.step.prepare(self._design, loop.uncertain.middle)
        self._variables, self._guess = [share], [(start - lower)[free] / (upper - lower)[free]]
        self._paths: list[ca.MX] = []
        self._defects: list[ca.MX] = []
        excess = loop.constraints.values - loop.constraints.bounds
        rows, columns = ca.jacobian_sparsity(excess, loop.design.symbols).get_triplet()
        movable = np.unique(np.array(rows, dtype=int)[np.isin(columns, free)])
        terms = [ca.densify(symbolic(loop.cost.design)), excess[movable.tolist(), 0]]
        self._cost, excess = ca.Function("terms", [loop.design.symbols], terms)(self._design)
        self._excess = [excess / ca.DM(scaled.limit_scales[len(loop.faces) + movable])]

    def add(self, case: Case, weight: float) -> None:
        runs, scaled, length = self._runs, self._runs.scaled, len(case.w)
        first = ca.vertcat(case.x0, runs.memory_start(self._design))
        moves = ca.MX.sym("z", first.shape[0], case.steps), ca.MX.sym("u", len(self._input_scale), length)
        z = ca.repmat(first, 1, length) + ca.horzcat(ca.MX(first.shape[0], 1), ca.diag(scaled.scales.z) @ moves[0])
        u = ca.repmat(ca.DM(scaled.usual_input), 1, length) + ca.diag(self._input_scale) @ moves[1]
        following, signals = runs.step.open.map(length)(z, case.w.T, u, self._coefficients)
        running, last = runs.residuals.map(length)(signals, following[: self._size, :], self._design)
        # The last input moves nothing, so it is tied to the one before.
        self._defects += [
            ca.vec(ca.diag(1 / scaled.scales.z) @ (following[:, :-1] - z[:, 1:])),
            moves[1][:, -1] - moves[1][:, -2],
        ]
        self._cost += weight * (ca.sumsqr(running[:, :-1]) + ca.sumsqr(last[:, -1]))
        bounds, *ends = self._limits(self._design)
        excess = ca.sparsify(ca.DM(runs.H)) @ signals - ca.repmat(bounds, 1, length)
        excess = ca.diag(1 / scaled.limit_scales[: len(runs.H)]) @ excess
        self._excess.append(ca.vec(excess)[np.flatnonzero(runs.binding(case.steps)).tolist(), 0])
        for sign, end, clipped in zip((-1, 1), ends, self._clipped, strict=True):
            self._excess += [sign * (u[i, :-1].T - end[i]) / self._input_scale[i] for i in np.flatnonzero(clipped)]
        self._variables += map(ca.vec, moves)
        self._guess += [np.zeros(move.numel()) for move in moves]
        self._paths += [z, u]

    def solve(self, options: dict[str, object]) -> tuple[Trial, list[tuple[Array, Array]]]:
        loop, x = self._runs.loop, ca.vertcat(*self._variables)
        defects, excess, guess = ca.vertcat(*self._defects), ca.vertcat(*self._excess), np.concatenate(self._guess)
        read = ca.Function("read", [x], [self._design, self._cost, defects, excess, *self._paths])
        scale = abs(float(read(guess)[1]))
        program = {"x": x, "f": self._cost / (scale if 0 < scale < np.inf else 1.0), "g": ca.vertcat(defects, excess)}
        quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        solver = ca.nlpsol("simultaneous", "ipopt", program, {**quiet, "ipopt": options})
        unbounded = np.arange(len(guess)) >= len(self._guess[0])
        equal = np.arange(program["g"].shape[0]) < defects.shape[0]
        result = solver(
            x0=guess,
            lbx=np.where(unbounded, -np.inf, 0.0),
            ubx=np.where(unbounded, np.inf, 1.0),
            lbg=np.where(equal, 0.0, -np.inf),
            ubg=np.where(equal, 0.0, -MARGIN),
        )
        design, cost, defect, over, *paths = (part.full() for part in read(result["x"]))
        worst = max(over.max(initial=-np.inf), np.abs(defect).max() - _DEFECT)
        design = np.clip(design.ravel(), loop.design.lower, loop.design.upper)
        trial = Trial(design, cost.item(), worst, solver.stats()["success"])
        return trial, [(z.T, u.T) for z, u in zip(paths[::2], paths[1::2], strict=True)]

    def _plant_variables(self) -> Mask:
        """Those that the open loop or a limit depends on."""
        runs, loop = self._runs, self._runs.loop
        design = ca.MX.sym("design", loop.design.size)
        z, w, u = (ca.MX.sym("argument", part.shape[0]) for part in (loop.z, loop.w, loop.u))
        following, signals = runs.step.open(z, w, u, runs.step.prepare(design, loop.uncertain.middle))
        everything = ca.vertcat(following, signals, *self._limits(design))
        used = ca.Function("open", [design, z, w, u], [everything]).jac_sparsity(0, 0).get_col()
        return np.isin(np.arange(loop.design.size), used)
