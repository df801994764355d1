"""The sets of a loop in terms of symbols, and the pieces that R(0) and the uncertain parameters are cut into."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casccd.arrays import Array, Indices
from casccd.certify.nonlinear.forms import Shape
from casccd.errors import ModelError
from casccd.modeling.parameters import Variables
from casccd.sets import Box, ConvexSet, Ellipsoid, Polytope, Zonotope
from casccd.sets.vertices import outline


@dataclass(frozen=True, eq=False)
class Frame:
    """A set as {centre + generators ξ}, with ξ in `shape`, or in the cube if there is none."""

    centre: Array
    generators: Array
    shape: Shape | None = None
    loads: tuple[int, ...] = ()
    """Coordinates that keep the value which they have. No generator moves them."""

    def with_loads(self, loads: Indices) -> "Frame":
        """Of a box, or with no loads."""
        others = ~self.generators[loads].any(axis=0)
        return Frame(self.centre, self.generators[:, others], self.shape, tuple(loads.tolist()))

    @classmethod
    def of(cls, given: ConvexSet) -> "Frame":
        if isinstance(given, Zonotope):
            return cls(given.center, given.generators[:, given.generators.any(axis=0)])
        if isinstance(given, Ellipsoid):
            return cls(given.center, given._factor, Shape(given.dim, lambda rows: np.linalg.norm(rows, axis=-1)))
        lower, upper = given.bounds()
        centre = (lower + upper) / 2
        radius = (upper - lower) / 2
        if isinstance(given, Box):
            return cls(centre, np.diag(radius)[:, radius > 0])
        assert isinstance(given, Polytope)
        return cls(centre, np.diag(radius), hull([given._vertices]))


def hull(vertices: Sequence[Array]) -> Shape:
    """The shape of each piece's polytope within its own bounding box."""
    most = max(map(len, vertices))
    units = []
    for points in vertices:
        lower, upper = points.min(axis=0), points.max(axis=0)
        unit = (2 * points - (lower + upper)) / np.where(upper > lower, upper - lower, 1.0)
        units.append(unit[np.arange(most) % len(unit)].T)
    stacked = np.array(units)[:, None]
    return Shape(stacked.shape[2], lambda rows: (rows @ stacked).max(axis=-1))


@dataclass(frozen=True, eq=False)
class Piece:
    """A box in the coordinates of a `Domain`. Where R(0) is a polytope, `vertices` are those of its part in the box."""

    lower: Array
    upper: Array
    vertices: Array | None = None


class Domain:
    """Every (x(0), uncertain parameters) = centre + generators q, for q in the piece `whole`.

    The first `starts` coordinates are those of R(0), and the others are the parameters themselves.
    """

    def __init__(self, region: ConvexSet, uncertain: Variables) -> None:
        self._polytope = region if isinstance(region, Polytope) else None
        frame = Frame(np.zeros(region.dim), np.eye(region.dim)) if self._polytope else Frame.of(region)
        self.starts = frame.generators.shape[1]
        extra = uncertain.size
        self.centre = np.append(frame.centre, np.zeros(extra))
        self.generators = np.block(
            [[frame.generators, np.zeros((region.dim, extra))], [np.zeros((extra, self.starts)), np.eye(extra)]]
        )
        ones = np.ones(self.starts)
        whole = Piece(np.append(-ones, uncertain.lower), np.append(ones, uncertain.upper))
        self.whole = self._fitted(whole, self._polytope._vertices) if self._polytope else whole

    def halves(self, piece: Piece, axis: int) -> list[Piece]:
        """Pieces that together hold all of `piece`, on either side of its middle along `axis`."""
        middle = (piece.lower[axis] + piece.upper[axis]) / 2
        if self._polytope is None or axis >= self.starts:
            return _split(piece, axis, middle)
        # The box is that of rounded vertices. A sliver may run a long way within the last digit that it left out.
        padded = Piece(np.nextafter(piece.lower, -np.inf), np.nextafter(piece.upper, np.inf))
        try:
            parts = [self._vertices_in(half, self._polytope) for half in _split(padded, axis, middle)]
        except ModelError:
            # A half has too many vertices. The whole piece holds each half, and spends the proof's budget of pieces.
            return [piece, piece]
        return [self._fitted(piece, vertices) for vertices in parts if len(vertices)]

    def narrowed(self, parameters: Array, share: float) -> Piece:
        """The whole of R(0), with this share of each parameter's range, which holds these values."""
        starts, ranges = np.split(np.array([self.whole.lower, self.whole.upper]), [self.starts], axis=1)
        lower, upper = np.hstack([starts, parameters + share * (ranges - parameters)])
        return Piece(lower, upper, self.whole.vertices)

    def middle(self, piece: Piece) -> Array:
        """One (x(0), parameters) in the piece."""
        point = (piece.lower + piece.upper) / 2
        if piece.vertices is not None:
            point[: self.starts] = piece.vertices.mean(axis=0)
        return self.centre + self.generators @ point

    def _vertices_in(self, box: Piece, polytope: Polytope) -> Array:
        """The vertices of the polytope's part in the box. There are none if it has no such part."""
        H, f, _ = polytope._listing
        axes = np.eye(self.starts)
        sides = np.append(box.upper[: self.starts], -box.lower[: self.starts])
        return outline(np.vstack([H, axes, -axes]), np.append(f, sides)).vertices

    def _fitted(self, piece: Piece, vertices: Array) -> Piece:
        """The bounding box of `vertices`, with the parameter ranges of `piece`."""
        lower = np.append(vertices.min(axis=0), piece.lower[self.starts :])
        upper = np.append(vertices.max(axis=0), piece.upper[self.starts :])
        return Piece(lower, upper, vertices)


def _split(piece: Piece, axis: int, at: float) -> list[Piece]:
    on_axis = np.arange(len(piece.lower)) == axis
    below = Piece(piece.lower, np.where(on_axis, at, piece.upper), piece.vertices)
    above = Piece(np.where(on_axis, at, piece.lower), piece.upper, piece.vertices)
    return [below, above]
