"""Random sets, each with a description that owes nothing to casccd: its vertices, or an ellipsoid's factor."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.spatial import ConvexHull

import casccd as cc

POLYHEDRA = ("box", "zonotope", "polytope", "flat box", "flat zonotope", "flat polytope")
SHAPES = (*POLYHEDRA, "ellipsoid", "flat ellipsoid")


@dataclass
class Shape:
    """The convex hull of `points`, or `points[0]` + `factor` × the unit ball."""

    set: object
    points: np.ndarray
    factor: np.ndarray | None = None

    def support(self, directions):
        values = (directions @ self.points.T).max(axis=-1)
        return values if self.factor is None else values + np.linalg.norm(directions @ self.factor, axis=-1)

    def extreme(self, rng, shape):
        """Random extreme points."""
        points = self.points[rng.integers(len(self.points), size=shape)]
        if self.factor is None:
            return points
        ball = rng.normal(size=(*shape, self.factor.shape[1]))
        return points + (ball / np.linalg.norm(ball, axis=-1, keepdims=True)) @ self.factor.T

    def holds(self, point):
        size = np.abs(self.points).max(axis=0) + (0 if self.factor is None else np.abs(self.factor).sum(axis=1))
        size = np.where(size > 0, size, 1.0)
        if self.factor is None:
            weights = np.vstack([(self.points / size).T, np.ones(len(self.points))])
            return nnls(weights, np.append(point / size, 1.0))[1] < 1e-8
        factor, offset = self.factor / size[:, None], (point - self.points[0]) / size
        ball = np.linalg.lstsq(factor, offset)[0]
        return np.linalg.norm(ball) < 1 + 1e-7 and np.linalg.norm(factor @ ball - offset) < 1e-7


def corners(dim):
    return np.array(list(itertools.product((-1.0, 1.0), repeat=dim))).reshape(2**dim, dim)


def random_shape(rng, kind, dim, units=1.0, shift=0.3):
    """A set of size about `units` in each coordinate, about `shift` of that away from the origin."""
    units = np.broadcast_to(units, dim)
    center, rank = shift * rng.uniform(-1, 1, dim) * units, dim - kind.startswith("flat")
    frame = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    match kind.removeprefix("flat "):
        case "box":
            radius = rng.uniform(0.5, 1, dim) * units * (np.arange(dim) < rank)
            return Shape(cc.Box(center - radius, center + radius), center + corners(dim) * radius)
        case "zonotope":
            generators = units[:, None] * frame[:, :rank] @ rng.normal(size=(rank, rank + 2)) / (rank + 1)
            return Shape(cc.Zonotope(center, generators), center + corners(rank + 2) @ generators.T)
        case "ellipsoid":
            factor = units[:, None] * frame[:, :rank] * rng.uniform(0.3, 1, rank)
            return Shape(cc.Ellipsoid(center, factor @ factor.T), center[None], factor)
    inner = rng.uniform(-1, 1, (2 * rank + 3, rank))
    if rank > 1:
        normals, offsets = np.hsplit(ConvexHull(inner).equations, [rank])
    else:
        normals = np.vstack([np.eye(rank), -np.eye(rank)])
        offsets = -(inner @ normals.T).max(axis=0)
    H = np.vstack([normals @ frame[:, :rank].T, frame[:, rank:].T, -frame[:, rank:].T]) / units
    f = np.append(-offsets, np.zeros(2 * (dim - rank))) + H @ center
    return Shape(cc.Polytope(H, f), center + inner @ frame[:, :rank].T * units)
