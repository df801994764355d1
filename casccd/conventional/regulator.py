"""The LQR gain that closes the loop of a simultaneous design, written into the controller's variables."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.optimize import least_squares

from casccd.arrays import Array, Mask
from casccd.conventional.runs import Runs
from casccd.errors import CasccdError, ModelError
from casccd.loop.closed_loop import Loop
from casccd.optimize.scaling.scaled_loop import ScaledLoop

# Added to each weight, as a share of the largest, so that the Riccati equation has a solution where some are zero.
_REGULARISATION = 1e-10
# A gain that is off by less than this share of its size is the one that was asked for.
_FIT = 1e-6


@dataclass(frozen=True, eq=False)
class Operation:
    """The open-loop optimum, with one row for each sample of each scenario."""

    z: Array
    u: Array
    w: Array


def has_free_gain(loop: Loop) -> bool:
    """Whether the controller is u = u₀ + K x, perhaps clipped, and its variables can give any K."""
    if loop.command is None or loop.remembers or not loop.u.shape[0]:
        return False
    gain = ca.jacobian(loop.command, loop.x)
    slope = ca.jacobian(ca.vec(gain), loop.design.symbols)
    if ca.symvar(slope) or ca.depends_on(gain, loop.z) or not slope.nnz():
        return False
    columns = ca.evalf(slope).full()[:, loop.design.upper > loop.design.lower]
    sizes = np.abs(columns).max(axis=0, initial=0.0)
    return sizes.any() and np.linalg.matrix_rank(columns[:, sizes > 0] / sizes[sizes > 0]) == gain.numel()


def require_free_gain(scaled: ScaledLoop) -> None:
    if not has_free_gain(scaled.loop):
        raise ModelError(
            'form="simultaneous" ends with an LQR gain, so it needs a StateFeedback without delay whose every gain is '
            'a design variable. Use form="feedback".'
        )


def regulated(runs: Runs, design: Array, open_: Mask, operation: Operation) -> tuple[Array, str]:
    """The design with the LQR gain in its `open_` variables, and a remark if that gain does not fit their bounds.

    Open variables that are not gains, such as a resting input, are fitted to the open-loop inputs.
    """
    scaled, variables = runs.scaled, runs.loop.design
    wanted, gains = _scaled_gain(runs, design, operation), open_ & scaled.gains.variables
    fitted = scaled.gains.fitted(design, wanted, gains)
    design = np.clip(fitted, variables.lower, variables.upper)
    cut = np.abs(design - fitted)[gains] / scaled.gains.natural_sizes[gains]
    remark = "The LQR gain was cut to its variables' bounds." if cut.max(initial=0.0) > _FIT else ""
    return _with_offsets(runs, design, open_ & ~gains, operation), remark


def _scaled_gain(runs: Runs, design: Array, operation: Operation) -> Array:
    """K = −(R + Bᵀ P B)⁻¹ (Bᵀ P A + Sᵀ), for the plant and the residuals linearised at the mean of the operation."""
    loop, scales = runs.loop, runs.scaled.scales
    size, inputs = loop.x.shape[0], loop.u.shape[0]
    move, units = ca.MX.sym("move", size + inputs), scales.signals[: size + inputs]
    z, u, w = (part.mean(axis=0) for part in (operation.z, operation.u, operation.w))
    point = np.append(z[:size], u) + units * move
    coefficients = runs.step.prepare(design, loop.uncertain.middle)
    following, signals = runs.step.open(ca.vertcat(point[:size], z[size:]), w, point[size:], coefficients)
    results = [following[:size] / units[:size], runs.residuals(signals, following[:size], design)[0]]
    slopes = ca.Function("slopes", [move], [ca.jacobian(result, move) for result in results])
    motion, residuals = (part.full() for part in slopes(np.zeros(size + inputs)))
    weight = residuals.T @ residuals
    weight = weight / (np.abs(weight).max() or 1.0) + _REGULARISATION * np.eye(size + inputs)
    A, B, Q, R, S = motion[:, :size], motion[:, size:], weight[:size, :size], weight[size:, size:], weight[:size, size:]
    try:
        P = solve_discrete_are(A, B, Q, R, s=S)
        return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + S.T)
    except (np.linalg.LinAlgError, ValueError):
        raise CasccdError("The simultaneous design's plant has no LQR gain: no feedback stabilises it.") from None


def _with_offsets(runs: Runs, design: Array, open_: Mask, operation: Operation) -> Array:
    loop = runs.loop
    free = np.flatnonzero(open_ & np.array(ca.which_depends(loop.command, loop.design.symbols, 1, False)))
    if not free.size:
        return design
    arguments = [loop.z, loop.w, loop.design.symbols, loop.uncertain.symbols]
    commands = ca.Function("command", arguments, [loop.command]).map(len(operation.z))
    lower, width = loop.design.lower[free], (loop.design.upper - loop.design.lower)[free]
    units = runs.scaled.scales.signals[loop.x.shape[0] :][: loop.u.shape[0]]

    def moved(shares: Array) -> Array:
        result = design.copy()
        result[free] = lower + shares * width
        return result

    def misfit(shares: Array) -> Array:
        given = commands(operation.z.T, operation.w.T, moved(shares), loop.uncertain.middle).full().T
        return ((given - operation.u) / units).ravel()

    best = least_squares(misfit, (design[free] - lower) / width, bounds=(0.0, 1.0)).x
    return np.clip(moved(best), loop.design.lower, loop.design.upper)
