"""A stable start for a linear loop that no gain in closed form stabilises, as under output feedback.

The tube of an unstable loop is all growth, and says little about the way to stability. The spectral radius says more,
and costs far less. It has kinks and many local minima, so it is minimised by BFGS from several starts.
"""

import casadi as ca
import numpy as np
from scipy.linalg import eig

from casccd.arrays import Array
from casccd.compiled import Compiled
from casccd.loop.kind import Kind
from casccd.optimize.monitor import Monitor
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.symbolic.linear.decay import probe_flows, states_that_must_decay
from casccd.symbolic.linear.flow import Flow
from casccd.symbolic.linear.tube import plan_tube

_STARTS = 40
_ITERATIONS = 100
_BISECTIONS = 30
# A descent ends once the slowest mode shrinks by this exponent over one horizon. The starts end at the second figure,
# in one step: the checker's tail closes from there on.
_AMPLE = 1.0
_ENOUGH = 1e-3


def stabilised(scaled: ScaledLoop, start: Array, generator: np.random.Generator, monitor: Monitor) -> Array:
    """`start` if it is stable or need not be, or else the most stable design that was found."""
    loop = scaled.loop
    if loop.kind not in (Kind.LINEAR, Kind.UNCERTAIN) or loop.invariance == "none":
        return start
    growth = _LogRadius(scaled)
    space = scaled.space
    best = x = space.point(start)
    least, _ = growth(best)
    for _ in range(_STARTS):
        if least < -_ENOUGH:
            break
        monitor.check()
        end, value = _descended(growth, x, goal=-_AMPLE / loop.horizon)
        if value < least:
            best = end
            least = value
        x = generator.normal(size=space.size) * 10 ** generator.uniform(-1, 2)
    return space.design(best) if least < 0 else start


def _descended(growth: "_LogRadius", x: Array, *, goal: float) -> tuple[Array, float]:
    """BFGS with the weak Wolfe conditions. SciPy's asks for the strong ones, which no step meets at a kink."""
    value, slopes = growth(x)
    inverse = np.eye(len(x))
    for _ in range(_ITERATIONS):
        direction = -inverse @ slopes
        length = None if value < goal else _step_length(growth, x, direction, value, float(slopes @ direction))
        if length is None:
            break
        step = length * direction
        x = x + step
        before = slopes
        value, slopes = growth(x)
        change = slopes - before
        turn = np.eye(len(x)) - np.outer(step, change) / (step @ change)
        inverse = turn @ inverse @ turn.T + np.outer(step, step) / (step @ change)
    return x, value


def _step_length(growth: "_LogRadius", x: Array, direction: Array, value: float, slope: float) -> float | None:
    """One that gains something, and after which the slope is less steep. It is found by doubling and bisection."""
    if not slope < 0:
        return None
    short = 0.0
    long = np.inf
    length = 1.0
    for _ in range(_BISECTIONS):
        there, slopes = growth(x + length * direction)
        if not there < value + 1e-4 * length * slope:
            long = length
        elif slopes @ direction < 0.5 * slope:
            short = length
        else:
            return length
        length = 2 * short if long == np.inf else (short + long) / 2
    return None


class _LogRadius:
    """The logarithm of the spectral radius, and its gradient, in the scaled variables."""

    def __init__(self, scaled: ScaledLoop) -> None:
        loop = scaled.loop
        plan, flow = plan_tube(loop, scaled.scales, loop.horizon)
        states = states_that_must_decay(plan, probe_flows(plan, flow, loop.uncertain.middle))
        design = ca.MX.sym("design", loop.design.size)
        F = ca.densify(Flow(*flow(design, loop.uncertain.middle)).F[states, states])
        seed = ca.MX.sym("seed", F.numel())
        self._space = scaled.space
        self._order = len(states)
        self._matrix = Compiled([design], [F])
        self._pull = Compiled([design, seed], [ca.densify(ca.gradient(ca.dot(seed, ca.vec(F)), design))])

    def __call__(self, x: Array) -> tuple[float, Array]:
        space = self._space
        inside = np.clip(x, space.lower, space.upper)
        design = space.design(inside)
        F = self._matrix(design)[0].reshape(self._order, self._order, order="F")
        if not (F.any() and np.isfinite(F).all()):
            return (np.inf if F.any() else -np.inf), np.zeros(len(x))
        values, left, right = eig(F, left=True, check_finite=False)
        i = np.argmax(np.abs(values))
        on_F = (np.outer(left[:, i].conj(), right[:, i]) / (np.vdot(left[:, i], right[:, i]) * values[i])).real
        slopes = self._pull(design, on_F.ravel(order="F"))[0][space.free] * space.derivatives(design)[0]
        return float(np.log(np.abs(values[i]))), np.nan_to_num(np.where(x == inside, slopes, 0.0))
