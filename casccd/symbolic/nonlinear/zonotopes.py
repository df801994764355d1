"""A zonotope enclosure of a nonlinear loop as a graph, smooth in the design.

It is sound for a discrete plant. For a continuous one it encloses the Runge-Kutta map, and the checker adds the rest.
"""

from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array, distinct_rows, symbolic
from casccd.loop.tape import Tape, record
from casccd.modeling.symbols import typical_values
from casccd.symbolic.graph_tube import GraphTube, Smoother
from casccd.symbolic.nonlinear.affine import Radii, Value, can_enclose, enclose
from casccd.symbolic.nonlinear.plan import Plan
from casccd.symbolic.tube import Rows
from casccd.symbolic.tube_cost import smooth_cost

# What smoothing adds to an operand's radius comes back at every later step, so it gets this share of a row's allowance.
_INNER = 0.1
# Kinks × variables above which one Hessian takes seconds, and operations in a step above which that is taken as given.
_MOST_TERMS, _MOST_OPERATIONS = 3e6, 150


def zonotope_tube(plan: Plan, start: Array, share: float = 1.0) -> GraphTube | None:
    """None where a set is not a box or a zonotope, an operation has no smooth bound, or the graph is too large."""
    loop = plan.loop
    w, parameters = ca.SX.sym("w", plan.step.size1_in(1)), loop.uncertain.symbols
    following, observed = plan.step(loop.z, w, loop.constants)
    tape = record(ca.vertcat(following, parameters, ca.vec(observed)), ca.vertcat(loop.z, parameters, w))
    if tape.curved > _MOST_OPERATIONS or not can_enclose(tape) or any(body.norm != "sum" for body in plan.bodies):
        return None
    zonotopes = Zonotopes(plan, tape, share)
    return zonotopes.tube(start) if zonotopes.terms * len(start) <= _MOST_TERMS else None


class Zonotopes:
    """The state is (z, uncertain parameters) = centre + G ξ, and each step adds columns to G.

    A step's small sums are scalar graphs, and only the radii touch G. `_levels` give the rows whose radii are needed
    next, from (design, centre, G Gᵀ, the radii so far), and `_finish` gives the step from all of them. Each row comes
    in two parts: its slopes on the state, and on the symbols that the step adds.

    `tape` takes (state, w) to the next state and what the step observes. Remainders are scaled by `share`, and
    the tube is an enclosure when that is 1.
    """

    def __init__(self, plan: Plan, tape: Tape, share: float) -> None:
        self._plan, loop = plan, plan.loop
        _, v, noise = plan.bodies
        size = loop.z.shape[0] + loop.uncertain.size
        centre, gram = ca.SX.sym("centre", size), ca.SX.sym("gram", size, size)
        centres = ca.vertsplit(ca.densify(ca.vertcat(centre, *[v.center] * plan.parts, noise.center)))
        slopes = ca.diagcat(ca.SX.eye(size), *[v.columns] * plan.parts, noise.columns, ca.SX(0, tape.curved))
        variables, radii = [Value(c, slopes[i, :]) for i, c in enumerate(centres)], Radii()
        results = enclose(tape, variables, ca.diagcat(gram, ca.SX.eye(slopes.shape[1] - size)), share, radii)
        middles, table = (ca.vertcat(*(value[part] for value in results)) for part in (0, 1))

        known, self._levels = [loop.design.symbols, centre, gram], []
        for rows, symbols in zip(radii.rows, radii.symbols, strict=True):
            self._levels.append(ca.Function("level", known, _halves(ca.vertcat(*rows), size)))
            known = [*known, ca.vertcat(*symbols)]
        directions, self._index, self._factor = distinct_rows(plan.faces)
        watch = np.vstack([directions, np.eye(plan.faces.shape[1])[len(loop.names) :]])
        self._scales = np.append(np.full(len(directions), np.inf), plan.scales.cost_rows)
        np.minimum.at(self._scales, self._index, plan.scales.faces / np.abs(self._factor))
        watch = symbolic(np.kron(np.eye(plan.parts), watch))
        watched = watch @ table[size:, :]
        self._distinct, self._copies = _distinct(watched)
        on_state, on_new = _halves(table[:size, :], size)
        step = [middles[:size], on_state, on_new[:, sorted(set(on_new.sparsity().get_col()))], watch @ middles[size:]]
        self._finish = ca.Function(
            "finish", known, [*map(ca.densify, step), *_halves(watched[self._distinct, :], size)]
        )

    @property
    def terms(self) -> float:
        """About how many kinks the tube has."""
        rows = sum(level.size1_out(0) for level in self._levels) + len(self._distinct)
        size, added = self._finish.size_out(2)
        return rows * self._plan.steps * (size + added * (self._plan.steps + 1) / 2)

    def tube(self, start: Array) -> GraphTube:
        """`start` is a design, by which the smoothing is sized."""
        plan, loop = self._plan, self._plan.loop
        sizes = list(map(np.fmax, self._sizes(start), self._sizes(typical_values(loop.design))))
        instants, faces = np.nonzero(plan.binding)
        scales, watched = np.tile(self._scales, plan.parts)[self._distinct], len(self._scales)

        def build(design: Any, smoother: Smoother) -> tuple[Any, Any]:
            def radii_of(rows: Any, allowance: Array) -> Any:
                entries = ca.horzcat(rows[0] @ G, rows[1])
                return ca.densify(ca.sum2(smoother.abs(entries, allowance[:, None] / max(entries.shape[1], 1))))

            centre, G = plan.at(design, *self._start())
            middles, widths = [], []
            for _ in range(plan.steps + 1):
                known = [design, centre, G @ G.T]
                for level, size in zip(self._levels, sizes, strict=True):
                    known.append(radii_of(level(*known), _INNER * np.where(size > 0, size, 1.0)))
                centre, slopes, columns, middle, *observed = self._finish(*known)
                middles.append(middle)
                widths.append(radii_of(observed, scales))
                G = ca.horzcat(slopes @ G, columns)
            middle = ca.reshape(ca.horzcat(*middles), watched, -1)
            width = ca.reshape(ca.horzcat(*widths)[self._copies, :], watched, -1)
            costed = (
                slice(watched - loop.cost.rows.shape[0], watched),
                slice(0, plan.horizon * plan.parts + 1, plan.parts),
            )
            places, factor = (instants * watched + self._index[faces]).tolist(), ca.DM(self._factor[faces])
            rows = factor * ca.vec(middle)[places] + ca.fabs(factor) * ca.vec(width)[places] if places else ca.MX(0, 1)
            return smooth_cost(loop.cost, plan.scales, smoother, middle[costed], width[costed]), rows

        return GraphTube(build, loop.design.size, Rows(faces, instants // plan.parts))

    def _start(self) -> tuple[ca.SX, ca.SX]:
        loop, region = self._plan.loop, self._plan.bodies[0]
        spread = symbolic(np.diag(loop.uncertain.upper - loop.uncertain.middle))
        centre = ca.vertcat(region.center, symbolic(loop.memory_start), symbolic(loop.uncertain.middle))
        return ca.densify(centre), ca.densify(ca.diagcat(region.columns, ca.SX(loop.memory.shape[0], 0), spread))

    def _sizes(self, design: Array) -> list[Array]:
        """The radii of each level, for a state as wide as its scale."""
        plan, uncertain = self._plan, self._plan.loop.uncertain
        spread = np.append(plan.scales.z, uncertain.upper - uncertain.middle)
        known = [design, plan.at(design, *self._start())[0], np.diag(spread**2)]
        for level in self._levels:
            on_state, on_new = (np.abs(part.full()) for part in level(*known))
            known.append(np.nan_to_num(on_state @ spread + on_new.sum(axis=1), posinf=0.0))
        return known[3:]


def _halves(rows: ca.SX, size: int) -> list[ca.SX]:
    rows = ca.sparsify(rows)
    return [ca.densify(rows[:, :size]), rows[:, size:]]


def _distinct(rows: ca.SX) -> tuple[list[int], list[int]]:
    """The first of each set of identical rows, and for every row the number of its set."""
    seen: dict[tuple[Any, ...], int] = {}
    copies = [
        seen.setdefault((*row.sparsity().get_col(), *(entry.element_hash() for entry in row.nonzeros())), len(seen))
        for row in ca.vertsplit(rows)
    ]
    return [copies.index(number) for number in range(len(seen))], copies
