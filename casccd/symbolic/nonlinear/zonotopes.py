"""A zonotope enclosure of a nonlinear loop as a graph, smooth in the design.

It is sound for a discrete plant. For a continuous one it encloses the Runge-Kutta map, and the checker adds the rest.
"""

from collections.abc import Sequence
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
# Kinks × variables above which one Hessian takes seconds.
_MOST_TERMS = 3e6
# A step with more curved operations than this is taken to have too many terms, without counting them.
_MOST_OPERATIONS = 150


def zonotope_tube(plan: Plan, start: Array, share: float = 1.0) -> GraphTube | None:
    """None where a set is not a box or a zonotope, an operation has no smooth bound, or the graph is too large."""
    loop = plan.loop
    w = ca.SX.sym("w", plan.step.size1_in(1))
    parameters = loop.uncertain.symbols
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
        self._plan = plan
        loop = plan.loop
        size = loop.z.shape[0] + loop.uncertain.size
        centre = ca.SX.sym("centre", size)
        gram = ca.SX.sym("gram", size, size)
        middles, table, radii = _enclosed_step(plan, tape, centre=centre, gram=gram, share=share)

        known = [loop.design.symbols, centre, gram]
        self._levels = []
        for rows, symbols in zip(radii.rows, radii.symbols, strict=True):
            self._levels.append(ca.Function("level", known, _halves(ca.vertcat(*rows), size)))
            known = [*known, ca.vertcat(*symbols)]

        directions, self._index, self._factor = distinct_rows(plan.faces)
        self._scales = np.append(np.full(len(directions), np.inf), plan.scales.cost_rows)
        np.minimum.at(self._scales, self._index, plan.scales.faces / np.abs(self._factor))
        cost_rows = np.eye(plan.faces.shape[1])[len(loop.names) :]
        watch = symbolic(np.kron(np.eye(plan.parts), np.vstack([directions, cost_rows])))
        watched = watch @ table[size:, :]
        self._distinct, self._copies = _distinct(watched)

        on_state, on_new = _halves(table[:size, :], size)
        used = sorted(set(on_new.sparsity().get_col()))
        step = [middles[:size], on_state, on_new[:, used], watch @ middles[size:]]
        outputs = [*map(ca.densify, step), *_halves(watched[self._distinct, :], size)]
        self._finish = ca.Function("finish", known, outputs)

    @property
    def terms(self) -> float:
        """About how many kinks the tube has."""
        rows = sum(level.size1_out(0) for level in self._levels) + len(self._distinct)
        size, added = self._finish.size_out(2)
        return rows * self._plan.steps * (size + added * (self._plan.steps + 1) / 2)

    def tube(self, start: Array) -> GraphTube:
        """The smoothed tube. The design `start` sets the size of the smoothing."""
        plan = self._plan
        loop = plan.loop
        sizes = list(map(np.fmax, self._sizes(start), self._sizes(typical_values(loop.design))))
        instants, faces = np.nonzero(plan.binding)
        watched = len(self._scales)
        cost_rows = slice(watched - loop.cost.rows.shape[0], watched)
        samples = slice(0, plan.horizon * plan.parts + 1, plan.parts)
        places = (instants * watched + self._index[faces]).tolist()
        factor = ca.DM(self._factor[faces])

        def build(design: Any, smoother: Smoother) -> tuple[Any, Any]:
            middle, width = self._boxes(design, smoother, sizes)
            rows = ca.MX(0, 1)
            if places:
                rows = factor * ca.vec(middle)[places] + ca.fabs(factor) * ca.vec(width)[places]
            cost = smooth_cost(loop.cost, plan.scales, smoother, middle[cost_rows, samples], width[cost_rows, samples])
            return cost, rows

        return GraphTube(build, loop.design.size, Rows(faces, instants // plan.parts))

    def _boxes(self, design: ca.MX, smoother: Smoother, sizes: list[Array]) -> tuple[ca.MX, ca.MX]:
        """The centre and the smoothed radius of each watched row, with a column for each instant."""
        plan = self._plan
        scales = np.tile(self._scales, plan.parts)[self._distinct]
        centre, G = plan.at(design, *self._start())
        middles = []
        widths = []
        for _ in range(plan.steps + 1):
            known = [design, centre, G @ G.T]
            for level, size in zip(self._levels, sizes, strict=True):
                allowance = _INNER * np.where(size > 0, size, 1.0)
                known.append(_smooth_radii(level(*known), G, smoother, allowance))
            centre, slopes, columns, middle, *observed = self._finish(*known)
            middles.append(middle)
            widths.append(_smooth_radii(observed, G, smoother, scales))
            G = ca.horzcat(slopes @ G, columns)
        watched = len(self._scales)
        middle = ca.reshape(ca.horzcat(*middles), watched, -1)
        width = ca.reshape(ca.horzcat(*widths)[self._copies, :], watched, -1)
        return middle, width

    def _start(self) -> tuple[ca.SX, ca.SX]:
        """The centre and the generators of the first state."""
        loop = self._plan.loop
        region = self._plan.bodies[0]
        spread = symbolic(np.diag(loop.uncertain.upper - loop.uncertain.middle))
        centre = ca.vertcat(region.center, symbolic(loop.memory_start), symbolic(loop.uncertain.middle))
        return ca.densify(centre), ca.densify(ca.diagcat(region.columns, ca.SX(loop.memory.shape[0], 0), spread))

    def _sizes(self, design: Array) -> list[Array]:
        """The radii of each level, for a state as wide as its scale."""
        plan = self._plan
        uncertain = plan.loop.uncertain
        spread = np.append(plan.scales.z, uncertain.upper - uncertain.middle)
        known = [design, plan.at(design, *self._start())[0], np.diag(spread**2)]
        for level in self._levels:
            on_state, on_new = (np.abs(part.full()) for part in level(*known))
            known.append(np.nan_to_num(on_state @ spread + on_new.sum(axis=1), posinf=0.0))
        return known[3:]


def _enclosed_step(plan: Plan, tape: Tape, *, centre: ca.SX, gram: ca.SX, share: float) -> tuple[ca.SX, ca.SX, Radii]:
    """The centres and slopes of the tape's results, and the radii that they need, for a state with G Gᵀ = `gram`."""
    _, v, noise = plan.bodies
    size = centre.shape[0]
    centres = ca.vertsplit(ca.densify(ca.vertcat(centre, *[v.center] * plan.parts, noise.center)))
    slopes = ca.diagcat(ca.SX.eye(size), *[v.columns] * plan.parts, noise.columns, ca.SX(0, tape.curved))
    variables = [Value(middle, slopes[i, :]) for i, middle in enumerate(centres)]
    whole_gram = ca.diagcat(gram, ca.SX.eye(slopes.shape[1] - size))
    radii = Radii()
    results = enclose(tape, variables, whole_gram, share, radii)
    middles = ca.vertcat(*(value.centre for value in results))
    table = ca.vertcat(*(value.slopes for value in results))
    return middles, table, radii


def _smooth_radii(halves: Sequence[ca.MX], G: ca.MX, smoother: Smoother, allowance: Array) -> ca.MX:
    """‖(on_state G, on_new)‖₁ for each row, smoothed with the row's `allowance` shared among its entries."""
    on_state, on_new = halves
    entries = ca.horzcat(on_state @ G, on_new)
    each = allowance[:, None] / max(entries.shape[1], 1)
    return ca.densify(ca.sum2(smoother.abs(entries, each)))


def _halves(rows: ca.SX, size: int) -> list[ca.SX]:
    """The rows' slopes on the state, which are the first `size` columns, and those on the step's new symbols."""
    rows = ca.sparsify(rows)
    return [ca.densify(rows[:, :size]), rows[:, size:]]


def _distinct(rows: ca.SX) -> tuple[list[int], list[int]]:
    """The first of each set of identical rows, and for every row the number of its set."""
    seen: dict[tuple[Any, ...], int] = {}
    copies = []
    for row in ca.vertsplit(rows):
        key = (*row.sparsity().get_col(), *(entry.element_hash() for entry in row.nonzeros()))
        copies.append(seen.setdefault(key, len(seen)))
    return [copies.index(number) for number in range(len(seen))], copies
