"""The fast tube of a linear loop whose sets are zonotopes.

The graph is cut at the flow's matrices. CasADi differentiates the matrices in the design forwards, and the cost and
each kept row in the matrices backwards. The Hessian is assembled in `curvature`.
"""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array, Indices
from casccd.compiled import Compiled
from casccd.symbolic.graph_tube import Smoother
from casccd.symbolic.linear.curvature import Curvature
from casccd.symbolic.linear.flow import Flow
from casccd.symbolic.linear.supports import Plan, cost_and_rows

# Up to this many variables × states², the matrices' own second derivatives are cheap enough to include.
_MOST_FOR_SECOND_DERIVATIVES = 4_000


class ZonotopeTube:
    """A `SmoothTube`."""

    def __init__(self, plan: Plan, flow: ca.Function, backoff: float) -> None:
        self.rows, self.backoff, self._plan = plan.directions.rows, backoff, plan
        self._design, self._bias = ca.MX.sym("design", flow.size1_in(0)), ca.MX.sym("bias")
        matrices = flow.call([self._design, ca.MX(0, 1)], True, False)
        self._patterns = [matrix.sparsity() for matrix in matrices]
        self._packed = ca.vertcat(*(ca.sparsity_cast(m, ca.Sparsity.dense(m.nnz(), 1)) for m in matrices))
        self._pack = Compiled([self._design], [self._packed])
        self._entries = ca.MX.sym("entries", self._packed.shape[0])
        self._ends = np.cumsum([0, *(pattern.nnz() for pattern in self._patterns)]).tolist()
        self._flow = Flow(*map(ca.sparsity_cast, ca.vertsplit(self._entries, self._ends), self._patterns))

        smoother = Smoother(self._bias)
        cost, rows = cost_and_rows(plan, self._flow, smoother)
        inputs = [self._entries, self._bias]
        self._values = Compiled(inputs, [ca.densify(cost), ca.densify(rows)])
        self._gradient = Compiled(
            inputs, [ca.densify(ca.gradient(cost, self._entries)), ca.vertcat(ca.MX(0, 1), *smoother.kinks)]
        )
        self._allowances = np.concatenate([np.zeros(0), *smoother.allowances])
        self._curvature = Curvature(plan, (*self._flow.L.shape, self._flow.G.shape[1]), self._design.shape[0])
        self._remembered: dict[str, tuple[bytes, Any]] = {}

    def values(self, design: Array, bias: float) -> tuple[float, Array]:
        cost, rows = self._values(self._entries_at(design), bias)
        return float(cost[0]), rows

    def slopes(self, design: Array, bias: float, kept: Indices) -> tuple[Array, Array]:
        entries, limits = self._entries_at(design), self._plan.directions.limits
        by_row = np.empty((len(kept) + 1, len(entries)))
        by_row[0] = self._gradient_and_kinks(design, bias)[0]
        for row, i in zip(by_row[1:], kept, strict=True):
            row[:] = self._row_gradient(entries, bias, limits.index[i], limits.factor[i], self.rows.step[i])[0]
        both = by_row @ self._jacobian_at(design)
        return both[0], both[1:]

    def kinks(self, design: Array, bias: float) -> tuple[Array, Array]:
        return self._gradient_and_kinks(design, bias)[1], bias * self._allowances

    def hessian(self, design: Array, bias: float, weight: float, multipliers: Array, w: Array, d: Array) -> Array:
        matrices, slopes = self._matrices(self._entries_at(design)), self._matrices(self._jacobian_at(design))
        y, epsilon = self.kinks(design, bias)
        hessian, adjoints = self._curvature(
            matrices, slopes, weight, multipliers, np.sqrt(y * y + epsilon * epsilon), w, d
        )
        if self._second_derivatives is not None:
            pairs = zip(adjoints, self._places, strict=True)
            adjoint = np.concatenate([matrix.reshape(shape)[place] for matrix, (shape, place) in pairs])
            hessian += self._second_derivatives(design, adjoint)[0].reshape(hessian.shape)
        return hessian

    def _remember(self, name: str, graph: Any, *arguments: Any) -> Any:
        """IPOPT asks for several things at each point, and they share these."""
        key = b"".join(np.asarray(argument).tobytes() for argument in arguments)
        if name not in self._remembered or self._remembered[name][0] != key:
            self._remembered[name] = key, graph(*arguments)
        return self._remembered[name][1]

    def _entries_at(self, design: Array) -> Array:
        return self._remember("entries", self._pack, design)[0]

    def _gradient_and_kinks(self, design: Array, bias: float) -> list[Array]:
        return self._remember("gradient", self._gradient, self._entries_at(design), bias)

    def _jacobian_at(self, design: Array) -> Array:
        def dense(design: Array) -> Array:
            graph, places = self._jacobian
            jacobian = np.zeros((self._ends[-1], len(design)))
            jacobian[places] = graph(design)[0]
            return jacobian

        return self._remember("jacobian", dense, design)

    def _matrices(self, entries: Array) -> Flow:
        """The flow's matrices, or their derivatives with the variables on a last axis."""
        matrices = []
        for i, (shape, place) in enumerate(self._places):
            matrices.append(np.zeros(shape + entries.shape[1:]))
            matrices[-1][place] = entries[self._ends[i] : self._ends[i + 1]]
        return Flow(*matrices)

    @cached_property
    def _places(self) -> list[tuple[tuple[int, int], tuple[Indices, ...]]]:
        """Each matrix's shape, and the rows and columns of its entries."""
        return [(pattern.shape, _triplet(pattern)) for pattern in self._patterns]

    @cached_property
    def _jacobian(self) -> tuple[Compiled, tuple[Indices, ...]]:
        jacobian = ca.jacobian(self._packed, self._design, {"helper_options": {"ad_weight": 0.0}})
        return Compiled([self._design], [jacobian]), _triplet(jacobian.sparsity())

    @cached_property
    def _second_derivatives(self) -> Compiled | None:
        if self._design.shape[0] * self._flow.F.numel() > _MOST_FOR_SECOND_DERIVATIVES:
            return None
        adjoint = ca.MX.sym("adjoint", self._packed.shape[0])
        return Compiled(
            [self._design, adjoint], [ca.densify(ca.hessian(ca.dot(adjoint, self._packed), self._design)[0])]
        )

    @cached_property
    def _row_gradient(self) -> Compiled:
        """Of one row: a single direction is carried through the steps, which costs far less than the whole tube."""
        plan, flow, layout = self._plan, self._flow, self._plan.layout
        index, factor, step = (ca.MX.sym(name) for name in ("index", "factor", "step"))
        direction, steps = ca.DM(range(flow.L.shape[0])) == index, ca.DM(range(plan.steps + 1))
        at, before = steps == step, steps < step
        columns, transposed = [ca.densify(flow.L.T @ direction)], flow.F.T
        for _ in range(plan.steps):
            columns.append(transposed @ columns[-1])
        spans = ca.densify(flow.G.T @ ca.horzcat(*columns))
        terms = ca.fabs(factor) * ca.sqrt(spans**2 + (self._bias * plan.allowance) ** 2)
        if not layout.centred:
            terms = ca.vertcat(
                terms[: layout.zonotope, :] if layout.zonotope else ca.MX(0, plan.steps + 1), factor * spans[-2:, :]
            )
        lasting = ca.DM(layout.lasting.astype(float))
        row = (
            ca.dot(1 - lasting, terms @ at) + ca.dot(lasting, terms @ before) + factor * ca.dot(direction, flow.offset)
        )
        gradient = ca.densify(ca.gradient(row, self._entries))
        return Compiled([self._entries, self._bias, index, factor, step], [gradient])


def _triplet(pattern: ca.Sparsity) -> tuple[Indices, ...]:
    return tuple(np.array(axis, dtype=np.intp) for axis in pattern.get_triplet())
