"""A loop's constants as a graph of the design: the LQR gain follows the plant."""

import casadi as ca

from casccd.arrays import symbolic
from casccd.loop.closed_loop import Loop
from casccd.modeling.plants import LinearPlant
from casccd.symbolic.tube import Scales
from casccd.symbolic.zoh import zero_order_hold

# Each doubles the horizon of the Riccati recursion. 2¹⁸ steps outlast any loop that the checker can follow.
_DOUBLINGS = 18


def constants_graph(loop: Loop, scales: Scales) -> ca.Function:
    """(design, parameters) ↦ the values of `Loop.constants`."""
    design, parameters = ca.MX.sym("design", loop.design.size), ca.MX.sym("parameters", loop.uncertain.size)
    gain = ca.MX(0, 1) if loop.law.riccati is None else ca.vec(_lqr_gain(loop, scales, design))
    return ca.Function("constants", [design, parameters], [ca.vertcat(design, parameters, gain)])


def _lqr_gain(loop: Loop, scales: Scales, design: ca.MX) -> ca.MX:
    """K = −(R + Bᵀ P B)⁻¹ Bᵀ P A, with P by the structure-preserving doubling algorithm, in scaled units."""
    plant, riccati = loop.plant, loop.law.riccati
    assert isinstance(plant, LinearPlant) and riccati is not None
    size, nominal = loop.x.shape[0], loop.uncertain.middle
    matrices = [ca.densify(symbolic(matrix)) for matrix in (plant.A, plant.B, riccati.Q, riccati.R)]
    A, B, Q, R = ca.Function("lqr", [loop.design.symbols, loop.uncertain.symbols], matrices)(design, nominal)
    if not plant.discrete:
        A, B = zero_order_hold(loop, plant.A, plant.B, loop.dt)(design, nominal)
    x, u = scales.z[:size], scales.signals[size : size + loop.u.shape[0]]
    X, U, per_x = ca.diag(x), ca.diag(u), ca.diag(1 / x)
    A, B, Q, R = per_x @ A @ X, per_x @ B @ U, X @ Q @ X, U @ R @ U
    power, G, P = A, B @ ca.solve(R, B.T, "qr"), Q
    for _ in range(_DOUBLINGS):
        both = ca.solve(ca.DM.eye(size) + G @ P, ca.horzcat(power, G), "qr")
        power, G, P = power @ both[:, :size], G + power @ both[:, size:] @ power.T, P + power.T @ P @ both[:, :size]
    return -U @ ca.solve(R + B.T @ P @ B, B.T @ P @ A, "qr") @ per_x
