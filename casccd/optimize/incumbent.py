"""The state of one local search: it runs IPOPT for a strategy, has designs checked, and keeps the best."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from casccd.arrays import Array, Mask
from casccd.certify.conclusion import certify, meets
from casccd.optimize.monitor import Monitor, Stopped
from casccd.optimize.nlp.result import NlpResult, best_first
from casccd.optimize.nlp.stages import BIASES, Stages
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.results.certificate import Certificate
from casccd.symbolic.tube import SmoothTube

# When a search is stopped, this many of its latest iterates are ranked, and this many of the best are checked.
_RECENT_ITERATES = 100
_CHECKED_ITERATES = 2
# The share of the cost by which two ends of a search at one optimum may differ.
_HAIR = 1e-5
# A descent goes on this many times with more rows for a stability margin, each time through this many stages.
_EXCHANGES = 12
_AGAIN = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidate:
    """A design with the checker's certificate. `met` says that it is proved to meet the whole problem.

    `excess` is how far it is over each limit, as a share of that limit's scale. `multipliers` are the optimiser's, if
    the design is where one ended.
    """

    design: Array
    certificate: Certificate
    met: bool
    excess: Array
    multipliers: Array | None = None

    @property
    def rank(self) -> tuple[bool, float]:
        """Designs that meet the problem come first, by cost; then the others, by their worst excess."""
        if self.met:
            return False, self.certificate.cost
        return True, float(self.excess.max())


def _prices_apply(ended: Candidate, best: Candidate) -> bool:
    """A start that is already the optimum may beat where the optimiser ends by a hair, and has no multipliers."""
    same_cost = bool(np.isclose(ended.certificate.cost, best.certificate.cost, rtol=_HAIR, atol=0))
    return best.multipliers is None and ended.met and same_cost


class Search:
    """One local search, which a strategy drives by `descend` and `offer`.

    `best` is the incumbent: the cheapest candidate that meets the problem, or else the closest. `last_tube` is the
    tube that IPOPT last ran on, which the diagnosis uses again.
    """

    def __init__(self, scaled: ScaledLoop, monitor: Monitor) -> None:
        self.scaled = scaled
        self.monitor = monitor
        self.loop = scaled.loop
        self.checker = scaled.checker
        self.scales = scaled.scales
        self.best: Candidate | None = None
        self.last_tube: SmoothTube | None = None

    @property
    def found(self) -> bool:
        """Whether some design has been proved to meet the problem."""
        return self.best is not None and self.best.met

    @contextmanager
    def narrowed(self, lower: Array, upper: Array) -> Iterator["Search"]:
        """A new search within these bounds on the design. This one gets its best, even if it is stopped."""
        inner = Search(self.scaled.within(lower, upper), self.monitor)
        try:
            yield inner
        finally:
            self.keep_if_better(inner.best)
            self.last_tube = inner.last_tube or self.last_tube

    def descend(
        self,
        tube: SmoothTube,
        start: Array | NlpResult,
        *,
        biases: Sequence[float] = BIASES,
        tightening: Array | None = None,
        relaxed: Mask | None = None,
    ) -> NlpResult:
        """Run IPOPT on the tube, once for each smoothing in `biases`.

        From an `NlpResult` on the same tube, it goes on with that one's rows and multipliers. `tightening` is the
        share of each limit to leave free, numbered as in `DesignTerms`. With `relaxed`, a mask over the limits, it
        minimises their largest excess and not the cost. If time is up, it offers its best iterates and raises
        `Stopped`.
        """
        self.last_tube = tube
        if tightening is None:
            tightening = np.zeros(len(self.scaled.limit_scales))

        def run(origin: Array | NlpResult) -> NlpResult:
            stages = self._stages_from(origin, tube, relaxed)
            try:
                return stages.run(biases if origin is start else biases[-_AGAIN:], tightening)
            except Stopped:
                self.salvage(*stages.latest_iterates(_RECENT_ITERATES))
                raise

        return self.holding_margins(run, start)

    def holding_margins(self, run: Callable[[Array | NlpResult], NlpResult], start: Array | NlpResult) -> NlpResult:
        """Run an optimiser, and again from its end while the rows of a stability margin miss something there."""
        stability = self.scaled.stability
        if stability.rows is None or isinstance(start, NlpResult):
            stability.learn(start.design if isinstance(start, NlpResult) else start)
        result = run(start)
        for _ in range(_EXCHANGES):
            if not (result.feasible and stability.learn(result.design)):
                break
            result = run(result)
        return result

    def salvage(self, designs: Sequence[Array], merits: Sequence[tuple[float, float]]) -> None:
        """Offer the most promising of these designs, given the cost and the worst excess of each."""
        costs, excesses = np.nan_to_num(np.array(merits), nan=np.inf).T
        for i in best_first(costs, excesses)[:_CHECKED_ITERATES]:
            if self.offer(designs[i]).met:
                break

    def offer(self, design: Array | NlpResult) -> Candidate:
        """Have the checker judge a design, and keep it if it is the best so far. An `NlpResult` brings its prices."""
        multipliers = None
        if isinstance(design, NlpResult):
            multipliers = design.multipliers
            design = design.design
        certificate = certify(self.checker, design)
        candidate = Candidate(
            design=design,
            certificate=certificate,
            met=meets(self.loop, certificate),
            excess=self._excess(certificate),
            multipliers=multipliers,
        )
        self.keep_if_better(candidate)
        return candidate

    def keep_if_better(self, candidate: Candidate | None) -> None:
        """Make a design that is already checked the incumbent, if it beats the present one."""
        if candidate is not None and (self.best is None or candidate.rank < self.best.rank):
            self.best = candidate
        elif candidate is not None and self.best is not None and _prices_apply(candidate, self.best):
            self.best = replace(self.best, multipliers=candidate.multipliers)

    def _stages_from(self, start: Array | NlpResult, tube: SmoothTube, relaxed: Mask | None) -> Stages:
        """The stages that gave `start`, if they ran on this tube, and otherwise new ones."""
        if isinstance(start, NlpResult):
            if isinstance(start.state, Stages) and start.state.tube is tube and start.state.is_current:
                return start.state
            start = start.design
        scaled = self.scaled if relaxed is None else self.scaled.without_implied_bounds()
        return Stages(scaled, tube, start, monitor=self.monitor, relaxed=relaxed)

    def _excess(self, certificate: Certificate) -> Array:
        """How far the checker found the design over each limit, as a share of that limit's scale."""
        scales = self.scaled.limit_scales
        if not np.isfinite(certificate.cost) and not certificate.margins:
            return np.full(len(scales), np.inf)
        overshoots = [-margin.margin for margin in self.scaled.margins(certificate)]
        excess = np.append(overshoots, -np.inf) / scales  # A certificate has no margin for the stability row.
        if self.loop.invariance != "return":
            excess[np.flatnonzero(self.loop.faces.returning)] = -np.inf
        return excess
