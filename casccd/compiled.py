"""Calls to CasADi functions from NumPy, without the cost of converting every argument."""

import threading
from collections.abc import Sequence

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

# Rows that one call of a mapped graph takes. Mapping costs time for each row, once.
_ROWS = 128


class _Buffers:
    """Arrays that a function reads and writes in place, with one row for each of `rows` copies of it."""

    def __init__(self, function: ca.Function, rows: int = 1) -> None:
        self.inputs = [np.zeros((rows, function.nnz_in(i))) for i in range(function.n_in())]
        self.outputs = [np.zeros((rows, function.nnz_out(i))) for i in range(function.n_out())]
        self._buffer, self._run = function.map(rows).buffer()
        for i, array in enumerate(self.inputs):
            self._buffer.set_arg(i, array.ravel().data)
        for i, array in enumerate(self.outputs):
            self._buffer.set_res(i, array.ravel().data)

    def run(self, arguments: Sequence[ArrayLike]) -> None:
        for array, argument in zip(self.inputs, arguments, strict=True):
            array[:] = argument
        self._run()


class Compiled:
    """A graph from dense vectors to the nonzeros of each output, column by column."""

    def __init__(self, inputs: Sequence[ca.SX | ca.MX], outputs: Sequence[ca.SX | ca.MX]) -> None:
        self.function = ca.Function("graph", list(inputs), list(outputs))
        self._buffers = _Buffers(self.function)
        self._lock = threading.Lock()

    def __call__(self, *arguments: ArrayLike) -> list[NDArray[np.float64]]:
        with self._lock:
            self._buffers.run(arguments)
            return [array[0].copy() for array in self._buffers.outputs]


class Batched:
    """A graph with one output, run for each row of its arguments. The last argument is one vector for all rows."""

    def __init__(self, inputs: Sequence[ca.SX], output: ca.SX) -> None:
        self._function = ca.Function("graph", list(inputs), [ca.densify(ca.vec(output))])
        self._width = output.numel()
        self._buffers: dict[int, _Buffers] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: NDArray[np.float64]) -> NDArray[np.float64]:
        rows = len(arguments[0])
        if not rows or not self._width:
            return np.zeros((rows, self._width))
        if rows > _ROWS:
            *tables, shared = arguments
            chunks = (slice(first, first + _ROWS) for first in range(0, rows, _ROWS))
            return np.concatenate([self(*(table[chunk] for table in tables), shared) for chunk in chunks])
        with self._lock:
            if rows not in self._buffers:
                self._buffers[rows] = _Buffers(self._function, rows)
            buffers = self._buffers[rows]
            buffers.run(arguments)
            return buffers.outputs[0].copy()
