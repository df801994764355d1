"""Pieces that cover R(0) and the uncertain parameters, each with its own enclosure."""

import dataclasses
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from casccd.arrays import Array
from casccd.certify.directions import Directions
from casccd.certify.nonlinear.enclosure import Detail, Enclosure, Model
from casccd.certify.nonlinear.pieces import Piece
from casccd.certify.nonlinear.tail import settled_bounds
from casccd.certify.remainders.starts import simplified
from casccd.loop.watched import watched_rows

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
# For a tube, leaves with more slack than this, which shows in a figure, are cut into up to this many pieces in all.
_TUBE_SLACK = 0.02
_TUBE_PIECES = 16


@dataclass(frozen=True, eq=False)
class Leaf:
    """`table` bounds the watched table for one piece.

    `slack` is that of its `Enclosure`, and `blame` says how much of it each coordinate causes. `work` is its share of
    what its batch cost. `last` has the columns (centre, generators) of a zonotope that holds (z, parameters) at the
    last step, if one was found and may be needed.
    """

    piece: Piece
    table: Array
    blame: Array
    slack: float
    work: float
    last: Array | None
    trouble: str = ""


class Cover:
    """The `leaves` are always the whole of R(0) and of the parameters, followed up to `steps`.

    A limit's bound covers the time from each sample to the next, if the limits hold between samples. `work` counts all
    that was spent so far, in the units of a `Ledger`. A pass over a batch of pieces is cut short at `most_work`.
    """

    def __init__(self, model: Model, scale: Array, most_work: float = np.inf) -> None:
        loop = model.loop
        rows = watched_rows(loop)
        self.model = model
        self.steps = loop.horizon
        self.work = 0
        self.most_work = most_work
        self._operations = 1
        self._directions = Directions.of(rows)
        self._lasting = np.pad(~loop.faces.returning, (0, len(rows) - len(loop.faces)))
        self.detail = self._first_order = Detail(scale=scale)
        whole = model.domain.whole
        self.leaves = self.enclose([whole])
        if len(whole.lower) <= _TRACKED and model.is_curved and self.work < most_work / 2:
            affordable = min(_TRACKED, int(np.sqrt(2 * _PASS_WORK / self._operations)))
            window = max(affordable - len(whole.lower), 0) if model.multiplies_signals else 0
            self.detail = Detail(second_order=True, window=window, scale=scale)
            self.leaves = _improved(self.leaves, self.enclose([whole]))

    @property
    def table(self) -> Array:
        """Bounds that hold for the whole of R(0) and of the parameters."""
        return np.max([leaf.table for leaf in self.leaves], axis=0)

    @property
    def trouble(self) -> str:
        """Why a piece has no bound, if one has none."""
        return next((leaf.trouble for leaf in self.leaves if leaf.trouble), "")

    def enclose(self, pieces: Sequence[Piece], detail: Detail | None = None) -> list[Leaf]:
        leaves = []
        for batch, run in self._enclosures(pieces, self._directions, detail or self.detail):
            sampled, throughout = map(self._directions.values, run.advance(self.steps, self.most_work))
            tables = np.where(self._lasting, throughout, sampled)
            lost = run.lost | ~np.isfinite(tables).all(axis=(1, 2))
            self.work += run.ledger.work
            self._operations = run.ledger.operations
            lasts = run.state.data[:, : self.model.rows.parameters.stop]
            keeps_last = ~lost & np.isfinite(lasts).all(axis=(1, 2)) & (self.model.loop.invariance != "none")
            for i, piece in enumerate(batch):
                leaf = Leaf(
                    piece=piece,
                    table=tables[i],
                    blame=run.ledger.blame[i],
                    slack=run.slack[i],
                    work=run.ledger.work / len(batch),
                    last=simplified(lasts[i]) if keeps_last[i] else None,
                    trouble=run.ledger.trouble if lost[i] else "",
                )
                leaves.append(leaf)
        return leaves

    def split(self, chosen: Sequence[Leaf], among: slice = slice(None), *, twice: Collection[Leaf] = ()) -> bool:
        """Cut these leaves across the coordinates most to blame, `among` some. False if none could be cut.

        Those that are also in `twice` are cut at least twice.
        """
        fewest = int(np.log2(_FEWEST_NEW / max(len(chosen), 1)))
        cuts = {leaf: max(fewest, 2 if leaf in twice else 1) for leaf in chosen}
        families = {leaf: self._cut(leaf.piece, leaf.blame, cuts[leaf], among) for leaf in chosen}
        families = {leaf: pieces for leaf, pieces in families.items() if len(pieces) > 1}
        parents = [leaf for leaf, pieces in families.items() for _ in pieces]
        children = self.enclose([piece for pieces in families.values() for piece in pieces])
        self.leaves = [leaf for leaf in self.leaves if leaf not in families] + _improved(parents, children)
        return bool(families)

    def redo(self, steps: int) -> None:
        """Enclose every piece again, with the present detail and up to `steps`."""
        self.steps = steps
        leaves = self.leaves
        pieces = [leaf.piece for leaf in leaves]
        if len(leaves) == 1 and self.detail.second_order:
            first_order = dataclasses.replace(self._first_order, tolerance=self.detail.tolerance)
            leaves = _improved(leaves, self.enclose(pieces, first_order))
        self.leaves = _improved(leaves, self.enclose(pieces))

    def tails(self, most: Array, budget: float) -> Array:
        """For each leaf, bounds under `most` on the first columns, for all steps from the last of the table on.

        They are infinite for a leaf that has none, and for the batches after it, which are not tried.
        """

        def on_faces(pairs: Array) -> Array:
            return self._directions.values(pairs)[:, : len(most)]

        def worth_more(pairs: Array) -> bool:
            return bool((on_faces(pairs) <= most).all()) and self.work + run.ledger.work < budget

        bounds = np.full((len(self.leaves), len(most)), np.inf)
        done = 0
        # The late tube is narrow, so products of disturbances are not worth their cost.
        detail = dataclasses.replace(self.detail, window=0)
        for batch, run in self._enclosures([leaf.piece for leaf in self.leaves], self._directions, detail):
            found = on_faces(settled_bounds(run, self.steps, worth_more))
            bounds[done : done + len(batch)] = np.where(found <= most, found, np.inf)
            self.work += run.ledger.work
            done += len(batch)
            if not np.isfinite(bounds[:done]).all():
                break
        return bounds

    def support(self, rows: Array, steps: int) -> Array:
        """Bounds on other rows at samples 0 … `steps`, over the same pieces or finer ones."""
        directions = Directions.of(rows)

        def over(pieces: Sequence[Piece], detail: Detail) -> Array:
            tables = [
                run.advance(steps, self.most_work)[0].max(axis=0)
                for _, run in self._enclosures(pieces, directions, detail)
            ]
            return directions.values(np.max(tables, axis=0))

        whole = over([self.model.domain.whole], self._first_order)
        return np.minimum(whole, over(self._tube_pieces(), self.detail))

    def _tube_pieces(self) -> list[Piece]:
        """The leaves' pieces, with the loose ones cut. A proof stops at its limits, however wide the tube is then."""
        loose = [leaf for leaf in self.leaves if leaf.trouble or leaf.slack > _TUBE_SLACK]
        cuts = int(np.log2(max(_TUBE_PIECES / max(len(loose), 1), 1)))
        pieces = [leaf.piece for leaf in self.leaves if leaf not in loose]
        return pieces + [part for leaf in loose for part in self._cut(leaf.piece, leaf.blame, cuts, slice(None))]

    def _enclosures(
        self, pieces: Sequence[Piece], directions: Directions, detail: Detail
    ) -> Iterator[tuple[Sequence[Piece], Enclosure]]:
        """The pieces in batches, each with its enclosure at the start."""
        model = self.model
        per_step = model.noise.generators.shape[1]
        if not model.between_samples:
            per_step += model.v.generators.shape[1]
        tracked = 0
        if detail.second_order:
            tracked = len(model.domain.whole.lower) + min(detail.window, per_step * self.steps)
        columns = tracked**2 // 2 + 400
        size = max(_FEWEST_NEW, _BATCH_ENTRIES // (model.rows.following.stop * columns))
        for first in range(0, len(pieces), size):
            batch = pieces[first : first + size]
            yield batch, Enclosure(model, batch, directions.basis, detail)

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
        halves = self.model.domain.halves(piece, axis)
        return [part for half in halves for part in self._cut(half, relieved, cuts - 1, among)]


def _improved(known: Sequence[Leaf], leaves: Sequence[Leaf]) -> list[Leaf]:
    """The leaves, with any better bound that is known for a piece that holds theirs."""
    improved = []
    for before, leaf in zip(known, leaves, strict=True):
        rows = len(before.table)
        if rows < len(leaf.table):
            rows -= 1  # The last row of a shorter table stops at its sample.
        leaf.table[:rows] = np.minimum(leaf.table[:rows], before.table[:rows])
        if leaf.last is None and len(before.table) == len(leaf.table):
            leaf = dataclasses.replace(leaf, last=before.last)
        bounded = leaf.table.size and np.isfinite(leaf.table).all()
        improved.append(dataclasses.replace(leaf, trouble="") if bounded else leaf)
    return improved
