"""Branch and bound over the catalogues.

A selection's relaxation costs no more than any combination in it, so one that is dearer than the runners-up is passed
over. Each search is local, which makes that a guide and no proof. Only single combinations are ever reported, each with
the checker's certificate on the user's own problem.
"""

import dataclasses
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from casccd.arrays import Array
from casccd.certify.checkers import checker_for
from casccd.certify.conclusion import certify, meets
from casccd.errors import ModelError
from casccd.optimize.catalogues.selection import Selection
from casccd.optimize.incumbent import Candidate
from casccd.optimize.monitor import Monitor
from casccd.optimize.starts.local_search import SearchJob, SearchResult
from casccd.optimize.starts.multistart import SAME_COST, run_starts
from casccd.problem import loop_of
from casccd.results.solution import RunnerUp

_RUNNERS_UP = 3
# So few combinations are all tried. Relaxations would save nothing.
_FEW = 8
# A relaxation that misses a limit by less than this share may yet hold a combination that lies right on it.
_NEAR_MISS = 1e-3


@dataclass(frozen=True, eq=False)
class _Branch:
    """A selection that waits for its search, with the cost and the design of the relaxation that it was cut from.

    If it has `kept` that design, a search of its own relaxation would only find it again.
    """

    selection: Selection
    bound: float
    design: Array
    kept: bool = False


class Branching:
    """The search of one job whose problem has catalogues. `run` takes the place of `run_starts`."""

    def __init__(self, job: SearchJob, starts: int, monitor: Monitor, executor: Executor | None) -> None:
        self._job = job
        self._starts = starts
        self._monitor = monitor
        self._executor = executor
        self._loop = loop_of(job.problem)
        self._checker = checker_for(self._loop)
        self._whole = Selection.whole(job.problem)
        self._tried: dict[bytes, list[SearchResult]] = {}
        self._refusal: ModelError | None = None
        self._relaxed_cost: float | None = None
        self.searches = 0

    def run(self) -> list[SearchResult]:
        """The result of each start for the best combination, or else for the closest."""
        start = self._job.start
        if start is not None:
            self._try(self._whole.only(start), start)
        finished = self._explore(start)
        if finished and self._job.last_resort and self._ranked and not self._certified:
            closest = _best(self._ranked[0]).design
            results = self._try(self._whole.only(closest), None, last_resort=True)
            if not self._certified:
                return results or self._ranked[0]
            finished = self._explore(self._certified[0].design)
        if not self._ranked:
            raise ModelError(f"No combination of choices and parts could be searched. {self._refusal}")
        return [dataclasses.replace(result, stopped=result.stopped or not finished) for result in self._ranked[0]]

    @property
    def runners_up(self) -> tuple[RunnerUp, ...]:
        variables = self._loop.design
        listed = [variable.name for variable in variables if variable.catalogue]
        found = self._certified[: 1 + _RUNNERS_UP]
        designs = [variables.unpack(candidate.design) for candidate in found]
        return tuple(
            RunnerUp(candidate.certificate.cost, design, tuple(n for n in listed if design[n] != designs[0][n]))
            for candidate, design in zip(found[1:], designs[1:], strict=True)
        )

    @property
    def stats(self) -> dict[str, Any]:
        stats: dict[str, Any] = {"combinations": self._whole.size, "searches": self.searches}
        if self._relaxed_cost is not None:
            # The relaxation holds every combination, and its local search may have missed a cheaper one.
            stats["relaxed_cost"] = min([self._relaxed_cost, *(each.certificate.cost for each in self._certified)])
        return stats

    @property
    def _ranked(self) -> list[list[SearchResult]]:
        return sorted(filter(None, self._tried.values()), key=lambda results: _best(results).rank)

    @property
    def _certified(self) -> list[Candidate]:
        """The best design of each combination that has one, the cheapest first."""
        return [candidate for candidate in map(_best, self._ranked) if candidate.met]

    def _explore(self, start: Array | None) -> bool:
        """Search until no selection promises a place among the best. False if the search was stopped before that."""
        if self._whole.size <= _FEW:
            self._try_each()
            return not self._monitor.expired
        waiting = self._first_branches(start)
        while not self._monitor.expired:
            cutoff = self._cutoff()
            waiting = [branch for branch in waiting if branch.bound < cutoff]
            if not waiting:
                return True
            branch = _most_promising(waiting)
            waiting.remove(branch)
            waiting += self._expand(branch)
        return False

    def _try_each(self) -> None:
        """Search every combination from its own start, and each that fails again from the best design of the others."""
        for single in self._whole.each():
            if not (self._ranked and self._monitor.expired):
                self._try(single, None)
        for single in self._whole.each():
            results = self._tried.get(self._key(single))
            if results and not _best(results).met and self._certified and self._may_retry(single):
                again = self._run_starts(single, single.snapped(self._certified[0].design))
                self._tried[self._key(single)] = _better(results, list(map(self._confirmed, again)))

    def _first_branches(self, start: Array | None) -> list[_Branch]:
        """Search the whole relaxation, and the combination nearest to it: a stopped search needs one to report."""
        whole = self._whole
        root = _best(self._search(whole, start, last_resort=self._job.last_resort))
        self._try(whole.nearest(root.design), root.design)
        if self._certified and not (root.met or self._monitor.expired):  # So the relaxation does have a design.
            root = _best(self._search(whole, self._certified[0].design))
        self._relaxed_cost = root.certificate.cost if root.met and not self._monitor.expired else None
        return _branches(whole, root)

    def _cutoff(self) -> float:
        """The cost below which a combination would be among the best."""
        costs = [candidate.certificate.cost for candidate in self._certified[_RUNNERS_UP:]]
        return costs[0] - SAME_COST * abs(costs[0]) if costs else np.inf

    def _expand(self, branch: _Branch) -> list[_Branch]:
        selection = branch.selection
        if selection.size == 1:
            self._try(selection, branch.design)
            return []
        if branch.kept:
            return _halves(selection, branch.bound, branch.design)
        try:
            return _branches(selection, _best(self._search(selection, branch.design)))
        except ModelError:  # The model may be undefined between rows, and not at them.
            return [dataclasses.replace(branch, selection=half) for half in selection.split(branch.design)]

    def _try(self, single: Selection, start: Array | None, *, last_resort: bool = False) -> list[SearchResult]:
        """Search one combination, unless that was done. It has no results if the model is undefined there."""
        key = self._key(single)
        if last_resort or key not in self._tried:
            try:
                self._tried[key] = list(map(self._confirmed, self._search(single, start, last_resort=last_resort)))
            except ModelError as error:
                self._refusal = error
                return self._tried.setdefault(key, [])
        return self._tried[key]

    def _key(self, single: Selection) -> bytes:
        return single.snapped(self._loop.design.lower).tobytes()

    def _may_retry(self, selection: Selection) -> bool:
        """Whether there is time for another start, and any variable that it could move."""
        return not (self._monitor.expired or (selection.size == 1 and self._loop.design.listed.all()))

    def _search(self, selection: Selection, start: Array | None, *, last_resort: bool = False) -> list[SearchResult]:
        """Search from `start`. Failure rules out the whole selection, so a second search must fail too."""
        first = None if start is None else selection.snapped(start)
        results = self._run_starts(selection, first, last_resort=last_resort)
        if _best(results).met or last_resort or not self._may_retry(selection):
            return results
        known = next((each.design for each in self._certified if selection.holds(each.design)), None)
        if first is None and known is None:
            return results
        return _better(results, self._run_starts(selection, known))

    def _run_starts(
        self, selection: Selection, start: Array | None, *, last_resort: bool = False
    ) -> list[SearchResult]:
        problem = selection.relaxed()
        variables = loop_of(problem).design
        start = None if start is None else np.clip(start, variables.lower, variables.upper)
        self.searches += 1
        job = dataclasses.replace(self._job, problem=problem, start=start, last_resort=last_resort)
        return run_starts(job, self._starts, self._monitor, self._executor)

    def _confirmed(self, result: SearchResult) -> SearchResult:
        """The result with the certificate that `verify` gives its design."""
        certificate = certify(self._checker, result.candidate.design)
        candidate = dataclasses.replace(result.candidate, certificate=certificate, met=meets(self._loop, certificate))
        return dataclasses.replace(result, candidate=candidate)


def _best(results: list[SearchResult]) -> Candidate:
    return min((result.candidate for result in results), key=lambda candidate: candidate.rank)


def _better(first: list[SearchResult], second: list[SearchResult]) -> list[SearchResult]:
    return min(first, second, key=lambda results: _best(results).rank)


def _branches(selection: Selection, relaxed: Candidate) -> list[_Branch]:
    """The two halves of a selection, or none if its relaxation has no design."""
    if not (relaxed.met or 0 < relaxed.excess.max() < _NEAR_MISS):
        return []
    return _halves(selection, relaxed.certificate.cost, relaxed.design)


def _halves(selection: Selection, cost: float, design: Array) -> list[_Branch]:
    return [_Branch(half, cost, design, half.keeps(design, selection)) for half in selection.split(design)]


def _most_promising(waiting: list[_Branch]) -> _Branch:
    """The cheapest. Of equals it is the smallest, or else parts that hardly matter would all be visited."""
    least = min(branch.bound for branch in waiting)
    equals = [branch for branch in waiting if branch.bound <= least + SAME_COST * abs(least)]
    return min(equals, key=lambda branch: branch.selection.size)
