"""Named constraints on the design alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casccd.arrays import as_vector
from casccd.errors import ModelError


@dataclass(frozen=True, eq=False)
class Constraints:
    """`values` ≤ `bounds`, one row per name. `expr >= number` is stored negated, with the side "lower"."""

    names: tuple[str, ...]
    sides: tuple[str, ...]
    values: ca.SX
    bounds: ca.SX

    def __len__(self) -> int:
        return len(self.names)


class _Row(NamedTuple):
    name: str
    side: str
    value: ca.SX
    bound: ca.SX


def read_constraints(given: Mapping[str, Any]) -> Constraints:
    """One row value ≤ bound for each entry of the named comparisons. An entry that is always true gets none."""
    rows = []
    for name, comparison in given.items():
        if not isinstance(name, str):
            raise ModelError(f"A constraint's name must be text, not {name!r}.")
        entries = _entries(comparison, name)
        for i, entry in enumerate(entries):
            label = name if len(entries) == 1 else f"{name}[{i}]"
            if entry.is_zero():
                raise ModelError(f"The constraint {label!r} is false whatever the design.")
            if not entry.is_one():
                rows.append(_row(entry, label))
    return Constraints(
        names=tuple(row.name for row in rows),
        sides=tuple(row.side for row in rows),
        values=ca.vertcat(ca.SX(0, 1), *(row.value for row in rows)),
        bounds=ca.vertcat(ca.SX(0, 1), *(row.bound for row in rows)),
    )


def _entries(comparison: Any, name: str) -> list[ca.SX]:
    """The scalar comparisons of a matrix of them, row by row, or of a list."""
    if isinstance(comparison, tuple):
        return [entry for item in comparison for entry in _entries(item, name)]
    if isinstance(comparison, bool | np.bool_):
        return [ca.SX(float(comparison))]
    if not isinstance(comparison, ca.SX):
        raise ModelError(f"The constraint {name!r} must be a comparison such as `expr <= bound`, not {comparison!r}.")
    as_vector(ca.vec(comparison), f"The constraint {name!r}")  # It refuses a NaN.
    return ca.vertsplit(ca.vec(ca.densify(comparison).T))


def _row(comparison: ca.SX, name: str) -> _Row:
    if comparison.is_op(ca.OP_EQ):
        raise ModelError(
            f"The constraint {name!r} is an equality, which cannot be met without a tolerance. "
            "Use it to eliminate a variable, or give a band with two inequalities."
        )
    if not (comparison.is_op(ca.OP_LE) or comparison.is_op(ca.OP_LT)):
        raise ModelError(f"The constraint {name!r} must be a comparison such as `expr <= bound`.")
    left, right = comparison.dep(0), comparison.dep(1)
    if left.is_constant():
        return _Row(name, side="lower", value=-right, bound=-left)
    return _Row(name, side="upper", value=left, bound=right)
