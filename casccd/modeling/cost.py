"""The cost of a design and of its tube."""

from collections.abc import Sequence
from dataclasses import dataclass

from casccd.arrays import MatrixLike, as_matrix, as_names, as_number, as_vector
from casccd.errors import ModelError
from casccd.modeling.frozen import store


@dataclass(frozen=True, eq=False)
class TubeCost:
    """design + terminal·size(Q R(N) − x_ref) + Σₖ [running·size(Q R(k) − x_ref) + control·size(U(k) − u_ref)].

    The sum is over k = 0 … N − 1, and size(S) = ‖half-widths‖₂ + ‖centre‖₂ of the bounding box of S.

    Parameters
    ----------
    design
        What the design itself costs: an expression in the design variables.
    Q
        One row for each quantity to keep small, and one column for each name in `on`. By default the identity.
    terminal, running, control
        The three weights.
    x_ref, u_ref
        Targets: one entry for each row of Q, and one for each input.
    on
        The states, inputs or outputs that Q acts on. By default the states.
    """

    design: MatrixLike = 0.0
    Q: MatrixLike = None
    terminal: float = 1.0
    running: float = 1.0
    control: float = 0.0
    x_ref: MatrixLike = None
    u_ref: MatrixLike = None
    on: Sequence[str] | None = None

    def __post_init__(self) -> None:
        design = as_vector(self.design, "The design cost")
        if design.shape[0] != 1:
            raise ModelError(f"The design cost must be one expression, but it has {design.shape[0]} entries.")
        store(self, design=design)
        if self.Q is not None:
            store(self, Q=as_matrix(self.Q, "Q"))
        for name in ("terminal", "running", "control"):
            weight = as_number(getattr(self, name), f"The weight {name!r}")
            if weight < 0:
                raise ModelError(f"The weight {name!r} is {weight:g}; it cannot be negative.")
            store(self, **{name: weight})
        for name in ("x_ref", "u_ref"):
            if getattr(self, name) is not None:
                store(self, **{name: as_vector(getattr(self, name), f"The cost's {name}")})
        if self.on is not None:
            store(self, on=as_names(self.on, "The cost's on"))
