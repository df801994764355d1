"""A set as a centre and the columns that span the rest of it."""

from typing import Literal, NamedTuple

import casadi as ca

from casccd.arrays import symbolic
from casccd.sets import Box, ConvexSet, Ellipsoid, Polytope, Zonotope

Norm = Literal["sum", "euclidean", "largest"]


class Body(NamedTuple):
    """ρ(l) = l·center + norm(l · columns), where the norm is Σ|y|, ‖y‖₂ or max y."""

    center: ca.SX
    columns: ca.SX
    norm: Norm


def body_of(of: ConvexSet) -> Body:
    if isinstance(of, Box):
        lower, upper = symbolic(of.lower), symbolic(of.upper)
        return _body((upper + lower) / 2, ca.diag((upper - lower) / 2) if of.dim else ca.SX(0, 0), "sum")
    if isinstance(of, Zonotope):
        return _body(symbolic(of.center), symbolic(of.generators), "sum")
    if isinstance(of, Ellipsoid):
        return _body(symbolic(of.center), symbolic(of._factor), "euclidean" if of.dim > 1 else "sum")
    assert isinstance(of, Polytope)
    center = of._vertices.mean(axis=0)
    return Body(symbolic(center), symbolic((of._vertices - center).T), "largest")


def _body(center: ca.SX, columns: ca.SX, norm: Norm) -> Body:
    columns = ca.sparsify(columns)
    used = sorted(set(columns.sparsity().get_col()))
    return Body(ca.sparsify(center), columns[:, used] if used else ca.SX(columns.shape[0], 0), norm)
