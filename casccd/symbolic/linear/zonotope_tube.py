"""The fast tube of a linear loop whose sets are zonotopes.

The graph is cut at the flow's matrices. CasADi differentiates the matrices in the design forwards, and the cost and
each kept row in the matrices backwards. The Hessian is assembled in `curvature`.
"""

from functools import cached_property

import casadi as ca
import numpy as np

from casccd.arrays import Array, Indices
from casccd.compiled import Compiled
from casccd.symbolic.graph_tube import Smoother, nonzeros_of
from casccd.symbolic.last_call import LastCall
from casccd.symbolic.linear.curvature import Curvature, Kinks
from casccd.symbolic.linear.flow import Flow, inlined
from casccd.symbolic.linear.supports import Plan, cost_and_rows

# Up to this many variables × states², the matrices' own second derivatives are cheap enough to include.
_MOST_FOR_SECOND_DERIVATIVES = 16_000


class ZonotopeTube:
    """A `SmoothTube` in two halves: from the design to the flow's nonzero entries, and from those to cost and rows."""

    def __init__(self, plan: Plan, flow: ca.Function, backoff: float) -> None:
        self.rows = plan.directions.rows
        self.backoff = backoff
        self._plan = plan
        self._design = ca.MX.sym("design", plan.loop.design.size)
        self._bias = ca.MX.sym("bias")

        matrices = Flow(*inlined(flow, [self._design, ca.MX(0, 1)]))
        self._packing = _Packing(matrices)
        self._entries_graph = ca.vertcat(*map(nonzeros_of, matrices))
        self._entries_of_design = Compiled([self._design], [self._entries_graph])

        self._entries = ca.MX.sym("entries", self._entries_graph.shape[0])
        self._flow = self._packing.symbolic(self._entries)
        smoother = Smoother(self._bias)
        cost, rows = cost_and_rows(plan, self._flow, smoother)
        gradient = ca.densify(ca.gradient(cost, self._entries))
        kinks = ca.vertcat(ca.MX(0, 1), *smoother.kinks)
        self._values = Compiled([self._entries, self._bias], [ca.densify(cost), ca.densify(rows)])
        self._gradient = Compiled([self._entries, self._bias], [gradient, kinks])
        self._allowances = np.concatenate([np.zeros(0), *smoother.allowances])
        self._curvature = Curvature(plan, states=matrices.F.shape[0])

        self._last_entries = LastCall[list[Array]]()
        self._last_gradient = LastCall[list[Array]]()
        self._last_jacobian = LastCall[Array]()

    def values(self, design: Array, bias: float) -> tuple[float, Array]:
        cost, rows = self._values(self._entries_at(design), bias)
        return float(cost[0]), rows

    def slopes(self, design: Array, bias: float, kept: Indices) -> tuple[Array, Array]:
        entries = self._entries_at(design)
        limits = self._plan.directions.limits
        in_entries = np.empty((1 + len(kept), len(entries)))
        in_entries[0], _ = self._gradient_and_kinks(design, bias)
        for i, row in enumerate(kept, start=1):
            gradient = self._row_gradient(entries, bias, limits.index[row], limits.factor[row], self.rows.step[row])
            in_entries[i] = gradient[0]
        in_design = in_entries @ self._jacobian_at(design)
        return in_design[0], in_design[1:]

    def kinks(self, design: Array, bias: float) -> tuple[Array, Array]:
        _, y = self._gradient_and_kinks(design, bias)
        return y, bias * self._allowances

    def hessian(self, design: Array, bias: float, weight: float, multipliers: Array, w: Array, d: Array) -> Array:
        y, epsilon = self.kinks(design, bias)
        hessian, adjoints = self._curvature(
            flow=self._packing.unpack(self._entries_at(design)),
            slopes=self._packing.unpack(self._jacobian_at(design)),
            weight=weight,
            multipliers=multipliers,
            kinks=Kinks(a=np.sqrt(y * y + epsilon * epsilon), w=w, d=d),
        )
        if self._second_derivatives is not None:
            hessian += self._second_derivatives(design, self._packing.pack(adjoints))[0].reshape(hessian.shape)
        return hessian

    def _entries_at(self, design: Array) -> Array:
        return self._last_entries(self._entries_of_design, design)[0]

    def _gradient_and_kinks(self, design: Array, bias: float) -> list[Array]:
        """The cost's gradient in the entries, and every kink's y."""
        return self._last_gradient(self._gradient, self._entries_at(design), bias)

    def _jacobian_at(self, design: Array) -> Array:
        """The entries' Jacobian in the design."""
        return self._last_jacobian(self._dense_jacobian, design)

    def _dense_jacobian(self, design: Array) -> Array:
        nonzeros, places = self._sparse_jacobian
        jacobian = np.zeros((self._entries.shape[0], len(design)))
        jacobian[places] = nonzeros(design)[0]
        return jacobian

    @cached_property
    def _sparse_jacobian(self) -> tuple[Compiled, tuple[Indices, Indices]]:
        forward_mode = {"helper_options": {"ad_weight": 0.0}}
        jacobian = ca.jacobian(self._entries_graph, self._design, forward_mode)
        return Compiled([self._design], [jacobian]), _places(jacobian.sparsity())

    @cached_property
    def _second_derivatives(self) -> Compiled | None:
        """(design, adjoint) ↦ the Hessian of adjoint · entries, unless that is too dear."""
        if self._design.shape[0] * self._flow.F.numel() > _MOST_FOR_SECOND_DERIVATIVES:
            return None
        adjoint = ca.MX.sym("adjoint", self._entries.shape[0])
        hessian, _ = ca.hessian(ca.dot(adjoint, self._entries_graph), self._design)
        return Compiled([self._design, adjoint], [ca.densify(hessian)])

    @cached_property
    def _row_gradient(self) -> Compiled:
        """One row's gradient in the entries. Carrying its single direction costs far less than the whole tube."""
        index = ca.MX.sym("index")
        factor = ca.MX.sym("factor")
        step = ca.MX.sym("step")
        row = _one_row(self._plan, self._flow, bias=self._bias, index=index, factor=factor, step=step)
        gradient = ca.densify(ca.gradient(row, self._entries))
        return Compiled([self._entries, self._bias, index, factor, step], [gradient])


class _Packing:
    """Between the matrices of a `Flow` and one vector of their structural nonzeros."""

    def __init__(self, matrices: Flow) -> None:
        self._patterns = [matrix.sparsity() for matrix in matrices]
        self._shapes = [pattern.shape for pattern in self._patterns]
        self._places = [_places(pattern) for pattern in self._patterns]
        self._ends = np.cumsum([0, *(pattern.nnz() for pattern in self._patterns)]).tolist()

    def symbolic(self, entries: ca.MX) -> Flow:
        return Flow._make(map(ca.sparsity_cast, ca.vertsplit(entries, self._ends), self._patterns))

    def unpack(self, entries: Array) -> Flow:
        """The matrices. From the entries' Jacobian, their derivatives, with the variables on a last axis."""
        matrices = []
        for i, shape in enumerate(self._shapes):
            matrix = np.zeros(shape + entries.shape[1:])
            matrix[self._places[i]] = entries[self._ends[i] : self._ends[i + 1]]
            matrices.append(matrix)
        return Flow._make(matrices)

    def pack(self, matrices: Flow) -> Array:
        parts = zip(matrices, self._shapes, self._places, strict=True)
        return np.concatenate([matrix.reshape(shape)[places] for matrix, shape, places in parts])


def _one_row(plan: Plan, flow: Flow, *, bias: ca.MX, index: ca.MX, factor: ca.MX, step: ca.MX) -> ca.MX:
    """The smoothed support value along `factor` times the direction `index`, at `step`. One graph serves every row."""
    layout = plan.layout
    direction = ca.DM(range(flow.L.shape[0])) == index
    carried = [ca.densify(flow.L.T @ direction)]
    transposed = flow.F.T
    for _ in range(plan.steps):
        carried.append(transposed @ carried[-1])
    spans = ca.densify(flow.G.T @ ca.horzcat(*carried))

    terms = ca.fabs(factor) * ca.sqrt(spans**2 + (bias * plan.allowance) ** 2)
    if not layout.centred:
        of_radius = terms[: layout.zonotope, :] if layout.zonotope else ca.MX(0, plan.steps + 1)
        terms = ca.vertcat(of_radius, factor * spans[-2:, :])
    steps = ca.DM(range(plan.steps + 1))
    lasting = ca.DM(layout.lasting.astype(float))
    from_this_step = ca.dot(1 - lasting, terms @ (steps == step))
    from_earlier_steps = ca.dot(lasting, terms @ (steps < step))
    return from_this_step + from_earlier_steps + factor * ca.dot(direction, flow.offset)


def _places(pattern: ca.Sparsity) -> tuple[Indices, Indices]:
    """The row and the column of each nonzero."""
    rows, columns = pattern.get_triplet()
    return np.array(rows, dtype=np.intp), np.array(columns, dtype=np.intp)
