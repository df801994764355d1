"""The zero-order hold as a graph, by scaling and squaring."""

import casadi as ca
import numpy as np

from casccd.arrays import Matrix, symbolic
from casccd.compiled import Compiled
from casccd.loop.closed_loop import Loop

# With a balanced norm of 1 the series is exact to rounding, and with 3, should sampling miss a peak, to 1e-7.
_DEGREE = 17
_SAMPLES = 32


def zero_order_hold(loop: Loop, A: Matrix, held: Matrix, dt: float) -> ca.Function:
    """(design, parameters) ↦ (e^{A dt}, ∫₀^dt e^{A s} ds · held): the step of ẋ = A x + held · w with w constant."""
    A, size = symbolic(A), A.shape[0]
    squarings = int(np.ceil(np.log2(max(fastest_rate(loop, A) * dt, 1.0))))
    h = dt / 2**squarings
    symbols = [loop.design.symbols, loop.uncertain.symbols]
    arguments = [ca.MX.sym(name, part.shape[0]) for name, part in zip(("design", "parameters"), symbols, strict=True)]
    M, first = ca.Function("plant", symbols, [A * h, ca.densify(ca.horzcat(A, symbolic(held)) * h)])(*arguments)
    # G = [e^M − I, the integral]. Leaving out the identity keeps slow modes accurate through many squarings.
    G = first
    for term in range(_DEGREE, 1, -1):
        G = ca.mac(M / term, G, first)
    for _ in range(squarings):
        G = ca.mac(G[:, :size], G, 2 * G)
    return ca.Function("hold", arguments, [G[:, :size] + ca.DM.eye(size), G[:, size:]])


def fastest_rate(loop: Loop, A: Matrix) -> float:
    """The balanced norm of A over the whole parameter box.

    That is the Perron root of max |A|, which no change of units alters. The series is as indifferent to units, so the
    graph needs no balancing of its own.
    """
    A = symbolic(A)
    lower, upper = (np.append(getattr(loop.design, end), getattr(loop.uncertain, end)) for end in ("lower", "upper"))
    shares = np.random.default_rng(0).uniform(size=(_SAMPLES, len(lower)))
    shares[0], shares[1], shares[2:-8] = 0.0, 1.0, shares[2:-8].round()
    entries = Compiled([ca.vertcat(loop.design.symbols, loop.uncertain.symbols)], [A])
    values = np.abs([entries(point)[0] for point in lower + shares * (upper - lower)])
    largest = np.zeros(A.shape)
    largest[tuple(A.sparsity().get_triplet())] = np.where(np.isfinite(values), values, 0.0).max(axis=0)
    return float(np.abs(np.linalg.eigvals(largest)).max())
