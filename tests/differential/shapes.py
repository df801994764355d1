"""Bounded sets whose vertices and faces are known by construction."""

import itertools
from dataclasses import dataclass

import numpy as np

# Many tools write "no limit" as this number.
FAR = 1e20


@dataclass(frozen=True)
class Shape:
    """center + generators ξ, with ξ in the unit cube or, for an ellipsoid, the unit ball. A polytope is H x ≤ f."""

    kind: str
    center: np.ndarray
    generators: np.ndarray | None = None
    vertices: np.ndarray | None = None
    H: np.ndarray | None = None
    f: np.ndarray | None = None

    @property
    def dim(self):
        return len(self.center)

    def farthest(self, directions):
        """A point of the set that is farthest along each direction."""
        if self.kind == "Polytope":
            return self.vertices[np.argmax(directions @ self.vertices.T, axis=-1)]
        slopes = directions @ self.generators
        if self.kind == "Ellipsoid":
            lengths = np.linalg.norm(slopes, axis=-1, keepdims=True)
            return self.center + (slopes / np.maximum(lengths, 1e-100)) @ self.generators.T
        return self.center + np.sign(slopes) @ self.generators.T

    def support(self, directions):
        return (directions * self.farthest(directions)).sum(axis=-1)

    def normals(self):
        """Unit normals that include those of every facet."""
        if self.kind == "Polytope":
            return unit(self.H[self.f < FAR / 1e6])
        if self.kind != "Zonotope" or self.dim == 1:
            return both_ways(np.eye(self.dim))
        # The axes supply the faces that close a flat zonotope.
        edges = unit(np.vstack([self.generators.T, np.eye(self.dim)]))
        spans = np.array(list(itertools.combinations(edges, self.dim - 1)))
        return both_ways(np.linalg.svd(spans)[2][:, -1])

    def excess(self, points):
        """About how far the worst of the points lies outside."""
        if self.dim == 0:
            return 0.0
        if self.kind != "Ellipsoid":
            normals = self.normals()
            return (points @ normals.T - self.support(normals)).max(initial=0)
        inner = (points - self.center) @ np.linalg.pinv(self.generators, rcond=1e-6).T
        inner /= np.maximum(1, np.linalg.norm(inner, axis=-1, keepdims=True))
        return np.abs(points - self.center - inner @ self.generators.T).max(initial=0)


def unit(rows):
    lengths = np.linalg.norm(rows, axis=1)
    return rows[lengths > 0] / lengths[lengths > 0, None]


def both_ways(rows):
    return np.vstack([rows, -rows])


def absent(dim):
    """The point 0, for a set that the model leaves out."""
    return Shape("absent", np.zeros(dim), np.zeros((dim, dim)))


def rotation(rng, dim):
    return np.linalg.qr(rng.normal(size=(dim, dim)))[0]


def draw_shape(rng, kind, dim, size):
    """A set of about this radius. It may be off-centre, flat or nearly flat."""
    center = size * rng.uniform(-1, 1, dim) * rng.choice([0, 0.3, 1.5], p=[0.4, 0.45, 0.15])
    radii = size * rng.uniform(0.4, 1, dim)
    radii[-1] *= rng.choice([1, 0, 1e-7], p=[0.9, 0.05, 0.05])
    if kind == "Box":
        return Shape(kind, center, np.diag(radii))
    axes = rotation(rng, dim)
    if kind == "Ellipsoid":
        return Shape(kind, center, axes * radii)
    if kind == "Zonotope":
        mixing = np.hstack([np.eye(dim), rng.uniform(-0.5, 0.5, (dim, rng.integers(2)))])
        return Shape(kind, center, axes * radii @ mixing)
    return draw_polytope(rng, center, axes, radii)


def draw_polytope(rng, center, axes, radii):
    """A simplex, a cross-polytope or a prism, turned and moved, with faces that may be redundant or oddly scaled."""
    dim = len(center)
    if radii[-1] < 1e-6 * radii[0] or dim == 1 or rng.random() < 0.25:
        H, vertices = prism(radii)
    else:
        H, vertices = (simplex if rng.random() < 0.6 else cross)(radii)
    H = H @ axes.T
    vertices = center + vertices @ axes.T
    f = (vertices @ H.T).max(axis=0)
    if rng.random() < 0.3:
        H = np.vstack([H, both_ways(np.eye(dim))])
        f = np.r_[f, np.full(2 * dim, rng.choice([1e3, 1e9, FAR], p=[0.2, 0.3, 0.5]))]
    if rng.random() < 0.15:
        H = np.vstack([H, H[0]])
        f = np.r_[f, f[0]]
    weights = 10.0 ** rng.choice([0, -12, 6], size=len(f), p=[0.9, 0.05, 0.05])
    return Shape("Polytope", vertices.mean(axis=0), vertices=vertices, H=H * weights[:, None], f=f * weights)


def simplex(radii):
    dim = len(radii)
    corners = np.vstack([np.zeros(dim), np.eye(dim)]) - 1 / (dim + 1)
    return np.vstack([-np.eye(dim), 1 / radii]), 2 * corners * radii


def cross(radii):
    signs = np.array(list(itertools.product([-1, 1], repeat=len(radii))))
    return signs / radii, both_ways(np.diag(radii))


def prism(radii):
    """A simplex times an interval, which may have no width."""
    if len(radii) == 1:
        return both_ways(np.eye(1)), both_ways(np.diag(radii))
    H, base = simplex(radii[:-1])
    lids = both_ways(np.eye(len(radii))[-1:])
    vertices = [[*corner, height] for corner in base for height in (-radii[-1], radii[-1])]
    return np.vstack([np.pad(H, ((0, 0), (0, 1))), lids]), np.array(vertices)
