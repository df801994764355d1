"""What keeps a model immutable, and lets it pickle although it holds CasADi symbols."""

import io
import pickle
from collections.abc import Iterator, Mapping
from typing import Any

import casadi as ca
import cloudpickle
import numpy as np

from casccd.magnitudes import unit_of


class FrozenDict(Mapping[str, Any]):
    """A dict that cannot be changed, not even through the lists and arrays that it was made from."""

    def __init__(self, items: Mapping[str, Any] | None = None) -> None:
        self._items = {key: _detached(value) for key, value in (items or {}).items()}

    def __getitem__(self, key: str) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items))

    def __repr__(self) -> str:
        return repr(self._items)


def _detached(value: Any) -> Any:
    """A copy that shares nothing mutable with the value: lists and arrays become tuples."""
    if isinstance(value, np.ndarray) and unit_of(value) is None:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(_detached(item) for item in value)
    return type(value)(value) if isinstance(value, ca.SX | ca.DM) else value


def store(record: object, **fields: Any) -> None:
    """Set fields of a frozen dataclass while it checks itself."""
    for name, value in fields.items():
        object.__setattr__(record, name, value)


def freeze(value: object) -> tuple[bytes, str]:
    """Pickle a value. Its expressions travel as one CasADi function, so that they still share their symbols."""
    data, expressions = _pickled(value)
    graph = ca.Function("expressions", _symbols_of(expressions), [*expressions, ca.SX(0)])
    return data, graph.serialize()


def symbols_within(value: object) -> set[int]:
    """The `element_hash` of each symbol that a value holds, at any depth."""
    return {symbol.element_hash() for symbol in _symbols_of(_pickled(value)[1])}


def _symbols_of(expressions: list[ca.SX]) -> list[ca.SX]:
    return ca.symvar(ca.veccat(ca.SX(0, 1), *expressions))


def _pickled(value: object) -> tuple[bytes, list[ca.SX]]:
    """The pickle, with a number in place of each expression, and those expressions."""
    expressions: list[ca.SX] = []

    # A class from a model's own files cannot be imported by name, so cloudpickle sends its definition.
    class Collector(cloudpickle.Pickler):
        def persistent_id(self, obj: object) -> int | None:
            if not isinstance(obj, ca.SX):
                return None
            expressions.append(obj)
            return len(expressions) - 1

    stream = io.BytesIO()
    Collector(stream, protocol=5).dump(value)  # Under earlier protocols, read-only arrays come back writable.
    return stream.getvalue(), expressions


def thaw(data: bytes, graph: str) -> Any:
    """The value that `freeze` turned into `data` and `graph`, with new symbols in place of the old."""
    function = ca.Function.deserialize(graph)
    expressions = function.call(function.sx_in()) if function.n_in() else [ca.SX(e) for e in function.call([])]

    class Restorer(pickle.Unpickler):
        def persistent_load(self, pid: int) -> ca.SX:
            return expressions[pid]

    return Restorer(io.BytesIO(data)).load()
