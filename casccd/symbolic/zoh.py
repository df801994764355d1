"""The zero-order hold as a graph, by scaling and squaring."""

import casadi as ca
import numpy as np

from casccd.arrays import Array, Matrix, symbolic
from casccd.compiled import Compiled
from casccd.loop.closed_loop import Loop

# With a balanced norm of 1 the series is exact to rounding, and with 3, should sampling miss a peak, to 1e-7.
_DEGREE = 17
# Points of the parameter box at which A is sampled, and how many of them lie inside it and not at a corner.
_SAMPLES = 32
_INNER_SAMPLES = 8


def zero_order_hold(loop: Loop, A: Matrix, held: Matrix, dt: float) -> ca.Function:
    """(design, parameters) ↦ (e^{A dt}, ∫₀^dt e^{A s} ds · held): the step of ẋ = A x + held · w with w constant."""
    A = symbolic(A)
    squarings = int(np.ceil(np.log2(max(fastest_rate(loop, A) * dt, 1.0))))
    h = dt / 2**squarings
    symbols = [loop.design.symbols, loop.uncertain.symbols]
    arguments = [ca.MX.sym("design", loop.design.size), ca.MX.sym("parameters", loop.uncertain.size)]
    plant = ca.Function("plant", symbols, [A * h, ca.densify(ca.horzcat(A, symbolic(held)) * h)])
    M, first_term = plant(*arguments)
    return ca.Function("hold", arguments, list(squared_series(M, first_term, squarings)))


def squared_series(M: ca.MX, first_term: ca.MX, squarings: int) -> tuple[ca.MX, ca.MX]:
    """The hold over 2^squarings steps of length h, from M = A h and `first_term` = [A held] h."""
    size = M.shape[0]
    # G = [e^M − I, the integral]. Leaving out the identity keeps slow modes accurate through many squarings.
    G = first_term
    for term in range(_DEGREE, 1, -1):
        G = ca.mac(M / term, G, first_term)
    for _ in range(squarings):
        G = ca.mac(G[:, :size], G, 2 * G)
    return G[:, :size] + ca.DM.eye(size), G[:, size:]


def fastest_rate(loop: Loop, A: Matrix) -> float:
    """The balanced norm of A over the whole parameter box.

    That is the Perron root of max |A|, which no change of units alters. The series is as indifferent to units, so the
    graph needs no balancing of its own.
    """
    A = symbolic(A)
    entries = Compiled([ca.vertcat(loop.design.symbols, loop.uncertain.symbols)], [A])
    values = np.abs([entries(point)[0] for point in _points_of_box(loop)])
    rows, columns = A.sparsity().get_triplet()
    largest = np.zeros(A.shape)
    largest[rows, columns] = np.where(np.isfinite(values), values, 0.0).max(axis=0)
    return float(np.abs(np.linalg.eigvals(largest)).max())


def _points_of_box(loop: Loop) -> Array:
    """Values of (design, parameters): the lowest corner, the highest, random corners, and random inner points."""
    lower = np.append(loop.design.lower, loop.uncertain.lower)
    upper = np.append(loop.design.upper, loop.uncertain.upper)
    shares = np.random.default_rng(0).uniform(size=(_SAMPLES, len(lower)))
    shares[:-_INNER_SAMPLES] = shares[:-_INNER_SAMPLES].round()
    shares[0] = 0.0
    shares[1] = 1.0
    return lower + shares * (upper - lower)
