"""What users type as a matrix, turned into a NumPy array or, where it holds symbols, a CasADi matrix.

A numeric vector has one axis; a symbolic vector is a column. Numbers stay numbers, so that a fixed plant with a
thousand states never becomes a graph.
"""

import math
import numbers
import reprlib
from collections.abc import Iterable
from typing import Any, Literal, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from casccd.capacity import MAX_ENTRIES, require_at_most
from casccd.errors import ModelError
from casccd.magnitudes import in_unit

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = Any
"""An `Array` or a `casadi.SX`."""
MatrixLike: TypeAlias = Any
"""Nested lists, a NumPy array, a SciPy sparse matrix or a CasADi matrix, with numbers and symbols mixed."""

# A number within this share of a whole one is off it by rounding alone.
_WHOLE = 1e-12
_NAN_HINT = "If it comes from a symbol: math.sin(symbol) and float(symbol) give NaN, so use casadi.sin and the like."


def is_symbolic(matrix: Matrix) -> bool:
    return isinstance(matrix, ca.SX)


def symbolic(matrix: Matrix) -> ca.SX:
    """The matrix as a CasADi one, with its zeros structural."""
    if is_symbolic(matrix):
        return matrix
    array = np.asarray(matrix, dtype=float)
    if array.ndim < 2:
        array = array.reshape(-1, 1)
    columns, rows = np.nonzero(array.T)
    if not rows.size:
        return ca.SX(*array.shape)
    pattern = ca.Sparsity.triplet(*array.shape, rows.tolist(), columns.tolist())
    return ca.SX(ca.DM(pattern, array[rows, columns].tolist()))


def simplest(expression: ca.SX, *, vector: bool = False) -> Matrix:
    """The expression as numbers if it holds no symbol."""
    if ca.symvar(expression):
        return ca.sparsify(expression)
    array = ca.evalf(expression).full() if expression.nnz() else np.zeros(expression.shape)
    return array.ravel() if vector else array


def as_matrix(value: MatrixLike, name: str, *, flat: Literal["row", "column"] = "row") -> Matrix:
    """A finite matrix. A flat list is taken as one row or one column."""
    matrix = _convert(value, name)
    if matrix.ndim < 2:
        matrix = matrix.reshape((1, -1) if flat == "row" else (-1, 1))
    return _finish(matrix, name, infinite=False)


def as_vector(value: MatrixLike, name: str, *, infinite: bool = False) -> Matrix:
    """A vector from a number, a flat list, one row or one column."""
    matrix = _convert(value, name)
    if matrix.ndim == 2 and min(matrix.shape) > 1:
        raise ModelError(f"{name} must be a vector, but it is a {matrix.shape[0]} × {matrix.shape[1]} matrix.")
    return _finish(matrix.reshape(-1), name, infinite=infinite)


def as_numbers(value: MatrixLike, name: str, *, infinite: bool = False) -> Array:
    """An array without symbols, in the shape that it was given."""
    matrix = _finish(_convert(value, name), name, infinite=infinite)
    if is_symbolic(matrix):
        raise ModelError(f"{name} must be numbers; it cannot depend on a variable.")
    return matrix


def as_number(value: object, name: str) -> float:
    array = as_numbers(value, name)
    if array.size != 1 or isinstance(value, bool | np.bool_):
        raise ModelError(f"{name} must be one number, not {value!r}.")
    return float(array.item())


def snapped(value: float) -> float:
    """The whole number that a quotient such as 0.3 / 0.1 means, if it is that close to one. Else the value."""
    whole = float(np.rint(value))
    return whole if math.isclose(value, whole, rel_tol=_WHOLE, abs_tol=_WHOLE) else value


def as_count(value: object, name: str, *, least: int = 0) -> int:
    """A whole number, at least `least`."""
    if isinstance(value, float):
        value = snapped(value)
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float | np.floating) and value.is_integer())
    if isinstance(value, bool) or not whole or int(value) < least:  # type: ignore[call-overload]
        raise ModelError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    return int(value)  # type: ignore[call-overload]


def as_flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def sized(vector: Matrix | None, size: int, name: str, meaning: str) -> Matrix:
    """The vector with `size` entries: zeros for None, and one number repeated. `meaning` says why that size."""
    if vector is None:
        return read_only(np.zeros(size))
    if vector.shape[0] == 1:
        return ca.repmat(vector, size, 1) if is_symbolic(vector) else read_only(np.full(size, vector[0]))
    if vector.shape[0] != size:
        raise ModelError(f"{name} has {vector.shape[0]} entries but {meaning}.")
    return vector


def as_names(value: object, name: str) -> tuple[str, ...]:
    """Names in their order, from a list of them or from one."""
    if isinstance(value, set | frozenset):
        raise ModelError(f"{name} is a Python set, which has no order. Use a list.")
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str | range) else [value]
    if not all(isinstance(entry, str) and entry.strip() for entry in names):
        raise ModelError(f"{name} must be a list of names, not {reprlib.repr(value)}.")
    return tuple(str(entry) for entry in names)


def read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array


def apparent_shape(value: MatrixLike) -> tuple[int, ...]:
    """The shape that a matrix will have if its rows are alike, found without converting it."""
    shape: tuple[int, ...] = ()
    while isinstance(value, list | tuple | range) and len(shape) < 3:
        shape = (*shape, len(value))
        value = value[0] if value else None
    own = getattr(value, "shape", ())
    return (*shape, *own) if isinstance(own, tuple) else shape


def distinct_rows(rows: Array) -> tuple[Array, Indices, Array]:
    """(basis, index, factor) with rows[i] = factor[i] · basis[index[i]], exactly.

    Rows are merged when they differ in sign alone, or pick the same single column.
    """
    lead = rows[np.arange(len(rows)), np.argmax(rows != 0, axis=1)] if rows.size else np.zeros(len(rows))
    single = np.count_nonzero(rows, axis=1) == 1
    sign = np.where(lead < 0, -1.0, 1.0)
    factor = np.where(single, lead, sign)
    normalised = rows / factor[:, None] + 0.0  # Adding zero turns −0 into 0, which has other bytes.
    seen: dict[bytes, int] = {}
    index = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in normalised], dtype=np.intp)
    _, firsts = np.unique(index, return_index=True)
    return normalised[firsts], index, factor


def _convert(value: MatrixLike, name: str) -> NDArray[Any]:
    """An array of floats, or of objects if any entry is a symbol."""
    require_at_most(math.prod(apparent_shape(value)), MAX_ENTRIES, f"The number of entries of {name}")
    value = in_unit(value, name, unit=None)
    if hasattr(value, "toarray") and not isinstance(value, ca.DM):
        value = value.toarray()
    if np.ma.is_masked(value):
        raise ModelError(f"{name} has masked entries. Fill them in.")
    try:
        plain = _plain(value, name)
        array = np.array(plain)
    except RecursionError:
        raise ModelError(f"{name} has lists within lists; a matrix has two axes.") from None
    except ModelError:
        raise
    except ValueError:
        raise ModelError(f"The rows of {name} do not all have the same length.") from None
    if array.ndim > 2:
        raise ModelError(f"{name} has {array.ndim} axes; a matrix has two.")
    if array.dtype.kind in "fiub":
        return array.astype(float)
    # NumPy turns numbers beside a string into strings, which would hide the entry at fault.
    as_typed = np.array(plain, dtype=object) if array.dtype.kind in "SUc" else array
    _require_real_or_symbolic(as_typed, name)
    if any(isinstance(entry, _Symbol) for entry in array.flat):
        return array
    try:
        return array.astype(float)
    except OverflowError:
        raise ModelError(f"{name} holds a number that is too large.") from None


def _require_real_or_symbolic(entries: NDArray[Any], name: str) -> None:
    for entry in entries.flat:
        if not isinstance(entry, _Symbol | numbers.Real) or isinstance(entry, np.timedelta64):
            shown = entry.item() if isinstance(entry, np.generic) else entry
            raise ModelError(f"{name} must hold real numbers or variables, but it holds {reprlib.repr(shown)}.")


class _Symbol:
    """Hides a scalar expression from NumPy, which would turn it into NaN."""

    def __init__(self, expression: ca.SX) -> None:
        self.expression = expression


def _plain(value: Any, name: str) -> Any:
    """Nested lists of numbers and hidden symbols. A CasADi vector inside a list is a row of the matrix."""
    if isinstance(value, list | tuple) and set(map(type, value)) <= {int, float, np.float64}:
        return value
    if isinstance(value, ca.MX):
        raise ModelError(f"{name} holds a casadi.MX symbol. Declare variables with Parameters.design().")
    if isinstance(value, ca.DM):
        return float(value) if value.is_scalar() else value.full()
    if isinstance(value, ca.SX):
        entries = np.zeros(value.shape, dtype=object)
        for row, column, entry in zip(*value.sparsity().get_triplet(), value.nonzeros(), strict=True):
            entries[row, column] = float(entry) if entry.is_constant() else _Symbol(ca.SX(entry))
        return entries[0, 0] if value.is_scalar() else entries
    if isinstance(value, np.ndarray) and value.dtype == object and value.size:
        return _plain(value.tolist(), name)
    if isinstance(value, list | tuple):
        return [np.ravel(_plain(item, name)) if _is_casadi_vector(item) else _plain(item, name) for item in value]
    return value


def _is_casadi_vector(value: object) -> bool:
    return isinstance(value, ca.SX | ca.DM) and value.is_vector() and not value.is_scalar()


def _finish(array: NDArray[Any], name: str, *, infinite: bool) -> Matrix:
    """Refuse entries that are not finite, then freeze the numbers or assemble the symbols."""
    symbols = {}
    if array.dtype == object:
        symbols = {at: entry.expression for at, entry in np.ndenumerate(array) if isinstance(entry, _Symbol)}
    for at in symbols:
        array[at] = 0.0
    values = array.astype(float)
    if symbols and holds_nan(ca.vertcat(*symbols.values())):
        culprit = next(at for at, entry in symbols.items() if holds_nan(entry))
        values[culprit] = np.nan
    _require_defined(values, name, infinite=infinite)
    if not symbols:
        return read_only(values)
    matrix = symbolic(values)
    for at, entry in symbols.items():
        row, column = (*at, 0, 0)[:2]  # A scalar and a vector have fewer than two axes.
        matrix[row, column] = entry
    return matrix


def _require_defined(values: Array, name: str, *, infinite: bool) -> None:
    """Refuse NaN, and infinity too unless `infinite` allows it."""
    bad = np.isnan(values) if infinite else ~np.isfinite(values)
    if not bad.any():
        return
    at = tuple(np.argwhere(bad)[0].tolist())
    place = f"{name}{list(at)}" if values.size > 1 else name
    if np.isnan(values[at]):
        raise ModelError(f"{place} is NaN. {_NAN_HINT}")
    raise ModelError(f"{place} must be finite.")


def holds_nan(expression: ca.SX) -> bool:
    """Whether a constant anywhere inside the expression is NaN."""
    tape = ca.Function("tape", ca.symvar(expression), [expression])
    return any(
        tape.instruction_id(i) == ca.OP_CONST and np.isnan(tape.instruction_constant(i))
        for i in range(tape.n_instructions())
    )
