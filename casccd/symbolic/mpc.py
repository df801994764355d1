"""An MPC as a graph: its QP follows the design, and its input has the derivatives of the QP's active set."""

import casadi as ca
import numpy as np

from casccd.arrays import symbolic
from casccd.loop.closed_loop import Loop


def condensed(loop: Loop) -> ca.Function:
    """(A, held, constants) ↦ [H G g lower upper], for the sampled plant x⁺ = A x + held (u, v, 1).

    The plan U minimises ½ Uᵀ H U + (G x + g)ᵀ U within [lower, upper].
    """
    mpc = loop.law.predictive
    size = loop.x.shape[0]
    inputs = loop.u.shape[0]
    planned = mpc.horizon * inputs
    A = ca.SX.sym("A", size, size)
    held = ca.SX.sym("held", size, inputs + loop.v.shape[0] + 1)
    Q, R, terminal, lower, upper, x_ref, u_ref = map(symbolic, mpc.entries)
    H = ca.diagcat(*[R] * mpc.horizon)
    linear = ca.horzcat(ca.SX(planned, size), ca.repmat(-R @ u_ref, mpc.horizon))
    # The predicted state at step j is forced U + free (x, 1).
    forced = ca.SX(size, planned)
    free = ca.horzcat(ca.SX.eye(size), ca.SX(size, 1))
    for j in range(1, mpc.horizon + 1):
        forced = A @ forced
        forced[:, (j - 1) * inputs : j * inputs] = held[:, :inputs]
        free = A @ free
        free[:, -1] += held[:, -1]
        weighted = forced.T @ (terminal if j == mpc.horizon else Q)
        H = H + weighted @ forced
        linear = linear + weighted @ ca.horzcat(free[:, :-1], free[:, -1] - x_ref)
    data = ca.horzcat(H, linear, ca.repmat(ca.horzcat(lower, upper), mpc.horizon))
    return ca.Function("condensed", [A, held, loop.constants], [ca.densify(data)])


def first_input(data: ca.SX, x: ca.SX, widths: np.ndarray) -> ca.SX:
    """u at x, from what `condensed` gives. `widths` is a typical size of each input.

    A QP solver says which limits are active, and the plan is then the solution of a linear system.
    """
    planned = data.shape[0]
    inputs = len(widths)
    H = data[:, :planned]
    pull = data[:, planned:-2] @ ca.vertcat(x, 1)
    lower, upper = data[:, -2], data[:, -1]
    unit = ca.DM(np.tile(widths, planned // inputs))
    scaled = H * (unit @ unit.T)
    size = ca.trace(scaled) / planned
    pressure = _multipliers(planned)(scaled / size, pull * unit / size, lower / unit, upper / unit)
    free = pressure == 0
    held = ca.if_else(pressure > 0, upper, 0) + ca.if_else(pressure < 0, lower, 0)
    factors = ca.ldl(H * (free @ free.T) + ca.diag(1 - free), False)
    plan = held - ca.ldl_solve(free * (pull + H @ held), *factors)
    return ca.fmin(ca.fmax(plan, lower), upper)[:inputs]


def _multipliers(planned: int) -> ca.Function:
    """(H, g, lower, upper) ↦ the multipliers of the limits, as a function without derivatives."""
    options = dict.fromkeys(("error_on_fail", "print_header", "print_iter", "print_info"), False)
    solver = ca.conic("plan", "qrqp", {"h": ca.Sparsity.dense(planned, planned), "a": ca.Sparsity(0, planned)}, options)
    H = ca.MX.sym("H", planned, planned)
    g = ca.MX.sym("g", planned)
    lower = ca.MX.sym("l", planned)
    upper = ca.MX.sym("u", planned)
    multipliers = solver(h=H, g=g, lbx=lower, ubx=upper)["lam_x"]
    opaque = {"is_diff_in": [False] * 4, "is_diff_out": [False], "never_inline": True}
    return ca.Function("multipliers", [H, g, lower, upper], [multipliers], opaque)
