"""One search: what a strategy drives, and what keeps the best certified design."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casccd.arrays import Array, Mask
from casccd.certify.conclusion import meets
from casccd.certify.verification import certify
from casccd.optimize.monitor import Monitor, Stopped
from casccd.optimize.nlp.result import NlpResult
from casccd.optimize.nlp.stages import BIASES, Stages
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.results.certificate import Certificate
from casccd.symbolic.tube import SmoothTube

# When stopped: how many of the latest iterates are looked at, and how many of the best are given to the checker.
_RECENT, _SALVAGED = 100, 2


@dataclass(frozen=True, eq=False)
class Candidate:
    """A checked design. `excess` is how far it is over each limit, as a share of that limit's scale."""

    design: Array
    certificate: Certificate
    met: bool
    excess: Array
    multipliers: Array | None = None

    @property
    def rank(self) -> tuple[bool, float]:
        """Designs that meet the problem come first, by cost; then the others, by their worst excess."""
        return not self.met, self.certificate.cost if self.met else float(self.excess.max())


class Search:
    """`best` is the cheapest candidate that meets the problem, or else the closest."""

    def __init__(self, scaled: ScaledLoop, monitor: Monitor) -> None:
        self.scaled, self.monitor = scaled, monitor
        self.loop, self.checker, self.scales = scaled.loop, scaled.checker, scaled.scales
        self.best: Candidate | None = None
        self.last_tube: SmoothTube | None = None

    def descend(
        self,
        tube: SmoothTube,
        start: Array | NlpResult,
        *,
        biases: Sequence[float] = BIASES,
        tightening: Array | None = None,
        relaxed: Mask | None = None,
    ) -> NlpResult:
        """Run IPOPT's stages. From a `NlpResult` on the same tube, it goes on with that one's rows and multipliers.

        `tightening` is the share of each limit to leave free, numbered as in `DesignTerms`. Raises `Stopped`, after
        offering the best iterates, if time is up.
        """
        self.last_tube = tube
        if isinstance(start, NlpResult) and isinstance(start.state, Stages) and start.state.rowed.tube is tube:
            stages = start.state
        else:
            scaled = self.scaled if relaxed is None else self.scaled.without_implied_bounds()
            stages = Stages(
                scaled, tube, start.design if isinstance(start, NlpResult) else start, self.monitor, relaxed
            )
        try:
            return stages.run(biases, np.zeros(len(self.scaled.limit_scales)) if tightening is None else tightening)
        except Stopped:
            designs = [stages.rowed.scaled.space.design(x) for x in stages.visited[-_RECENT:]]
            values = [stages.rowed.values(design, 0.0) for design in designs]
            self.salvage(designs, [(cost, excess.max(initial=-1.0)) for cost, excess in values])
            raise

    def salvage(self, designs: Sequence[Array], merits: Sequence[tuple[float, float]]) -> None:
        """Offer the most promising of these designs, given the cost and the worst excess of each."""
        costs, excesses = np.nan_to_num(np.array(merits), nan=np.inf).T
        for i in np.lexsort((costs, np.maximum(excesses, 0)))[:_SALVAGED]:
            if self.offer(designs[i]).met:
                break

    def offer(self, design: Array | NlpResult) -> Candidate:
        """Have the checker judge a design, and keep it if it is the best so far. A `NlpResult` brings its prices."""
        multipliers = design.multipliers if isinstance(design, NlpResult) else None
        values = design.design if isinstance(design, NlpResult) else design
        certificate = certify(self.checker, values)
        candidate = Candidate(
            values, certificate, meets(self.loop, certificate), self._excess(certificate), multipliers
        )
        if self.best is None or candidate.rank < self.best.rank:
            self.best = candidate
        return candidate

    def _excess(self, certificate: Certificate) -> Array:
        faces, scales = self.scaled.loop.faces, self.scaled.limit_scales
        if not np.isfinite(certificate.cost) and not certificate.margins:
            return np.full(len(scales), np.inf)
        excess = np.append([-room.margin for room in self.scaled.margins(certificate)], -np.inf) / scales
        if self.loop.invariance != "return":
            excess[: len(faces)][faces.returning] = -np.inf
        return excess
