"""The cone {y : a·y ≥ 0 for every face a}, in integers, so that no tolerance decides what belongs to it.

The polytope H x ≤ f is the slice t = 1 of the cone of y = (t, x) with t ≥ 0 and t f − H x ≥ 0.
"""

from collections.abc import Iterator
from typing import Self

import numpy as np

from casccd.arrays import Array, Indices
from casccd.sets.exact import EPSILON, UNDERFLOW, Integers, as_integers, directions_of, reduced


def cone_faces(H: Array, f: Array) -> Integers:
    """The face t ≥ 0, and then the distinct rows (f, −H). Far ones come last, when they seldom cut anything."""
    with np.errstate(all="ignore"):
        distance = np.floor(np.log2(np.abs(f) / np.abs(H).max(axis=1)))
    order = np.argsort(distance, kind="stable")
    table = np.vstack([np.eye(1, 1 + H.shape[1]), np.column_stack([f, -H])[order]])
    faces = reduced(as_integers(table)[0])
    return np.array(list(dict.fromkeys(map(tuple, faces))), dtype=object)


def has_point(faces: Integers) -> bool:
    """Whether the cone has a point with t > 0, by the simplex method. Bland's least-index rule makes it end.

    Row 0 of `basis` is the point. Row i moves it off the face `held[i]` alone, or along a line if that is −1.
    """
    basis = np.eye(faces.shape[1], dtype=object)
    held = np.full(len(basis), -1)
    while (broken := np.flatnonzero(faces @ basis[0] < 0)).size:
        values = basis @ faces[broken[0]]
        mending = np.flatnonzero((values > 0) | ((values != 0) & (held < 0)))
        mending = mending[mending > 0]
        if not mending.size:
            return False
        pivot = mending[np.argmin(held[mending])]
        basis = _pivoted(basis, values, pivot)
        held[pivot] = broken[0]
    return True


class Cone:
    """The sums of any multiples of `lines` and positive multiples of `rays`: the double description method.

    `_touching[i]` has a bit for each face that ray i lies on, and `_edges` lists the pairs of adjacent rays.
    """

    def __init__(self, lines: Integers, rays: Integers) -> None:
        """A simplicial cone: each ray lies on every face but one, and is adjacent to every other ray."""
        self.lines = lines
        self.rays = rays
        self._dim = len(rays)
        self._faces = len(rays)
        self._directions = directions_of(rays)
        self._touching = np.array([2**self._dim - 1 - 2**i for i in range(self._dim)], dtype=object)
        self._edges = np.column_stack(np.triu_indices(self._dim, 1))

    @classmethod
    def around(cls, faces: Integers) -> Self:
        """The cone of a largest independent choice of `faces`. A face and its negative count as one equality."""
        listed = set(map(tuple, faces))
        is_equality = np.array([tuple(-face) in listed for face in faces])
        basis = np.eye(faces.shape[1], dtype=object)
        is_line = np.ones(len(basis), dtype=bool)
        is_ray = np.zeros(len(basis), dtype=bool)
        for i in np.argsort(~is_equality, kind="stable"):
            crossing = np.flatnonzero(is_line)[basis[is_line] @ faces[i] != 0]
            if crossing.size:
                basis = _pivoted(basis, basis @ faces[i], crossing[0])
                is_line[crossing[0]] = False
                is_ray[crossing[0]] = not is_equality[i]
        return cls(basis[is_line], basis[is_ray])

    def sides(self, face: Integers) -> Array:
        """The exact sign of face·ray for each ray. Floats settle those that are further from 0 than their error."""
        normal = directions_of(face[None])[0]
        values = self._directions @ normal
        error = (len(face) + 2) * EPSILON * (np.abs(self._directions) @ np.abs(normal)) + UNDERFLOW
        unsure = np.abs(values) <= error
        values[unsure] = np.sign(self.rays[unsure] @ face)
        return np.sign(values)

    def size_after(self, sides: Array) -> int:
        """The number of rays that `cut` would leave."""
        crossing = sides[self._edges[:, 0]] * sides[self._edges[:, 1]] < 0
        return int(np.count_nonzero(sides >= 0) + np.count_nonzero(crossing))

    def cut(self, face: Integers, sides: Array) -> None:
        """Keep the part with face·y ≥ 0. Its rays are those on that side, and one on each edge that crosses."""
        first, second = sides[self._edges.T]
        inner, outer = np.vstack([self._edges[first - second == 2], self._edges[second - first == 2, ::-1]]).T
        above = (self.rays[inner] @ face)[:, None]
        below = (self.rays[outer] @ face)[:, None]
        fresh = reduced(above * self.rays[outer] - below * self.rays[inner])

        kept = sides >= 0
        position = np.cumsum(kept) - 1
        fresh_positions = np.count_nonzero(kept) + np.arange(len(fresh))
        self.rays = np.vstack([self.rays[kept], fresh])
        self._directions = np.vstack([self._directions[kept], directions_of(fresh)])
        self._touching = np.append(self._touching[kept], self._touching[inner] & self._touching[outer])

        on_face = np.append(position[sides == 0], fresh_positions)
        self._touching[on_face] |= 1 << self._faces
        self._faces += 1

        whole = position[self._edges[first + second > 0]]
        shortened = np.column_stack([position[inner], fresh_positions])
        within = np.array(list(self._edges_among(on_face)), dtype=int).reshape(-1, 2)
        self._edges = np.vstack([whole, shortened, within])

    def _edges_among(self, on_face: Indices) -> Iterator[tuple[int, int]]:
        """The adjacent pairs among the rays of one face: those whose shared faces hold no third ray."""
        touching = dict(zip(on_face.tolist(), self._touching[on_face], strict=True))
        # A simple ray lies on no more faces than it must, so leaving any one of them leads along an edge.
        simple = {ray for ray, faces in touching.items() if faces.bit_count() == self._dim - 1}
        other_end: dict[int, int] = {}
        for ray, faces in touching.items():
            if ray in simple:
                for bit in _bits(faces):
                    other = other_end.setdefault(faces ^ bit, ray)
                    if other != ray:
                        yield other, ray
            else:
                yield from ((ray, other) for other in self._neighbours(ray, touching) if other in simple or other > ray)

    def _neighbours(self, ray: int, touching: dict[int, int]) -> Iterator[int]:
        own = touching[ray]
        fewest = self._dim - 2
        shared = {other: own & faces for other, faces in touching.items() if (own & faces).bit_count() >= fewest}
        del shared[ray]
        for other, faces in shared.items():
            if not any(faces & more == faces and third != other for third, more in shared.items()):
                yield other


def _pivoted(basis: Integers, values: Integers, pivot: int) -> Integers:
    """Slide the other rows along row `pivot` onto a face, on which they have these `values`. That row turns inward."""
    inward = basis[pivot] * np.sign(values[[pivot]])
    step = abs(values[pivot])
    moved = np.vstack([reduced(step * row[None] - value * inward) for row, value in zip(basis, values, strict=True)])
    moved[pivot] = inward
    return moved


def _bits(number: int) -> Iterator[int]:
    while number:
        lowest = number & -number
        yield lowest
        number ^= lowest
