"""One search: what a strategy drives, and what keeps the best certified design."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casccd.arrays import Array, Mask
from casccd.certify.certificate import Certificate
from casccd.certify.conclusion import meets
from casccd.certify.verification import certify
from casccd.optimize.descent import Descent
from casccd.optimize.monitor import Monitor, Stopped
from casccd.optimize.setting import Setting
from casccd.optimize.stages import BIASES, Stages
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

    def __init__(self, setting: Setting, monitor: Monitor) -> None:
        self.setting, self.monitor = setting, monitor
        self.problem, self.checker, self.scales = setting.problem, setting.checker, setting.scales
        self.best: Candidate | None = None
        self.last_tube: SmoothTube | None = None

    def descend(
        self,
        tube: SmoothTube,
        start: Array | Descent,
        *,
        biases: Sequence[float] = BIASES,
        tightening: Array | None = None,
        relaxed: Mask | None = None,
    ) -> Descent:
        """Run IPOPT's stages. From a `Descent` on the same tube, it goes on with that one's rows and multipliers.

        `tightening` is the share of each limit to leave free, numbered as in `DesignTerms`. Raises `Stopped`, after
        offering the best iterates, if time is up.
        """
        self.last_tube = tube
        if isinstance(start, Descent) and isinstance(start.state, Stages) and start.state.rowed.tube is tube:
            stages = start.state
        else:
            setting = self.setting if relaxed is None else self.setting.without_implied_bounds()
            stages = Stages(setting, tube, start.design if isinstance(start, Descent) else start, self.monitor, relaxed)
        try:
            return stages.run(biases, np.zeros(len(self.setting.limit_scales)) if tightening is None else tightening)
        except Stopped:
            designs = [stages.rowed.setting.space.design(x) for x in stages.visited[-_RECENT:]]
            values = [stages.rowed.values(design, 0.0) for design in designs]
            self.salvage(designs, [(cost, excess.max(initial=-1.0)) for cost, excess in values])
            raise

    def salvage(self, designs: Sequence[Array], merits: Sequence[tuple[float, float]]) -> None:
        """Offer the most promising of these designs, given the cost and the worst excess of each."""
        costs, excesses = np.nan_to_num(np.array(merits), nan=np.inf).T
        for i in np.lexsort((costs, np.maximum(excesses, 0)))[:_SALVAGED]:
            if self.offer(designs[i]).met:
                break

    def offer(self, design: Array | Descent) -> Candidate:
        """Have the checker judge a design, and keep it if it is the best so far. A `Descent` brings its prices."""
        multipliers = design.multipliers if isinstance(design, Descent) else None
        values = design.design if isinstance(design, Descent) else design
        certificate = certify(self.checker, values)
        candidate = Candidate(
            values, certificate, meets(self.problem, certificate), self._excess(certificate), multipliers
        )
        if self.best is None or candidate.rank < self.best.rank:
            self.best = candidate
        return candidate

    def _excess(self, certificate: Certificate) -> Array:
        faces, scales = self.setting.loop.faces, self.setting.limit_scales
        if not np.isfinite(certificate.cost) and not certificate.margins:
            return np.full(len(scales), np.inf)
        excess = np.append([-room.margin for room in self.setting.margins(certificate)], -np.inf) / scales
        if self.problem.invariance != "return":
            excess[: len(faces)][faces.returning] = -np.inf
        return excess
