"""Pieces that cover R(0) and the uncertain parameters, each with its own enclosure."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from casccd.arrays import Array, Mask
from casccd.certify.linear.sampled import Watch
from casccd.certify.nonlinear.enclosure import Detail, Enclosure, Model
from casccd.certify.nonlinear.pieces import Piece
from casccd.certify.nonlinear.tail import settled_bounds

# Symbols whose pairs are kept, at the most. The work for each piece goes as its square.
_TRACKED = 48
# Work for one pass over one piece, above which fewer disturbance symbols are tracked.
_PASS_WORK = 4e7
# Rows × columns × pieces in one batch, which then stays in the processor's cache.
_BATCH_ENTRIES = 400_000
# A round makes at least this many pieces, since so few cost little more than one.
_FEWEST_NEW = 8
# What halving a piece does to the blame on that coordinate.
_RELIEF = 2.5


@dataclass(frozen=True, eq=False)
class Leaf:
    """`table` bounds each column at each step. `blame` says how much of its slack each coordinate causes."""

    piece: Piece
    table: Array
    blame: Array
    trouble: str = ""


class Cover:
    """`columns` are rows over the signals and then the cost's quantities. Those that are `lasting` are bounded from
    each sample to the next, if the limits hold between samples.

    `work` counts all that was spent so far, in the units of a `Ledger`.
    """

    def __init__(self, model: Model, columns: Array, lasting: Mask, scale: Array) -> None:
        self.model, self.steps, self.work, self._operations = model, model.horizon, 0, 1
        self._watch, self._lasting = Watch.of(columns), lasting
        self.detail = Detail(scale=scale)
        self.leaves = self.enclose([model.domain.whole])
        self._first_order, starts = self.detail, len(model.domain.whole.lower)
        if starts <= _TRACKED and model.is_curved:
            room = int(np.sqrt(2 * _PASS_WORK / self._operations))
            self.detail = Detail(True, max(min(_TRACKED, room) - starts, 0), scale=scale)
            self.leaves = self._improved(self.leaves, self.enclose([model.domain.whole]))

    @property
    def table(self) -> Array:
        """Bounds that hold for the whole of R(0) and of the parameters."""
        return np.max([leaf.table for leaf in self.leaves], axis=0)

    @property
    def trouble(self) -> str:
        return next((leaf.trouble for leaf in self.leaves if leaf.trouble), "")

    def enclose(self, pieces: Sequence[Piece]) -> list[Leaf]:
        leaves: list[Leaf] = []
        for batch in self._batches(pieces, self.detail):
            run = Enclosure(self.model, batch, self._watch.basis, self.detail)
            sampled, throughout = map(self._watch.values, run.advance(self.steps))
            tables, ledger = np.where(self._lasting, throughout, sampled), run.ledger
            self.work, self._operations = self.work + ledger.work, ledger.operations
            lost = np.isnan(run.state.data[:, 0, 0]) | ~np.isfinite(tables).all(axis=(1, 2))
            leaves += map(Leaf, batch, tables, ledger.blame, (ledger.trouble if gone else "" for gone in lost))
        return leaves

    def split(self, chosen: Sequence[Leaf], among: slice = slice(None)) -> bool:
        """Cut these leaves across the coordinates most to blame, `among` some. False if none could be cut."""
        cuts = max(1, int(np.log2(_FEWEST_NEW / max(len(chosen), 1))))
        families = {leaf: self._cut(leaf.piece, leaf.blame, cuts, among) for leaf in chosen}
        families = {leaf: pieces for leaf, pieces in families.items() if len(pieces) > 1}
        parents = [leaf for leaf, pieces in families.items() for _ in pieces]
        children = self.enclose([piece for pieces in families.values() for piece in pieces])
        self.leaves = [leaf for leaf in self.leaves if leaf not in families] + self._improved(parents, children)
        return bool(families)

    def redo(self, steps: int) -> None:
        """Enclose every piece again, with the present detail and up to `steps`."""
        self.steps = steps
        leaves = self.leaves
        if len(leaves) == 1 and self.detail.second_order:
            detail, self.detail = self.detail, dataclasses.replace(self._first_order, tolerance=self.detail.tolerance)
            leaves, self.detail = self._improved(leaves, self.enclose([leaves[0].piece])), detail
        self.leaves = self._improved(leaves, self.enclose([leaf.piece for leaf in leaves]))

    def tails(self, most: Array, budget: float) -> Array:
        """For each leaf, bounds under `most` on the first columns, for all steps from the last of the table on.

        They are infinite for a leaf that has none, and for the batches after it, which are not tried.
        """
        bounds, done = np.full((len(self.leaves), len(most)), np.inf), 0
        # The late tube is narrow, so products of disturbances are not worth their cost.
        detail = dataclasses.replace(self.detail, window=0)

        def worth_more(found: Array) -> bool:
            within = (self._watch.values(found)[:, : len(most)] <= most).all()
            return bool(within) and self.work + run.ledger.work < budget

        for batch in self._batches([leaf.piece for leaf in self.leaves], detail):
            run = Enclosure(self.model, batch, self._watch.basis, detail)
            found = self._watch.values(settled_bounds(run, self.steps, worth_more))[:, : len(most)]
            bounds[done : done + len(batch)] = np.where(found <= most, found, np.inf)
            self.work, done = self.work + run.ledger.work, done + len(batch)
            if not np.isfinite(bounds[:done]).all():
                break
        return bounds

    def support(self, directions: Array, steps: int) -> Array:
        """Bounds on other rows at samples 0 … `steps`, over the same pieces."""
        watch = Watch.of(directions)

        def over(pieces: Sequence[Piece], detail: Detail) -> Array:
            runs = (Enclosure(self.model, batch, watch.basis, detail) for batch in self._batches(pieces, detail))
            return watch.values(np.max([run.advance(steps)[0].max(axis=0) for run in runs], axis=0))

        whole = over([self.model.domain.whole], self._first_order)
        return np.minimum(whole, over([leaf.piece for leaf in self.leaves], self.detail))

    def _batches(self, pieces: Sequence[Piece], detail: Detail) -> Iterator[Sequence[Piece]]:
        model = self.model
        passing = (
            model.v.generators.shape[1] * (not model.between_samples) + model.noise.generators.shape[1]
        ) * self.steps
        tracked = detail.second_order * (len(model.domain.whole.lower) + min(detail.window, passing))
        size = max(_FEWEST_NEW, _BATCH_ENTRIES // (model.rows.following.stop * (tracked**2 // 2 + 400)))
        return (pieces[i : i + size] for i in range(0, len(pieces), size))

    def _cut(self, piece: Piece, blame: Array, cuts: int, among: slice) -> list[Piece]:
        whole = self.model.domain.whole
        share = np.zeros(len(blame))
        share[among] = ((piece.upper - piece.lower) / np.maximum(whole.upper - whole.lower, 1e-300))[among]
        # Without blame, as where a piece was lost at once, the widest coordinate is cut.
        scores = np.where(share > 2.0**-20, blame + (1e-3 * blame.max(initial=0.0) + 1e-300) * share, 0.0)
        if not cuts or not scores.any():
            return [piece]
        axis = int(np.argmax(scores))
        relieved = np.where(np.arange(len(blame)) == axis, blame / _RELIEF, blame)
        return [
            part
            for half in self.model.domain.halves(piece, axis)
            for part in self._cut(half, relieved, cuts - 1, among)
        ]

    def _improved(self, known: Sequence[Leaf], leaves: Sequence[Leaf]) -> list[Leaf]:
        """The leaves, with any better bound that is known for a piece that holds theirs."""
        for before, leaf in zip(known, leaves, strict=True):
            # The last row of a shorter table stops at its sample.
            rows = len(before.table) - (len(before.table) < len(leaf.table))
            leaf.table[:rows] = np.minimum(leaf.table[:rows], before.table[:rows])
        bounded = (leaf.table.size and np.isfinite(leaf.table).all() for leaf in leaves)
        return [dataclasses.replace(leaf, trouble="") if ok else leaf for leaf, ok in zip(leaves, bounded, strict=True)]
