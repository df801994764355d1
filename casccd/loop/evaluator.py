"""Matrices and sets that depend on symbols, evaluated together."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array, is_symbolic
from casccd.compiled import Compiled
from casccd.sets import ConvexSet


class Evaluator:
    """Gives the numbers of `items` at values of `symbols`.

    An item is a matrix or a set. What holds no symbol comes back as it is. A symbolic matrix comes back with two
    axes, unless its position is in `vectors`.
    """

    def __init__(self, symbols: ca.SX, items: Sequence[Any], vectors: Sequence[int] = ()) -> None:
        self._items, self._vectors = list(items), set(vectors)
        parts = [part for item in items for part in _parts(item) if is_symbolic(part)]
        self._graph = Compiled([symbols], parts) if parts else None
        self._places = [(part.shape, np.array(part.sparsity().find(), dtype=int)) for part in parts]

    def __call__(self, values: Array) -> list[Any]:
        if self._graph is None:
            return list(self._items)
        computed = zip(self._graph(values), self._places, strict=True)

        def numbers(part: Any, flat: bool) -> Array:
            if not is_symbolic(part):
                return part
            nonzeros, (shape, places) = next(computed)
            dense = np.zeros(shape[0] * shape[1])
            dense[places] = nonzeros
            return dense if flat else dense.reshape(shape, order="F")

        def evaluated(item: Any, flat: bool) -> Any:
            if not isinstance(item, ConvexSet):
                return numbers(item, flat)
            return item._with_entries(*(numbers(part, False) for part in item._entries)) if item._is_symbolic else item

        return [evaluated(item, i in self._vectors) for i, item in enumerate(self._items)]


def _parts(item: Any) -> tuple[Any, ...]:
    return item._entries if isinstance(item, ConvexSet) else (item,)
