"""One whole step of a continuous LinearPlant on forms. It takes no strides, so a stiff plant costs no more.

With u and v held, x⁺ = x + Ψ ẋ exactly, where Ψ = ∫₀^dt e^{A s} ds. Over a piece of the uncertain parameters,
Ψ ∈ Ψ₀ + Σ ξᵢ Ψᵢ ± error, and each ξᵢ is that parameter's symbol in the forms. The error weighs ẋ, so it vanishes as
the loop comes to rest, wherever that is.
"""

import numpy as np

from casccd.arrays import Array, symbolic
from casccd.certify.nonlinear.arithmetic import product
from casccd.certify.nonlinear.forms import Forms, boxed, padded, size
from casccd.certify.nonlinear.program import Ledger
from casccd.certify.uncertain.enclosure import Enclosures
from casccd.certify.uncertain.spread import Spread
from casccd.loop.closed_loop import Loop
from casccd.loop.evaluator import Evaluator
from casccd.loop.instance import Instance, Undecidable
from casccd.loop.sampling import sample
from casccd.modeling.plants import LinearPlant


def is_held(loop: Loop) -> bool:
    """Whether a `Hold` stands for the loop's plant. It says nothing of the time between samples."""
    return isinstance(loop.plant, LinearPlant) and not loop.plant.discrete and not loop.between_samples


class Holds:
    """Makes the `Hold` of each batch of pieces."""

    def __init__(self, loop: Loop) -> None:
        assert isinstance(loop.plant, LinearPlant)
        self._loop = loop
        self._A = Evaluator(loop.constants, [loop.plant.A])
        self._enclosures = Enclosures(loop, [symbolic(loop.plant.A)]) if loop.uncertain else None

    def __call__(self, instance: Instance, lower: Array, upper: Array) -> "Hold":
        """`lower` and `upper` have a row of parameters for each piece. A piece that holds a pole gets NaN."""
        states = self._loop.x.shape[0]
        terms = np.full((len(lower), 1 + lower.shape[1], states, states), np.nan)
        errors = np.zeros((len(lower), states, states))
        trouble = ""
        for i in range(len(lower)):
            try:
                integral = self._integral(instance, lower[i], upper[i])
                terms[i], errors[i] = integral.terms, integral.error
            except Undecidable as reason:
                trouble = str(reason)
        return Hold(terms, errors, trouble)

    def _integral(self, instance: Instance, lower: Array, upper: Array) -> Spread:
        constants = np.concatenate([instance.design, (lower + upper) / 2, instance.gain])
        (A,) = self._A(constants)
        identity = np.eye(len(A))
        if self._enclosures is None or (lower == upper).all():
            return Spread.constant(sample(A, identity, self._loop.dt)[1], len(lower))
        (A,) = self._enclosures.spreads([A], constants, instance.certain, lower=lower, upper=upper)
        return sample(A, identity, self._loop.dt)[1]


class Hold:
    """`terms` has the axes (piece, Ψ₀ and then each Ψᵢ, row, column), and `errors` the axes (piece, row, column)."""

    def __init__(self, terms: Array, errors: Array, trouble: str) -> None:
        self._terms = terms
        self._errors = errors
        self._trouble = trouble

    def __call__(self, x: Forms, rates: Forms, ledger: Ledger) -> Forms:
        """x⁺. The parameters' symbols are the last of the ledger's suspects."""
        pieces, states, width = rates.data.shape
        count = self._terms.shape[1] - 1
        moved = padded(x.data, width) + self._terms[:, 0] @ rates.data
        left = np.zeros((count, pieces, states))
        sways = np.zeros((count, pieces, states))
        for i in np.flatnonzero(self._terms[:, 1:].any(axis=(0, 2, 3))).tolist():
            slope = (self._terms[:, 1 + i] @ rates.data).reshape(-1, width)
            symbol = np.zeros(slope.shape)
            symbol[:, ledger.suspects.stop - count + i] = 1.0
            form, radius = product(rates.basis, symbol, slope)
            moved += form.reshape(moved.shape)
            left[i] = radius.reshape(pieces, states)
            sways[i] = size(slope).reshape(pieces, states)
            ledger.charge(states, pieces * width)
        missed = (self._errors @ np.maximum(-rates.low, rates.high)[..., None])[..., 0]
        ledger.charge(1, pieces * width)
        ledger.trouble = ledger.trouble or self._trouble
        if not (left.any() or missed.any()):
            return Forms.of(rates.basis, moved)
        caused = left + missed * sways / (sways.sum(axis=0) + 1e-300)
        shares = caused / (size(moved[..., 1:]) + 1e-300)
        ledger.blame[:, ledger.blame.shape[1] - count :] += np.nan_to_num(shares.sum(axis=2).T, posinf=0.0)
        return Forms.of(rates.basis, boxed(moved, left.sum(axis=0) + missed))
