"""Named constraints on the design alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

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


def read_constraints(given: Mapping[str, Any]) -> Constraints:
    rows: list[tuple[str, str, Any, Any]] = []
    for name, comparison in given.items():
        if not isinstance(name, str):
            raise ModelError(f"A constraint's name must be text, not {name!r}.")
        entries = _entries(comparison, name)
        for i, entry in enumerate(entries):
            label = name if len(entries) == 1 else f"{name}[{i}]"
            if entry.is_zero():
                raise ModelError(f"The constraint {label!r} is false whatever the design.")
            if not entry.is_one():
                rows.append((label, *_sides(entry, label)))
    names, sides, values, bounds = zip(*rows, strict=True) if rows else ((),) * 4
    return Constraints(names, sides, ca.vertcat(ca.SX(0, 1), *values), ca.vertcat(ca.SX(0, 1), *bounds))


def _entries(comparison: Any, name: str) -> list[ca.SX]:
    """The scalar comparisons of a matrix of them, row by row, or of a list."""
    if isinstance(comparison, tuple):
        return [entry for item in comparison for entry in _entries(item, name)]
    if isinstance(comparison, bool | np.bool_):
        return [ca.SX(float(comparison))]
    if not isinstance(comparison, ca.SX):
        raise ModelError(f"The constraint {name!r} must be a comparison such as `expr <= bound`, not {comparison!r}.")
    as_vector(ca.vec(comparison), f"The constraint {name!r}")
    return ca.vertsplit(ca.vec(ca.densify(comparison).T))


def _sides(comparison: ca.SX, name: str) -> tuple[str, ca.SX, ca.SX]:
    if comparison.is_op(ca.OP_EQ):
        raise ModelError(
            f"The constraint {name!r} is an equality, which cannot be met without a tolerance. "
            "Use it to eliminate a variable, or give a band with two inequalities."
        )
    if not (comparison.is_op(ca.OP_LE) or comparison.is_op(ca.OP_LT)):
        raise ModelError(f"The constraint {name!r} must be a comparison such as `expr <= bound`.")
    left, right = comparison.dep(0), comparison.dep(1)
    return ("lower", -right, -left) if left.is_constant() else ("upper", left, right)
