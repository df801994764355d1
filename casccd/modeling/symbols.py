"""Which symbols may appear where."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array, is_symbolic
from casccd.errors import ModelError
from casccd.modeling.parameters import Variables
from casccd.sets import ConvexSet


def require_declared(
    design: Variables, uncertain: Variables, parts: Mapping[str, Any], *, besides: ca.SX | None = None
) -> None:
    """Refuse any symbol in the matrices or sets `parts` that is neither a design variable nor in `besides`."""
    allowed = {symbol.element_hash() for symbol in design.symbols.nonzeros()}
    allowed |= set() if besides is None else {symbol.element_hash() for symbol in besides.nonzeros()}
    unknown = {symbol.element_hash() for symbol in uncertain.symbols.nonzeros()}
    for what, part in parts.items():
        for matrix in filter(is_symbolic, part._entries if isinstance(part, ConvexSet) else [part]):
            for symbol in ca.symvar(matrix):
                if symbol.element_hash() in allowed:
                    continue
                if symbol.element_hash() in unknown:
                    raise ModelError(
                        f"{what} depends on the uncertain parameter {symbol.name()!r}. "
                        "Uncertain parameters may appear in the plant and in the cost's Q and targets only."
                    )
                raise ModelError(
                    f"{what} depends on the undeclared symbol {symbol.name()!r}. Declare it with Parameters.design(), "
                    "and give that same Parameters to the Problem."
                )


def typical_values(variables: Variables, seed: int = 0) -> Array:
    """Values near the middle of the bounds, with no special relation among them."""
    share = np.random.default_rng(seed).uniform(0.55, 0.7, variables.size)
    return variables.lower + share * (variables.upper - variables.lower)
