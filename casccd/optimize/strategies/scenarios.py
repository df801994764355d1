"""The search of a loop that switches: steps against the worst runs so far, and proofs that find the ones it missed."""

import dataclasses
from contextlib import suppress

import numpy as np

from casccd.arrays import Array
from casccd.certify.piecewise.checker import has_relaxed_tail
from casccd.loop.instance import Undecidable
from casccd.optimize.incumbent import Candidate, Search
from casccd.optimize.nlp.result import NlpResult
from casccd.optimize.nlp.rows import ScaledRows
from casccd.optimize.nlp.stages import BIASES
from casccd.optimize.oracles.charted_cases import Charts
from casccd.optimize.oracles.piecewise import PiecewiseOracle
from casccd.optimize.strategies.relaxed import search_relaxed
from casccd.optimize.strategies.rounds import first_lookahead
from casccd.runs.cases import WorstCase
from casccd.symbolic.nonlinear.plan import Plan
from casccd.symbolic.nonlinear.trajectories import Sweeps, Trajectories
from casccd.symbolic.piecewise.tube import Scenarios, ScenarioTube

# Proofs take most of the time: this many at the most, and this many that succeed.
_PROOFS = 6
_SUCCESSES = 2
# A proof that finds a cost this much above the search's has found runs that are worth another walk.
_SURPRISE = 1.5e-4
# A design that is over a limit by less than this share is worth another walk, even if the last one ended there.
_NEARLY = 0.01
# Steps of a walk, of one that scouts, and of one that looks whether saturation pays. It does from this share on.
_STEPS = 60
_SCOUTING_STEPS = 8
_TRIAL_STEPS = 3
_PAYS = 2e-3
_MOST_LOOKAHEAD = 640
# Runs that are followed exactly on the way to the limits. Each adds about a millisecond to an iteration.
_EXACT_RUNS = 8
# The factor on the gains from which a second descent sets out. Much more, and the loop chatters between its limits.
_STRONGER = 1.5
# A move of one size in one variable costs half this share of the cost, at first. Then it follows how well steps go.
_FIRST_STIFFNESS = 0.3
_SOFTEST = 1e-3
_STIFFEST = 3e2
# The smoothing of a step. A walk ends when a step promises less than this share of it, times the cost.
_COARSE = 3e-3
_FINE = 1e-4
_WORTHWHILE = 0.2


def search_piecewise(search: Search, start: Array) -> None:
    if has_relaxed_tail(search.loop):
        search_relaxed(search, start)
    if search.best is not None and search.found:
        start = search.best.design
        if not _saturation_pays(search, search.best):
            return
    walk = _Walk(search, start, first_lookahead(search.loop))
    if not walk.learn(start):
        search.offer(start)
        return
    if has_relaxed_tail(search.loop) and not search.found:
        walk.approach()
    walk.scout()
    _settle_and_prove(search, walk)


def _saturation_pays(search: Search, best: Candidate) -> bool:
    """Whether a few steps from the best design so far gain anything, with the limits held within the horizon only."""
    walk = _Walk(search, best.design, search.loop.span)
    cost = best.certificate.cost
    return walk.learn(best.design) and walk.settle(fine=False, most=_TRIAL_STEPS).cost < cost - _PAYS * abs(cost)


def _settle_and_prove(search: Search, walk: "_Walk") -> None:
    successes = 0
    proved = None
    for _ in range(_PROOFS):
        descent = walk.settle()
        if descent.design is proved:
            return
        proved = descent.design
        candidate = search.offer(descent)
        missed = walk.learn(proved)
        if candidate.met:
            successes += 1
            surprise = candidate.certificate.cost - descent.cost
            if successes == _SUCCESSES or surprise <= _SURPRISE * abs(descent.cost):
                return
        elif not (descent.feasible or candidate.excess.max() < _NEARLY) or not walk.mend(candidate, missed):
            return


class _Walk:
    """A proximal descent. IPOPT proposes each step on the runs' tangents, and the adversary says what it gained."""

    def __init__(self, search: Search, start: Array, steps: int) -> None:
        self._search = search
        self._scaled = search.scaled
        self.design: Array = start
        self._scenarios = Scenarios(search.loop, search.scales)
        self._cases: list[WorstCase] = []
        self.steps = steps
        self.tightening: Array = np.zeros(len(search.scaled.limit_scales))
        self._penalty = 0.0

    def learn(self, design: Array) -> bool:
        """Take in the worst runs at a design, and say whether any was missing."""
        oracle = self._scaled.oracle
        assert isinstance(oracle, PiecewiseOracle)
        with suppress(Undecidable):
            more = oracle.worst_cases(design, self._cases, self.steps)
            if more is not None:
                self._cases = more
                return True
        return False

    def approach(self) -> None:
        """From a design that breaks a limit, descend on a few runs themselves, and move there if that breaks it less.

        Late steps of a run swing with the design, so their tangents hold for too short a way to find a narrow band.
        """
        excess = self._merit_at(self.design)[1]
        if not excess > 0:
            return
        search = self._search
        runs = Charts(search.loop).runs(search.checker.instance(self.design), self._cases[:_EXACT_RUNS], self.steps)
        sweeps = Sweeps(Plan(search.loop, search.scales, self.steps, self.design))
        cases = map(WorstCase, runs.parameters, runs.z0[:, : search.loop.x.shape[0]], runs.w)
        tube = Trajectories(sweeps, [sweeps.scenario(case, self.design) for case in cases])
        end = search.descend(tube, self.design, biases=BIASES[:2]).design
        if self._trial(end)[1] < excess:
            self.design = end

    def scout(self) -> None:
        """Settle roughly, then again from stronger gains, and go on from the better end.

        A start hardly saturates. The optimum that is nearest to it is seldom the one that makes the most of the clip.
        """
        gains = self._scaled.gains.variables & self._scaled.space.free
        if self._scaled.loop.law.clip is None or not gains.any():
            return
        first = self.settle(fine=False).design
        stronger = np.clip(np.where(gains, _STRONGER * first, first), *self._scaled.space.bounds)
        if np.isfinite(self._trial(stronger)).all():
            penalty = self._penalty
            self.design = stronger
            ends = [first, self.settle(fine=False, most=_SCOUTING_STEPS).design]
            self.design = min(ends, key=lambda end: self._trial(end) @ [1.0, penalty])
            self._penalty = penalty

    def mend(self, candidate: Candidate, missed: bool) -> bool:
        """Prepare another walk after a failed proof, or say that nothing would be different."""
        by_tail = self.steps > self._search.loop.horizon
        run = candidate.certificate.counterexample
        excess = candidate.excess.max()
        if by_tail and run is not None and self.steps + 1 < len(run.states) <= _MOST_LOOKAHEAD:
            self.steps = min(max(2 * self.steps, len(run.states)), _MOST_LOOKAHEAD)
            self.learn(self.design)
            return True
        # Runs that were missed by little will be missed again, so the limit is tightened as well.
        if 0 < excess < (_NEARLY if missed else 1):
            self.tightening = self.tightening + np.where(candidate.excess > 0, 1.2 * candidate.excess + 1e-5, 0.0)
            return True
        return missed and excess > 0

    def settle(self, *, fine: bool = True, most: int = _STEPS) -> NlpResult:
        """Step until no step promises a gain."""
        stiffness = _FIRST_STIFFNESS
        failed = False
        for _ in range(most):
            tube = ScenarioTube(self._scenarios, self.steps, self._cases, self.design)
            here = self._merit(tube, self.design)
            size = float(np.nan_to_num(abs(here[0]), posinf=0)) or self._scaled.typical_cost
            # Far from the limits the penalty dwarfs the cost, and a spring sized by the cost holds nothing back.
            merit = size + np.nan_to_num(self._penalty * here[1], posinf=0)
            tube.stiffness = stiffness * merit * self._per_size() ** 2
            biases = (_COARSE, _FINE) if fine else (_COARSE,)
            step = self._search.descend(tube, self.design, biases=biases, tightening=self.tightening)
            self._penalty = max(self._penalty / 2, 2 * step.multipliers @ self._scaled.limit_scales)
            promised = (here - self._merit(tube, step.design)) @ [1.0, self._penalty]
            mending = here[1] > 0 and step.feasible
            if not promised > _WORTHWHILE * biases[-1] * size and not (mending and fine):
                # In a flat valley it may be the spring that leaves nothing to promise.
                if failed or stiffness <= 10 * _SOFTEST:
                    break
                stiffness /= 10
                continue
            there = self._trial(step.design)
            # The runs just found may be worse at the anchor too, and the two designs must meet the same runs.
            here = self._merit_at(self.design)
            gained = (here - there) @ [1.0, self._penalty]
            if gained > 0.05 * abs(promised) or (mending and there[1] == 0 and gained > -_FINE * size):
                self.design = step.design
                here = there
            change = _stiffening(gained, abs(promised))
            failed |= change > 1
            stiffness = max(stiffness * change, _SOFTEST)
            if stiffness > _STIFFEST:
                break
        return dataclasses.replace(step, design=self.design, cost=here[0], feasible=bool(here[1] == 0))

    def _trial(self, design: Array) -> Array:
        try:
            self._scaled.oracle.measure(design, self._search.loop.horizon, self._cases[:1])
        except Undecidable:
            return np.full(2, np.inf)
        self.learn(design)
        return self._merit_at(design)

    def _merit_at(self, design: Array) -> Array:
        return self._merit(ScenarioTube(self._scenarios, self.steps, self._cases, design), design)

    def _merit(self, tube: ScenarioTube, design: Array) -> Array:
        """The cost, and the largest excess over a tightened limit."""
        rows = ScaledRows(self._scaled, tube)
        cost, excess = rows.values(design, 0.0)
        return np.array([cost - tube.spring(design), (excess + self.tightening[rows.limit]).max(initial=0.0)])

    def _per_size(self) -> Array:
        """One over each variable's size. A gain that saturates the input may be many times its natural size."""
        space = self._scaled.space
        inverse = np.zeros(len(self.design))
        grown = (np.abs(self.design) * self._scaled.gains.variables)[space.free]
        inverse[space.free] = 1 / np.maximum(space.derivatives(self.design)[0], grown)
        return inverse


def _stiffening(gained: float, promised: float) -> float:
    """The factor on the stiffness after a step, as for a trust region."""
    if gained > 0.6 * promised:
        return 0.4
    return 1.0 if gained > 0.2 * promised else 3.0
