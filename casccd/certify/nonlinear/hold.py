"""A continuous LinearPlant on forms, for a time h. It takes no strides, so a stiff plant costs no more.

With u and v held, x⁺ = x + Ψ ẋ exactly, where Ψ = ∫₀^h e^{A s} ds. Over a piece of the uncertain parameters,
Ψ ∈ Ψ₀ + Σ ξᵢ Ψᵢ ± error, and each ξᵢ is that parameter's symbol in the forms. The error weighs ẋ, so it vanishes as
the loop comes to rest, wherever that is.
"""

import numpy as np

from casccd.arrays import Array, symbolic
from casccd.certify.nonlinear.arithmetic import product
from casccd.certify.nonlinear.forms import Forms, boxed, size
from casccd.certify.nonlinear.program import Ledger, Program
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

    def __call__(self, instance: Instance, lower: Array, upper: Array, share: float) -> "Hold":
        """Over this share of a step, which is less than all of it where a fractional delay changes the input.

        `lower` and `upper` have a row of parameters for each piece. A piece that holds a pole gets NaN.
        """
        states = self._loop.x.shape[0]
        terms = np.full((len(lower), 1 + lower.shape[1], states, states), np.nan)
        errors = np.zeros((len(lower), states, states))
        trouble = ""
        for i in range(len(lower)):
            try:
                integral = self._integral(instance, lower[i], upper[i], share * self._loop.dt)
                terms[i], errors[i] = integral.terms, integral.error
            except Undecidable as reason:
                trouble = str(reason)
        return Hold(terms, errors, trouble)

    def _integral(self, instance: Instance, lower: Array, upper: Array, duration: float) -> Spread:
        constants = np.concatenate([instance.design, (lower + upper) / 2, instance.gain])
        (A,) = self._A(constants)
        identity = np.eye(len(A))
        if self._enclosures is None or (lower == upper).all():
            return Spread.constant(sample(A, identity, duration)[1], len(lower))
        (A,) = self._enclosures.spreads([A], constants, instance.certain, lower=lower, upper=upper)
        return sample(A, identity, duration)[1]


class Hold:
    """`terms` has the axes (piece, Ψ₀ and then each Ψᵢ, row, column), and `errors` the axes (piece, row, column)."""

    def __init__(self, terms: Array, errors: Array, trouble: str) -> None:
        self._terms = terms
        self._errors = errors
        self._trouble = trouble

    def __call__(self, now: Forms, plant: Program, ledger: Ledger, scale: Array | float) -> Forms:
        """x⁺, where x is the first rows of `now` and `plant` gives ẋ. The parameters are the ledger's last suspects.

        All that the step leaves open becomes one error for each state. It is blamed by its share of that state's
        `scale`, since its share of ẋ stays large however little the loop still moves.
        """
        own = Ledger(ledger.suspects, blame=np.zeros(ledger.blame.shape))
        rates = plant(now, own)
        pieces, states, width = rates.data.shape
        count = self._terms.shape[1] - 1
        moved = self._terms[:, 0] @ rates.data
        left = (self._errors @ np.maximum(-rates.low, rates.high)[..., None])[..., 0]
        for i in np.flatnonzero(self._terms[:, 1:].any(axis=(0, 2, 3))).tolist():
            slope = (self._terms[:, 1 + i] @ rates.data).reshape(-1, width)
            symbol = np.zeros(slope.shape)
            symbol[:, ledger.suspects.stop - count + i] = 1.0
            form, radius = product(rates.basis, symbol, slope)
            moved += form.reshape(moved.shape)
            left += radius.reshape(left.shape)
            own.charge(states, pieces * width)
        left += size(moved[..., now.width :])
        following = now.data[:, :states] + moved[..., : now.width]

        shares = own.blame / (own.blame.sum(axis=1, keepdims=True) + 1e-300)
        ledger.blame += np.nan_to_num(shares * (left / scale).sum(axis=1, keepdims=True), posinf=0.0)
        ledger.charge(own.operations, pieces * width)
        ledger.trouble = ledger.trouble or own.trouble or self._trouble
        return Forms.of(rates.basis, boxed(following, left) if left.any() else following)
