"""The search of a loop that switches: steps against the worst runs so far, and proofs that find the ones it missed."""

import dataclasses
from contextlib import suppress

import numpy as np

from casccd.arrays import Array
from casccd.certify.instance import Undecidable
from casccd.certify.piecewise.checker import PiecewiseChecker
from casccd.modeling.kind import MAX_PIECEWISE_STEPS
from casccd.modeling.worst_case import WorstCase
from casccd.optimize.descent import Descent
from casccd.optimize.program import Rowed
from casccd.optimize.search import Search
from casccd.optimize.strategies.rounds import first_lookahead, tightened
from casccd.symbolic.piecewise.tube import Scenarios, ScenarioTube

# Proofs take most of the time: this many at the most, and this many that succeed.
_PROOFS, _SUCCESSES = 8, 3
# A proof that finds a cost this much above the search's has found runs that are worth another walk.
_SURPRISE = 3e-4
_STEPS = 80
# A move of one size in one variable costs half this share of the cost, at first. Then it follows how well steps go.
_FIRST_STIFFNESS, _SOFTEST, _STIFFEST = 0.3, 1e-3, 1e4
# The smoothing of each step. It falls to the next when steps promise less than this share of it.
_BIASES, _WORTHWHILE = (3e-3, 5e-4, 1e-4), 0.3


def search_piecewise(search: Search, start: Array) -> None:
    walk, successes = _Walk(search, start), 0
    if not walk.learn(start):
        search.offer(start)
        return
    proved = None
    for _ in range(_PROOFS):
        descent = walk.settle()
        if descent.design is proved:
            return
        proved, candidate = descent.design, search.offer(descent)
        successes, missed = successes + candidate.met, walk.learn(proved)
        if candidate.met:
            if successes == _SUCCESSES or candidate.certificate.cost - descent.cost <= _SURPRISE * abs(descent.cost):
                return
        elif not descent.feasible:
            return
        elif missed and candidate.certificate.counterexample is not None:
            walk.look_to(len(candidate.certificate.counterexample.states))
        elif 0 < candidate.excess.max() < 1:
            walk.look_to(
                max(room.step or 0 for room in candidate.certificate.margins + candidate.certificate.return_margins)
            )
            walk.tightening = tightened(walk.tightening, candidate, descent)
        elif walk.steps > search.problem._steps:
            walk.look_to(2 * walk.steps)
        else:
            return


class _Walk:
    """A proximal descent. IPOPT proposes each step on the runs' tangents, and the adversary says what it gained."""

    def __init__(self, search: Search, start: Array) -> None:
        self._search, self._setting, self._design = search, search.setting, start
        self._scenarios, self._cases = Scenarios(search.problem, search.scales), list[WorstCase]()
        self.steps = min(first_lookahead(search.problem), MAX_PIECEWISE_STEPS)
        self.tightening = np.zeros(len(search.setting.limit_scales))
        self._level, self._penalty = 0, 0.0

    def learn(self, design: Array) -> bool:
        """Take in the worst runs at a design, and say whether any was missing."""
        checker = self._search.checker
        assert isinstance(checker, PiecewiseChecker)
        with suppress(Undecidable):
            if (more := checker.worst_cases(design, self._cases, self.steps)) is not None:
                self._cases = more
                return True
        return False

    def look_to(self, step: int) -> None:
        """Hold the limits up to this step too, where the proof is by the tail."""
        if self._search.problem._steps < self.steps < step:
            self.steps = min(max(step, 2 * self.steps), MAX_PIECEWISE_STEPS)
            self.learn(self._design)

    def settle(self) -> Descent:
        """Step until no step promises a gain."""
        stiffness, self._level = _FIRST_STIFFNESS, min(self._level, len(_BIASES) - 2)
        for _ in range(_STEPS):
            tube = ScenarioTube(self._scenarios, self.steps, self._cases, self._design)
            here = self._merit(tube, self._design)
            size = float(np.nan_to_num(abs(here[0]), posinf=0)) or self._setting.typical_cost
            tube.stiffness = stiffness * size * self._per_size() ** 2
            biases = sorted({_BIASES[0], _BIASES[self._level]}, reverse=True)
            step = self._search.descend(tube, self._design, biases=biases, tightening=self.tightening)
            self._penalty = max(self._penalty / 2, 2 * step.multipliers @ self._setting.limit_scales)
            promised = (here - self._merit(tube, step.design)) @ [1.0, self._penalty]
            mending = here[1] > 0 and step.feasible
            if not promised > _WORTHWHILE * biases[-1] * size:
                if self._level < len(_BIASES) - 1:
                    self._level += 1
                    continue
                if not mending:
                    break
            there = self._trial(step.design)
            gained = (here - there) @ [1.0, self._penalty]
            if gained > 0.05 * abs(promised) or (mending and there[1] == 0 and gained > -_BIASES[-1] * size):
                self._design, here = step.design, there
            change = 0.4 if gained > 0.6 * abs(promised) else 1.0 if gained > 0.2 * abs(promised) else 3.0
            if (stiffness := max(stiffness * change, _SOFTEST)) > _STIFFEST:
                break
        return dataclasses.replace(step, design=self._design, cost=here[0], feasible=bool(here[1] == 0))

    def _trial(self, design: Array) -> Array:
        try:
            self._search.checker.measure(design, self._search.problem._steps, self._cases[:1])
        except Undecidable:
            return np.full(2, np.inf)
        self.learn(design)
        return self._merit(ScenarioTube(self._scenarios, self.steps, self._cases, design), design)

    def _merit(self, tube: ScenarioTube, design: Array) -> Array:
        """The cost, and the largest excess over a tightened limit."""
        rowed = Rowed(self._setting, tube)
        cost, excess = rowed.values(design, 0.0)
        return np.array([cost - tube.spring(design), (excess + self.tightening[rowed.limit]).max(initial=0.0)])

    def _per_size(self) -> Array:
        """One over each variable's size. A gain that saturates the input may be many times its natural size."""
        space, inverse = self._setting.space, np.zeros(len(self._design))
        grown = (np.abs(self._design) * self._setting.gains.variables)[space.free]
        inverse[space.free] = 1 / np.maximum(space.derivatives(self._design)[0], grown)
        return inverse
