"""What every set offers."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from casccd.arrays import Array, Matrix, is_symbolic
from casccd.errors import ModelError
from casccd.magnitudes import in_unit

# A point this close to a set, relative to the set's size, is inside it: rounding alone moves points that far.
MEMBERSHIP_TOLERANCE = 1e-9


class ConvexSet(ABC):
    """A closed convex set. Subclasses are frozen dataclasses whose fields are matrices.

    Fields may depend on design variables. The methods here compute with numbers, so they need a set that does not.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    @abstractmethod
    def dim(self) -> int:
        """The number of coordinates."""

    @abstractmethod
    def _support(self, directions: Array) -> Array: ...

    @abstractmethod
    def _support_point(self, directions: Array) -> Array: ...

    @abstractmethod
    def _contains(self, points: Array) -> Any: ...

    def support(self, directions: ArrayLike) -> Array:
        """ρ(l) = max l·x over the set, for each l along the last axis of `directions`."""
        return self._support(self._checked(directions))

    def support_point(self, directions: ArrayLike) -> Array:
        """A point of the set that attains ρ(l), for each l along the last axis of `directions`."""
        return self._support_point(self._checked(directions))

    def contains(self, points: ArrayLike) -> Any:
        """Whether each point along the last axis of `points` lies in the set, up to rounding."""
        return self._contains(self._checked(points))

    def bounds(self) -> tuple[Array, Array]:
        """The lower and upper corners of the bounding box."""
        axes = np.eye(self.dim)
        return -self.support(-axes), self.support(axes)

    @property
    def _entries(self) -> tuple[Matrix, ...]:
        return tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    @property
    def _is_symbolic(self) -> bool:
        return any(is_symbolic(entry) for entry in self._entries)

    def _with_entries(self, *entries: Matrix) -> Self:
        return type(self)(*entries)

    def _store(self, **fields: Matrix) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def _checked(self, vectors: ArrayLike) -> Array:
        if self._is_symbolic:
            raise ModelError(f"This {type(self).__name__} depends on design variables, so it has no numbers yet.")
        vectors = in_unit(vectors, "A direction or a point", unit=None)
        try:
            array = np.atleast_1d(np.asarray(vectors, dtype=float))
        except (TypeError, ValueError):
            raise ModelError("A direction or a point must be a vector of numbers.") from None
        if array.shape[-1] != self.dim:
            raise ModelError(f"The vector has {array.shape[-1]} entries but the set has {self.dim} coordinates.")
        return array
