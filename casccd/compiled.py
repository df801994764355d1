"""Calls to a CasADi function from NumPy, without the cost of converting every argument."""

import threading
from collections.abc import Sequence

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray


class Compiled:
    """A graph from dense vectors to the nonzeros of each output, column by column."""

    def __init__(self, inputs: Sequence[ca.SX | ca.MX], outputs: Sequence[ca.SX | ca.MX]) -> None:
        self.function = ca.Function("graph", list(inputs), list(outputs))
        self._buffer, self._run = self.function.buffer()
        self._inputs = [np.zeros(self.function.nnz_in(i)) for i in range(len(inputs))]
        self._outputs = [np.zeros(self.function.nnz_out(i)) for i in range(len(outputs))]
        self._lock = threading.Lock()
        for i, array in enumerate(self._inputs):
            self._buffer.set_arg(i, array.data)
        for i, array in enumerate(self._outputs):
            self._buffer.set_res(i, array.data)

    def __call__(self, *arguments: ArrayLike) -> list[NDArray[np.float64]]:
        with self._lock:
            for array, argument in zip(self._inputs, arguments, strict=True):
                array[:] = argument
            self._run()
            return [array.copy() for array in self._outputs]
