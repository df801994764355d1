"""A loop's constants as a graph of the design: the LQR gain follows the plant."""

import casadi as ca

from casccd.arrays import symbolic
from casccd.loop.closed_loop import Loop
from casccd.modeling.plants import LinearPlant
from casccd.symbolic.tube import Scales, input_scales
from casccd.symbolic.zoh import zero_order_hold

# Each doubles the horizon of the Riccati recursion. 2¹⁸ steps outlast any loop that the checker can follow.
_DOUBLINGS = 18
# Every state gets this share of the weights. Without it, the recursion leaves unstable a mode that Q does not weigh.
_UNWEIGHTED = 1e-13


def constants_graph(loop: Loop, scales: Scales) -> ca.Function:
    """(design, parameters) ↦ the values of `Loop.constants`."""
    design = ca.MX.sym("design", loop.design.size)
    parameters = ca.MX.sym("parameters", loop.uncertain.size)
    gain = ca.MX(0, 1) if loop.law.riccati is None else ca.vec(_lqr_gain(loop, scales, design))
    return ca.Function("constants", [design, parameters], [ca.vertcat(design, parameters, gain)])


def _lqr_gain(loop: Loop, scales: Scales, design: ca.MX) -> ca.MX:
    """K = −(R + Bᵀ P B)⁻¹ Bᵀ P A for the nominal plant, worked out in scaled units."""
    plant = loop.plant
    riccati = loop.law.riccati
    assert isinstance(plant, LinearPlant) and riccati is not None
    nominal = loop.uncertain.middle
    matrices = [ca.densify(symbolic(matrix)) for matrix in (plant.A, plant.B, riccati.Q, riccati.R)]
    A, B, Q, R = ca.Function("lqr", [loop.design.symbols, loop.uncertain.symbols], matrices)(design, nominal)
    if not plant.discrete:
        A, B = zero_order_hold(loop, plant.A, plant.B, loop.dt)(design, nominal)

    state_scales = scales.z[: loop.x.shape[0]]
    x_unit = ca.diag(state_scales)
    per_x_unit = ca.diag(1 / state_scales)
    u_unit = ca.diag(input_scales(loop, scales))
    A = per_x_unit @ A @ x_unit
    B = per_x_unit @ B @ u_unit
    Q = x_unit @ Q @ x_unit
    R = u_unit @ R @ u_unit
    P = _riccati_solution(A, B, Q, R)
    return -u_unit @ ca.solve(R + B.T @ P @ B, B.T @ P @ A, "qr") @ per_x_unit


def _riccati_solution(A: ca.MX, B: ca.MX, Q: ca.MX, R: ca.MX) -> ca.MX:
    """P of the discrete algebraic Riccati equation, by the structure-preserving doubling algorithm."""
    size = A.shape[0]
    G = B @ ca.solve(R, B.T, "qr")
    P = Q + _UNWEIGHTED * (ca.trace(Q) + ca.trace(R)) * ca.DM.eye(size)
    for _ in range(_DOUBLINGS):
        solved = ca.solve(ca.DM.eye(size) + G @ P, ca.horzcat(A, G), "qr")
        G = G + A @ solved[:, size:] @ A.T
        P = P + A.T @ P @ solved[:, :size]
        A = A @ solved[:, :size]
    return P
