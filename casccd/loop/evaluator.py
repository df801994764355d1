"""Matrices and sets that depend on symbols, evaluated together."""

from collections.abc import Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array, is_symbolic
from casccd.compiled import Compiled
from casccd.modeling.symbols import matrices_of
from casccd.sets import ConvexSet


class Evaluator:
    """Gives the numbers of `items` at values of `symbols`.

    An item is a matrix or a set. What holds no symbol comes back as it is. A symbolic matrix comes back with two
    axes, unless its position is in `vectors`.
    """

    def __init__(self, symbols: ca.SX, items: Sequence[Any], vectors: Sequence[int] = ()) -> None:
        self._items = list(items)
        self._vectors = set(vectors)
        parts = [part for item in items for part in matrices_of(item) if is_symbolic(part)]
        self._graph = Compiled([symbols], parts) if parts else None
        self._places = [(part.shape, np.array(part.sparsity().find(), dtype=int)) for part in parts]

    def __call__(self, values: Array) -> list[Any]:
        computed = self._symbolic_parts(values)
        results: list[Any] = []
        for i, item in enumerate(self._items):
            if is_symbolic(item):
                matrix = next(computed)
                results.append(matrix.ravel(order="F") if i in self._vectors else matrix)
            elif isinstance(item, ConvexSet) and item._is_symbolic:
                entries = [next(computed) if is_symbolic(part) else part for part in item._entries]
                results.append(item._with_entries(*entries))
            else:
                results.append(item)
        return results

    def _symbolic_parts(self, values: Array) -> Iterator[Array]:
        """The numbers of each matrix that holds a symbol, in the order of the items."""
        if self._graph is None:
            return
        for nonzeros, (shape, places) in zip(self._graph(values), self._places, strict=True):
            dense = np.zeros(shape[0] * shape[1])
            dense[places] = nonzeros
            yield dense.reshape(shape, order="F")
