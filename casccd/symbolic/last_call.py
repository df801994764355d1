"""A cache of one entry. An optimiser asks for values, slopes and curvature at the same point, one after another."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from casccd.arrays import Array

Result = TypeVar("Result")


class LastCall(Generic[Result]):
    """Remembers the latest result of one function of arrays.

    The function comes with each call, so that the cache of a method holds no reference cycle to its object.
    """

    def __init__(self) -> None:
        self._key: bytes | None = None
        self._result: Result

    def __call__(self, function: Callable[..., Result], *arguments: Array | float) -> Result:
        key = b"".join([np.asarray(argument).tobytes() for argument in arguments])
        if key != self._key:
            self._result = function(*arguments)
            self._key = key
        return self._result
