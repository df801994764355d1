"""A set as a centre and the columns that span the rest of it: the form that the search's graphs take it in."""

from typing import Literal, NamedTuple

import casadi as ca

from casccd.arrays import symbolic
from casccd.sets import Box, ConvexSet, Ellipsoid, Polytope, Zonotope

Norm = Literal["sum", "euclidean", "largest", "paced"]


class Body(NamedTuple):
    """ρ(l) = l·center + norm(l · columns), where the norm is Σ|y|, ‖y‖₂ or max y.

    A "paced" body has a column for each level of `loop.pace`. Its norm spans the steps: see `paced.Levels`.
    """

    center: ca.SX
    columns: ca.SX
    norm: Norm


def body_of(of: ConvexSet) -> Body:
    """The columns are a zonotope's generators, an ellipsoid's factor, or a polytope's vertices less its centre."""
    if isinstance(of, Box):
        lower, upper = symbolic(of.lower), symbolic(of.upper)
        generators = ca.diag((upper - lower) / 2) if of.dim else ca.SX(0, 0)
        return _without_zero_columns((upper + lower) / 2, generators, "sum")
    if isinstance(of, Zonotope):
        return _without_zero_columns(symbolic(of.center), symbolic(of.generators), "sum")
    if isinstance(of, Ellipsoid):
        return _without_zero_columns(symbolic(of.center), symbolic(of._factor), "euclidean" if of.dim > 1 else "sum")
    assert isinstance(of, Polytope)
    center = of._corners.mean(axis=0)
    return Body(symbolic(center), symbolic((of._corners - center).T), "largest")


def _without_zero_columns(center: ca.SX, columns: ca.SX, norm: Norm) -> Body:
    columns = ca.sparsify(columns)
    used = sorted(set(columns.sparsity().get_col()))
    return Body(ca.sparsify(center), columns[:, used] if used else ca.SX(columns.shape[0], 0), norm)
