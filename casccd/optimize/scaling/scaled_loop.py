"""A closed loop made ready for an optimiser: its checker, its scales and its scaled variables."""

import copy
from contextlib import suppress

import numpy as np

from casccd.arrays import Array, Indices
from casccd.certify.checkers import checker_for
from casccd.errors import ModelError
from casccd.loop.binding import binding_limits
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instance, Undecidable
from casccd.modeling.symbols import typical_values
from casccd.optimize.margins.rows import MarginSearch
from casccd.optimize.oracles import oracle_for
from casccd.optimize.oracles.plain_tube import PlainTube, has_plain_tube
from casccd.optimize.scaling.design_terms import DesignTerms
from casccd.optimize.scaling.free_memory import FreeMemory
from casccd.optimize.scaling.gains import Gains
from casccd.optimize.scaling.linear_model import Lineariser
from casccd.optimize.scaling.typical_sizes import choose_scales, opposite_sides, usual_inputs
from casccd.optimize.scaling.variables import Space, middle
from casccd.results.certificate import Certificate
from casccd.results.margin import Margin


class ScaledLoop:
    """What the starts, IPOPT and the baseline all need of a loop.

    `space` holds the scaled variables. `measure` gives a design's cost and support values, quickly and with no proof.
    `limit_scales` and `twins` have an entry for each limit, numbered as in `DesignTerms`: its typical size, and a
    number that the two sides of one limit share.
    """

    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        self.checker = checker_for(loop)
        typical = self._typical_instance()
        self.linearise = Lineariser(loop)
        self.usual_input, input_half_widths = usual_inputs(loop, typical)
        self.scales = choose_scales(loop, typical, self.linearise(typical, self.usual_input), input_half_widths)
        self.gains = Gains(loop, self.scales, typical)
        self.memory = FreeMemory(loop, self.scales)
        self.natural_sizes = np.minimum(self.gains.natural_sizes, self.memory.natural_sizes)
        self.space = self._narrowed_space(typical)
        self.oracle = oracle_for(self.checker)
        self.measure = PlainTube(loop, self.scales) if has_plain_tube(loop) else self.oracle.measure
        self.terms = DesignTerms(loop, self.space)

        swings = self._swings()
        self.typical_cost = self._typical_cost(design_cost_swing=swings[0])
        of_constraints = swings[1 + len(loop.faces) :][: len(loop.constraints)]
        constraint_scales = _constraint_scales(of_constraints, typical.constraint_bounds)
        margin_scales = [least.bound for least in loop.least_margins]
        self.limit_scales = np.concatenate([self.scales.faces, constraint_scales, margin_scales, [1.0]])
        self.stability = MarginSearch(self.checker, self.scales)
        self.twins = _twins(loop)

    def within(self, lower: Array, upper: Array) -> "ScaledLoop":
        """A copy with these bounds on the design."""
        other = copy.copy(self)
        other.space = Space(lower, upper, self.natural_sizes)
        return other

    def without_implied_bounds(self) -> "ScaledLoop":
        """A copy with the user's bounds on the gains. The narrower ones hold only while the input limits do."""
        return self.within(self.loop.design.lower, self.loop.design.upper)

    def margins(self, certificate: Certificate) -> list[Margin]:
        """A certificate's margins in the numbering of `DesignTerms`."""
        limits = np.count_nonzero(~self.loop.faces.returning)
        return [*certificate.margins[:limits], *certificate.return_margins, *certificate.margins[limits:]]

    def merit(self, design: Array, *, limits_only: bool = False) -> tuple[float, float]:
        """The cost of a design's tube and its largest excess over a limit, as a share of that limit. No proof.

        The return to R(0) counts as a limit, even where it is not asked for, unless `limits_only`.
        """
        loop = self.loop
        try:
            cost, supports = self.measure(design, loop.horizon, ())
        except Undecidable:
            return np.inf, np.inf
        binding = binding_limits(loop, loop.horizon)
        binding[-1] |= loop.faces.returning & (not limits_only)
        terms = self.terms.values(design)
        peaks = np.zeros(len(self.limit_scales))
        peaks[: len(loop.faces)] = np.where(binding, supports, -np.inf).max(axis=0)
        excess = ((peaks + terms[1:]) / self.limit_scales).max()
        if not np.isfinite(cost + excess):
            return np.inf, np.inf
        return cost - terms[0], float(excess)

    def _instance(self, design: Array) -> Instance:
        """The loop's numbers at a design. Raises `ModelError` if the model or its input range is undefined there."""
        instance = self.checker.instance(design)
        usual_inputs(self.loop, instance)
        return instance

    def _typical_instance(self) -> Instance:
        """The loop in the middle of the variables' bounds or, if it is undefined there, at some other design."""
        variables = self.loop.design
        others = [typical_values(variables, seed) for seed in range(4)]
        for design in [middle(variables.lower, variables.upper), *others]:
            try:
                return self._instance(design)
            except ModelError as error:
                trouble = str(error).removeprefix("At this design the model is undefined. ")
        raise ModelError(f"The model is undefined in the middle of the variables' bounds. {trouble}")

    def _narrowed_space(self, typical: Instance) -> Space:
        """The variables, with each gain bounded by what the input limits allow on R(0)."""
        loop = self.loop
        lower, upper = loop.design.lower, loop.design.upper
        instances = [typical]
        if loop.region._is_symbolic or not isinstance(loop.faces.bounds, np.ndarray):
            # R(0) or a limit depends on the design, so the bounds must hold at corners of its box too.
            at_lower = np.random.default_rng(0).integers(2, size=(8, len(lower)))
            for corner in [lower, upper, *np.where(at_lower, lower, upper)]:
                with suppress(ModelError):
                    instances.append(self._instance(corner))
        implied = self.gains.implied_bounds(instances)
        leaves_no_room = (lower >= implied) | (upper <= -implied)
        implied[leaves_no_room] = np.inf
        return Space(np.maximum(lower, -implied), np.minimum(upper, implied), self.natural_sizes)

    def _swings(self) -> Array:
        """How far each of the `DesignTerms` can move, at first order, when every scaled variable moves by 1."""
        space = self.space
        design = space.design(np.zeros(space.size))
        sizes, _ = space.derivatives(design)
        return np.nan_to_num(np.abs(self.terms.jacobian(design)[:, space.free]) @ sizes, posinf=0)

    def _typical_cost(self, *, design_cost_swing: float) -> float:
        has_tube_cost = self.loop.cost.rows.shape[0] > 0
        tube_cost = self.scales.cost * self.loop.horizon if has_tube_cost else 0.0
        return (tube_cost + design_cost_swing) or 1.0


def _constraint_scales(swings: Array, bounds: Array) -> Array:
    """The smaller of each constraint's swing and its bound, leaving out either if it is zero. If both are, 1."""
    sizes = np.abs(bounds)
    scales = np.where(sizes > 0, sizes, swings)
    scales = np.where(swings > 0, np.minimum(swings, scales), scales)
    return np.where(scales > 0, scales, 1.0)


def _twins(loop: Loop) -> Indices:
    """A number for each limit, shared only by faces that are opposite sides of one limit, or of R(0)."""
    of_faces = opposite_sides(loop.faces)
    of_others = 2 * len(of_faces) + np.arange(len(loop.constraints) + len(loop.least_margins) + 1)
    return np.append(of_faces, of_others)
