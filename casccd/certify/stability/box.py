"""A bound on |S − ½| over all frequencies and the whole parameter box.

The pairs (parameters, angle) are covered by pieces of the box, each with arcs of the circle. No pole lies on an arc
that has a bound. Poles move continuously, so a piece whose centre is stable and whose arcs all have bounds is stable.
"""

import heapq
import itertools
from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from casccd.arrays import Array
from casccd.certify.stability.arcs import BATCH, bound_arcs
from casccd.certify.stability.enclosure import Enclosures
from casccd.certify.stability.levels import Sensitivity
from casccd.certify.uncertain.pieces import Piece
from casccd.certify.uncertain.spread import Spread
from casccd.loop.instance import Undecidable
from casccd.loop.opening import Opening, dependence
from casccd.loop.operating_point import NoMargins, Tangent

# The work of a proof, in arcs of a small loop. A piece costs as much as this many of them, and an arc of a loop with
# this many states twice as much as a small one's. All of it takes some ten seconds.
_WORK = 400_000
_PIECE_WORK = 100
_SMALL = 9
# For this share of the work, the proof aims at a bound within this factor of the worst peak found.
_EAGER, _CLOSE = 0.02, 1.03
# A piece that was halved this often for each parameter keeps its bound. It holds a jump, or the like.
_MOST_CUTS = 30
_FIRST_ARCS = 24
# A parameter is split now and then, however little it seems to matter alone: errors also come from products.
_LEAST_WEIGHT = 0.1


class _Task(NamedTuple):
    """The `arcs` of a piece that are left. The others were bounded for the equilibria in `states`, if that is set."""

    piece: Piece
    arcs: Array
    states: Piece | None = None
    cuts: int = 0


class BoxProof:
    """`tangent` gives the loop at some parameters. `visit` looks at them, and gives the worst peak found so far.

    `trouble` is why the last piece that had no enclosure had none.
    """

    def __init__(
        self,
        opening: Opening,
        enclosures: Enclosures,
        tangent: Callable[[Array], Tangent],
        visit: Callable[[Array], float],
    ) -> None:
        self._opening = opening
        self._enclosures = enclosures
        self._tangent = tangent
        self._visit = visit
        self._inputs = opening.loop.u.shape[0]
        uncertain = opening.loop.uncertain
        self._box = Piece(uncertain.lower, uncertain.upper)
        at_rest = ca.vertcat(opening.drift, opening.conditions) if opening.is_local else ca.SX(0, 1)
        self._anywhere = dependence(ca.vertcat(opening.entries, at_rest), uncertain.symbols).any(axis=0)
        in_entries = dependence(opening.entries, uncertain.symbols).any(axis=0)
        self._in_slopes = self._anywhere if opening.is_curved else in_entries
        self._found = visit(self._box.centre)
        first = Sensitivity.of(opening, tangent(self._box.centre).matrix).lowest_angle
        ends = np.append(0.0, np.geomspace(first, np.pi, _FIRST_ARCS))
        self._circle = np.column_stack([ends[:-1], ends[1:]])
        self._proved = 0.0
        self._work = 0.0
        self.trouble = ""

    def bound(self, allowed: float) -> float:
        """A bound, which is at most `allowed` if that can be shown. It is infinite once a peak over that is found."""
        order = itertools.count()
        waiting = [(-np.inf, next(order), _Task(self._box, self._circle))]
        while waiting and self._work < _WORK:
            task = heapq.heappop(waiting)[-1]
            level = min(allowed, _CLOSE * self._found) if self._work < _EAGER * _WORK else allowed
            bound, halves = self._attempt(task, level)
            if self._found > allowed:
                return np.inf
            if halves and task.cuts >= _MOST_CUTS * max(1, int(self._anywhere.sum())):
                self._proved = max(self._proved, bound)
                if bound > allowed:
                    break
                continue
            for half in halves:
                heapq.heappush(waiting, (-bound, next(order), half._replace(cuts=task.cuts + 1)))
        return max(self._proved, -waiting[0][0] if waiting else 0.0)

    def _attempt(self, task: _Task, level: float) -> tuple[float, list[_Task]]:
        """The bound on the arcs that are not shown to be under the level, and the tasks that take them over."""
        self._work += _PIECE_WORK
        piece, arcs, states, _ = task
        centre = self._tangent(piece.centre)
        if not Sensitivity.of(self._opening, centre.matrix).is_stable:
            self._found = self._visit(piece.centre)
            return np.inf, [task]
        try:
            enclosure = self._enclosures(centre, piece)
            if states is not None and not ((states.lower <= centre.z) & (centre.z <= states.upper)).all():
                arcs = self._circle  # This may be another equilibrium than the one that the other arcs were for.
            matrix = self._in_loop(enclosure.matrix, centre)
            left, bound, effects = self._bound_arcs(matrix, arcs, level, piece)
        except (Undecidable, np.linalg.LinAlgError) as error:
            self.trouble = str(error) if isinstance(error, Undecidable) else ""
            return np.inf, [
                task._replace(piece=half) for half in self._halves(piece, self._shares(piece) * self._anywhere)
            ]
        if not len(left):
            return bound, []
        return bound, [_Task(half, left, enclosure.states) for half in self._halves(piece, effects)]

    def _in_loop(self, matrix: Spread, centre: Tangent) -> Spread:
        """Without the states that are not in the loop. One that is left out at the centre alone must be stable too."""
        kept = np.flatnonzero(self._opening.in_loop((matrix.terms != 0).any(axis=0) | (matrix.error != 0)))
        if not Sensitivity(centre.matrix[kept[:, None], kept], self._inputs).is_stable:
            raise NoMargins("a mode that does not decay may be in the loop")
        return matrix[kept[:, None], kept]

    def _bound_arcs(self, matrix: Spread, arcs: Array, level: float, piece: Piece) -> tuple[Array, float, Array]:
        """Halve the arcs while their length is what keeps them over the level.

        Gives those that are left, their bound, and how much each parameter matters to them.
        """
        size = matrix.shape[0]
        batch = max(1, BATCH // size**2)
        left = [arcs[:0]]
        worst = 0.0
        effects = np.zeros(len(piece.lower))
        while len(arcs):
            taken, arcs = arcs[:batch], arcs[batch:]
            self._work += len(taken) * (1 + (size / _SMALL) ** 2)
            bounds = bound_arcs(matrix, self._inputs, taken)
            if bounds.middle.max() > max(self._found, level):
                self._found = self._visit(piece.centre)
            done = bounds.bound <= level
            self._proved = max(self._proved, bounds.bound[done].max(initial=0.0))
            too_long = ~done & (bounds.slack > 1.5 * bounds.box_slack) & (self._work < _WORK) & (self._found <= level)
            passed_on = ~done & ~too_long
            left.append(taken[passed_on])
            worst = max(worst, bounds.bound[passed_on].max(initial=0.0))
            effects = np.fmax(effects, bounds.effects[passed_on].max(axis=0, initial=0.0))
            start, end = taken[too_long].T
            middle = (start + end) / 2
            arcs = np.vstack([arcs, np.column_stack([start, middle]), np.column_stack([middle, end])])
        return np.vstack(left), worst, effects

    def _halves(self, piece: Piece, effects: Array) -> tuple[Piece, Piece]:
        """Cut across the parameter with the largest effect over the piece."""
        shares = self._shares(piece)
        rates = np.nan_to_num(effects / shares, posinf=0.0)
        rates = np.maximum(rates, _LEAST_WEIGHT * (rates.max() or 1.0) * self._in_slopes)
        return piece.halves(np.nan_to_num(rates / (self._box.upper - self._box.lower), posinf=0.0))

    def _shares(self, piece: Piece) -> Array:
        return np.nan_to_num((piece.upper - piece.lower) / (self._box.upper - self._box.lower))
