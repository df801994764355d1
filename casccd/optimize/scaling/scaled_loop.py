"""Everything about a problem that its starts and both methods share."""

import copy

import numpy as np

from casccd.arrays import Array, distinct_rows
from casccd.certify.checkers import checker_for
from casccd.errors import ModelError
from casccd.loop.binding import binding_limits
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instance, Undecidable
from casccd.modeling.symbols import typical_values
from casccd.optimize.baseline.plain_tube import PlainTube, has_plain_tube
from casccd.optimize.scaling.design_terms import DesignTerms
from casccd.optimize.scaling.gains import Gains
from casccd.optimize.scaling.linear_model import LinearModels
from casccd.optimize.scaling.typical_sizes import choose_scales, usual_inputs
from casccd.optimize.scaling.variables import Space, middle
from casccd.results.certificate import Certificate
from casccd.results.margin import Margin


class ScaledLoop:
    """A problem with its checker, its scales and its space of variables.

    `limit_scales` and `twins` follow the numbering of `DesignTerms`. The two sides of one limit share a twin number.
    """

    def __init__(self, loop: Loop) -> None:
        self.loop, self.checker = loop, checker_for(loop)
        loop, variables = self.loop, self.loop.design
        lower, upper = variables.lower, variables.upper
        usual = self._instances([middle(lower, upper), *(typical_values(variables, seed) for seed in range(4))], 1)
        if not usual:
            raise ModelError(f"The model is undefined in the middle of the variables' bounds. {self._trouble}")
        self.sketcher = LinearModels(loop)
        self.usual_input, width = usual_inputs(loop, usual[0])
        self.scales = choose_scales(loop, usual[0], self.sketcher(usual[0], self.usual_input), width, loop.horizon)

        self.gains = Gains(loop, self.scales, usual[0])
        if loop.region._is_symbolic or not isinstance(loop.faces.bounds, np.ndarray):
            corners = np.random.default_rng(0).integers(2, size=(8, len(lower)))
            usual += self._instances([lower, upper, *np.where(corners, lower, upper)])
        implied = self.gains.implied_bounds(usual)
        implied[(lower >= implied) | (upper <= -implied)] = np.inf
        self.space = Space(np.maximum(lower, -implied), np.minimum(upper, implied), self.gains.natural_sizes)

        self.measure = PlainTube(loop, self.scales) if has_plain_tube(loop) else self.checker.measure
        self.terms = DesignTerms(loop)
        design = self.space.design(np.zeros(self.space.size))
        swing = np.abs(self.terms.jacobian(design)[:, self.space.free]) @ self.space.derivatives(design)[0]
        swing = np.nan_to_num(swing, posinf=0)
        self.typical_cost = self.scales.cost * loop.horizon * bool(loop.cost.rows.shape[0]) + swing[0] or 1.0
        others, bounds = swing[1 + len(loop.faces) : -1], np.abs(usual[0].constraint_bounds)
        others = np.where(bounds > 0, np.where(others > 0, np.minimum(others, bounds), bounds), others)
        self.limit_scales = np.concatenate([self.scales.faces, np.where(others > 0, others, 1.0), [1.0]])
        twins = 2 * distinct_rows(loop.faces.H)[1] + loop.faces.returning
        self.twins = np.append(twins, 2 * len(twins) + np.arange(len(others) + 1))

    def without_implied_bounds(self) -> "ScaledLoop":
        """The gains' tightened bounds rest on the input limits, so they go when limits may be broken."""
        wide = copy.copy(self)
        wide.space = Space(self.loop.design.lower, self.loop.design.upper, self.gains.natural_sizes)
        return wide

    def margins(self, certificate: Certificate) -> list[Margin]:
        """A certificate's margins in the numbering of `DesignTerms`."""
        limits = np.count_nonzero(~self.loop.faces.returning)
        return [*certificate.margins[:limits], *certificate.return_margins, *certificate.margins[limits:]]

    def _instances(self, designs: list[Array], most: int | None = None) -> list[Instance]:
        """Those of the designs at which the model is defined."""
        instances: list[Instance] = []
        for design in designs:
            try:
                instance = self.checker.instance(design)
                usual_inputs(self.loop, instance)
                instances.append(instance)
            except ModelError as error:
                self._trouble = str(error).removeprefix("At this design the model is undefined. ")
            if len(instances) == most:
                break
        return instances

    def merit(self, design: Array) -> tuple[float, float]:
        """The cost of a design's tube and its largest excess over a limit, as a share of that limit. No proof."""
        try:
            cost, values = self.measure(design, self.loop.horizon, ())
        except Undecidable:
            return np.inf, np.inf
        faces = self.loop.faces
        binding = binding_limits(self.loop, self.loop.horizon)
        binding[-1] |= faces.returning
        terms = self.terms.values(design)
        peaks = np.append(np.where(binding, values, -np.inf).max(axis=0), np.zeros(len(terms) - len(faces) - 1))
        excess = ((peaks + terms[1:]) / self.limit_scales).max()
        return (cost - terms[0], float(excess)) if np.isfinite(cost + excess) else (np.inf, np.inf)
