"""One closed loop as plain data.

Every signal is of order one here, so that one tolerance fits all. `units` scales them on their way into the checker.
A row acts on the signals z = (x, u, y, u − previous u).
"""

from dataclasses import dataclass

import numpy as np

from tests.differential.shapes import Shape
from tests.differential.timing import Rates


@dataclass(frozen=True)
class Mode:
    """Where H x ≤ f, the plant's ẋ or x⁺ is matrix · (x, u, v, 1)."""

    matrix: np.ndarray
    H: np.ndarray
    f: np.ndarray


@dataclass(frozen=True)
class Variation:
    """Adds function(argument · (θ, 1)) times `matrix` to the plant's matrix, and times `outputs` to (C, D, F)."""

    function: str
    argument: np.ndarray
    matrix: np.ndarray
    outputs: np.ndarray


@dataclass(frozen=True)
class Term:
    """Adds column · (factor · w) · function(argument · w) to ẋ or x⁺, with w = (x, u, v, θ, 1)."""

    function: str
    argument: np.ndarray
    factor: np.ndarray
    column: np.ndarray


@dataclass(frozen=True)
class Plant:
    discrete: bool
    modes: tuple[Mode, ...]
    outputs: np.ndarray  # (C, D, F)
    variations: tuple[Variation, ...] = ()
    terms: tuple[Term, ...] = ()


@dataclass(frozen=True)
class Controller:
    """`gains` holds the manual's arguments for this kind. `lower` and `upper` are a clip's or an MPC's."""

    kind: str
    gains: dict
    measures: np.ndarray  # Indices into z.
    reference: np.ndarray
    u_ref: np.ndarray
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    anti_windup: np.ndarray | None = None  # One gain for each input of a PID, or else memory × inputs.


@dataclass(frozen=True)
class Cost:
    design: float
    on: np.ndarray  # Indices into z.
    Q: np.ndarray
    x_ref: np.ndarray
    u_ref: np.ndarray
    terminal: float
    running: float
    control: float


@dataclass(frozen=True)
class Limit:
    """row · z ≤ bound, given in the Problem's argument `group` as a dict, a Box or a Polytope."""

    group: str
    form: str
    row: np.ndarray
    bound: float = np.inf


@dataclass(frozen=True)
class Sizes:
    states: int
    inputs: int
    disturbances: int
    outputs: int

    @property
    def signals(self):
        return self.states + 2 * self.inputs + self.outputs

    @property
    def x(self):
        return np.arange(self.states)

    @property
    def u(self):
        return self.states + np.arange(self.inputs)

    @property
    def y(self):
        return self.states + self.inputs + np.arange(self.outputs)

    @property
    def rate(self):
        return self.u + self.inputs + self.outputs

    @property
    def names(self):
        inputs = [f"u{i + 1}" for i in range(self.inputs)]
        states = [f"x{i + 1}" for i in range(self.states)]
        outputs = [f"y{i + 1}" for i in range(self.outputs)]
        return [*states, *inputs, *outputs, *(f"{name} rate" for name in inputs)]

    def rows(self, indices, weights=None):
        """Rows over z that pick these signals, or that weigh them."""
        picks = np.eye(self.signals)[indices]
        return picks if weights is None else weights @ picks


@dataclass(frozen=True)
class Loop:
    seed: int
    kind: str
    features: frozenset[str]
    sizes: Sizes
    plant: Plant
    controller: Controller
    dt: float
    horizon: int
    delay: float | np.ndarray  # For all inputs, or for each.
    invariance: str
    between_samples: bool
    start: Shape
    disturbance: Shape
    noise: Shape
    parameters: Shape
    limits: tuple[Limit, ...]
    cost: Cost | None
    units: np.ndarray  # Of z.
    disturbance_units: np.ndarray
    rates: Rates | None = None

    @property
    def limit_rows(self):
        return np.array([limit.row for limit in self.limits])

    @property
    def bounds(self):
        return np.array([limit.bound for limit in self.limits])
