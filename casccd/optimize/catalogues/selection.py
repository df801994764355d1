"""Some rows of each of a problem's catalogues, and the continuous problem that holds them all."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy.spatial import ConvexHull

from casccd.arrays import Array, Indices, Mask
from casccd.loop.evaluator import Evaluator
from casccd.modeling.frozen import symbols_within
from casccd.modeling.parameters import Variables, with_design
from casccd.modeling.plants import unused_name
from casccd.modeling.specification import arguments_of
from casccd.modeling.symbols import entries_holding
from casccd.problem import Problem, loop_of

# A hull is widened by this share of each column's range, since columns that are proportional would leave it flat.
_WIDENING = 1e-4
# An optimum within this share of a row's numbers is at that row, as far as an interior-point method can tell.
_AT_ROW = 1e-3


@dataclass(frozen=True, eq=False)
class _Offer:
    """The `rows` that are left of one catalogue. They fill the entries `at` of a design; the model has the `used`."""

    rows: Array
    at: Indices
    used: Mask

    @property
    def varying(self) -> Indices:
        """The columns that tell these rows apart for the model."""
        return np.flatnonzero(self.used & (np.ptp(self.rows, axis=0) > 0))

    def keeping(self, kept: Any) -> "_Offer":
        return dataclasses.replace(self, rows=self.rows[kept])

    def distances(self, design: Array) -> Array:
        """The square of each row's distance from a design, in shares of each column's range."""
        columns = self.rows[:, self.varying]
        gaps = (columns - design[self.at][self.varying]) / np.ptp(columns, axis=0)
        return (gaps**2).sum(axis=1)

    def has_row_at(self, design: Array) -> bool:
        near = np.isclose(self.rows, design[self.at], rtol=_AT_ROW, atol=0)
        return bool(near[:, self.used].all(axis=1).any())

    def cuts(self, design: Array) -> Iterator[Mask]:
        """For each varying column, the rows on one side of the design. Rows that are all alike are halved."""
        for column in self.varying:
            values = self.rows[:, column]
            yield (values <= max(design[self.at[column]], values.min())) & (values < values.max())
        if not self.varying.size and len(self.rows) > 1:
            yield np.arange(len(self.rows)) < len(self.rows) // 2

    def hull(self, symbols: ca.SX) -> Iterator[ca.SX]:
        """Comparisons that keep each pair of columns in the convex hull of the rows.

        Within their bounds alone, the columns could take the best of every row, at the lowest price of any.
        """
        corners = _WIDENING * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
        for pair in map(list, itertools.combinations(self.varying, 2)):
            points = self.rows[:, pair]
            lowest, widths = points.min(axis=0), np.ptp(points, axis=0)
            widened = ((points - lowest) / widths)[:, None] + corners
            shares = (symbols[self.at[pair].tolist()] - lowest) / widths
            for *normal, offset in ConvexHull(widened.reshape(-1, 2)).equations:
                if min(np.abs(normal)) > 1e-9:  # The others are the bounds.
                    yield ca.dot(ca.DM(normal), shares) + offset + 1 <= 1


@dataclass(frozen=True, eq=False)
class Selection:
    """Every combination of one row from each offer. Designs are vectors, laid out as in `problem`."""

    problem: Problem
    offers: tuple[_Offer, ...]

    @classmethod
    def whole(cls, problem: Problem) -> "Selection":
        variables = loop_of(problem).design
        in_model = symbols_within(arguments_of(problem) | {"parameters": None})
        used = np.array([symbol.element_hash() in in_model for symbol in variables.symbols.nonzeros()])
        offers = [
            _Offer(variable.catalogue.rows, at, used[at])
            for variable, at in zip(variables, variables.places, strict=True)
            if variable.catalogue
        ]
        return cls(problem, tuple(offers))

    @property
    def size(self) -> int:
        return math.prod(len(offer.rows) for offer in self.offers)

    def holds(self, design: Array) -> bool:
        return all((offer.rows == design[offer.at]).all(axis=1).any() for offer in self.offers)

    def nearest(self, design: Array) -> "Selection":
        """The one combination that is nearest to a design."""
        return self.around(design, 1)[0]

    def around(self, design: Array, count: int) -> list["Selection"]:
        """So many combinations, the nearest to a design first."""
        found: list[tuple[float, tuple[_Offer, ...]]] = [(0.0, ())]
        for offer in self.offers:
            distances = offer.distances(design)
            rows = np.argsort(distances, kind="stable")[:count]
            longer = [(far + distances[i], (*offers, offer.keeping([i]))) for far, offers in found for i in rows]
            found = sorted(longer, key=lambda pair: pair[0])[:count]
        return [Selection(self.problem, offers) for _, offers in found]

    def only(self, design: Array) -> "Selection":
        """The one combination that a design has."""
        offers = (offer.keeping((offer.rows == design[offer.at]).all(axis=1)) for offer in self.offers)
        return Selection(self.problem, tuple(offers))

    def each(self) -> Iterator["Selection"]:
        singles = [[offer.keeping([i]) for i in range(len(offer.rows))] for offer in self.offers]
        return (Selection(self.problem, offers) for offers in itertools.product(*singles))

    def snapped(self, design: Array) -> Array:
        """The design with the nearest combination in it."""
        design = design.copy()
        for offer in self.nearest(design).offers:
            design[offer.at] = offer.rows[0]
        return design

    def split(self, design: Array) -> list["Selection"]:
        """Two selections, on either side of a design, by the cut that parts a catalogue most evenly."""
        cuts = [(i, cut) for i, offer in enumerate(self.offers) for cut in offer.cuts(design)]
        i, cut = max(cuts, key=lambda pair: min(pair[1].mean(), 1 - pair[1].mean()))
        before, offer, after = self.offers[:i], self.offers[i], self.offers[i + 1 :]
        return [Selection(self.problem, (*before, offer.keeping(side), *after)) for side in (cut, ~cut)]

    def keeps(self, design: Array, wider: "Selection") -> bool:
        """Whether the optimum of a wider selection's relaxation is plainly in this one's too."""
        pairs = zip(self.offers, wider.offers, strict=True)
        return all(offer is before or offer.has_row_at(design) for offer, before in pairs)

    def relaxed(self) -> Problem:
        """The problem with continuous variables in place of the catalogues. For one combination, they are fixed."""
        variables = loop_of(self.problem).design
        lower, upper = variables.lower, variables.upper
        for offer in self.offers:
            lower[offer.at] = np.where(offer.used, offer.rows.min(axis=0), offer.rows[0])
            upper[offer.at] = np.where(offer.used, offer.rows.max(axis=0), offer.rows[0])
        continuous = Variables(
            dataclasses.replace(v, lower=lower[at].reshape(v.shape), upper=upper[at].reshape(v.shape), catalogue=None)
            for v, at in zip(variables, variables.places, strict=True)
        )
        constraints = self._open_constraints(continuous)
        hulls = [comparison for offer in self.offers for comparison in offer.hull(variables.symbols)]
        if hulls:
            constraints[unused_name("the range of the parts", set(constraints))] = hulls
        parameters = with_design(self.problem.parameters, continuous)
        return dataclasses.replace(self.problem, parameters=parameters, constraints=constraints)

    def _open_constraints(self, variables: Variables) -> dict[str, Any]:
        """The constraints but for those that fixed values meet. A search needs room, and a price may equal a budget."""
        given = loop_of(self.problem).constraints
        free = variables.symbols[np.flatnonzero(variables.upper > variables.lower).tolist(), 0]
        values, bounds = Evaluator(variables.symbols, [given.values, given.bounds], [0, 1])(variables.lower)
        constraints: dict[str, Any] = {}
        for i, (name, side) in enumerate(zip(given.names, given.sides, strict=True)):
            value, bound = given.values[i], given.bounds[i]
            if entries_holding(ca.vertcat(value, bound), free).any() or not values[i] <= bounds[i]:
                constraints[unused_name(name, set(constraints))] = (
                    value <= bound if side == "upper" else -value >= -bound
                )
        return constraints
