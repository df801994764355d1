"""Follows a switching loop's tube, and spends MILPs only where a limit, a margin or the cost needs them."""

import numpy as np

from casccd.arrays import Array, Mask
from casccd.certify.findings import Findings, summarise
from casccd.certify.piecewise.system import System
from casccd.certify.piecewise.tail import tail_bounds
from casccd.certify.piecewise.unrolling import Budget, Unrolling
from casccd.certify.remainders.proof import Envelope
from casccd.errors import ModelError
from casccd.loop.binding import binding_limits, limits_and_return
from casccd.loop.closed_loop import Loop
from casccd.loop.watched import cost_table_of, weighted_entries

# Budgets, as (nodes in all, nodes for one MILP). They are separate so that exact margins and costs cannot starve what
# decides the verdict, or the bounds on the switches' gates. Together they last about a minute.
DECIDING = (100_000, 20_000)
POLISHING = (30_000, 1_500)
GATING = (30_000, 600)
# Nodes for the gates, and as many for polishing, where a limit is known from the start to be broken.
_HOPELESS = 3_000
# A bound on one of the cost's quantities may be this share of its range too high, and one on a late state this share.
_COST_GAP = 2e-6
_STATE_GAP = 0.05
# Past the horizon the tube is followed in windows that double from the first, for this many steps in all.
_FIRST_WINDOW = 10
_EXTRA_STEPS = 640


def watched_rows_of(loop: Loop, system: System) -> Array:
    """The columns of `loop.watched`'s table as rows over ζ, but without the cost's targets."""
    cost_rows = system.instance.cost_rows
    return np.vstack([loop.faces.H, cost_rows, -cost_rows]) @ system.signals


def less_targets(loop: Loop, system: System, table: Array) -> Array:
    """The cost table, from a table whose columns begin with `watched_rows_of`."""
    targets = system.instance.cost_targets
    return cost_table_of(loop, table) - np.append(targets, -targets)


class Proof:
    """The tube of one system. `table` has a row of bounds for each step: on `watched_rows_of`, then on z and on −z."""

    def __init__(self, loop: Loop, system: System) -> None:
        self._loop = loop
        self._system = system
        self._faces = loop.faces
        self._bounds = system.instance.bounds
        self._deciding = Budget(*DECIDING)
        self._polishing = Budget(*POLISHING)
        self._gating = Budget(*GATING)
        axes = np.eye(system.order, system.signals.shape[1])
        self._rows = np.vstack([watched_rows_of(loop, system), axes, -axes])
        self.tube = Unrolling(system, system.instance.region, self._rows, loop.horizon, self._gating)
        self.table: list[Array] = []
        if self.broken:
            self._gating.left = _HOPELESS
            self._polishing.left = _HOPELESS

    @property
    def exhausted(self) -> bool:
        return min(self._deciding.left, self._gating.left) <= 0

    @property
    def broken(self) -> bool:
        """Whether a run has passed a limit."""
        return bool(self._past_limits.any())

    @property
    def clipped_faces(self) -> Mask:
        """The limits that the clips keep by themselves."""
        return self.tube.within_clips(self._rows[: len(self._faces)]) <= self._bounds

    def follow(self, envelope: Envelope | None = None) -> Findings:
        """Until the tube returns to R(0), settles, passes a limit or has cost too much.

        It has settled as soon as the `envelope` keeps the limits from there on.
        """
        loop = self._loop
        tube = self.tube
        window = max(loop.horizon, _FIRST_WINDOW)
        checkpoint = loop.span + window
        for _ in range(loop.horizon):
            self._bound_step(may_return=False)
            self._advance()
        returned = False
        while True:
            self._bound_step(may_return=not returned)
            so_far = self._findings()
            returned = bool(so_far.returns)
            if so_far.proof is not None or not so_far.keeps_limits(loop, self._bounds) or tube.overflowed:
                return so_far
            if envelope is not None:
                whole = self._findings(envelope.onward(tube.step + 1))
                if whole.keeps_limits(loop, self._bounds):
                    return whole
            if tube.step == checkpoint:
                whole = self._findings(self._tail(window))
                if whole.proof is not None and whole.keeps_limits(loop, self._bounds):
                    return whole
                window *= 2
                checkpoint += window
                if checkpoint > loop.span + max(_EXTRA_STEPS, loop.horizon) or self.exhausted:
                    return so_far
            self._advance()

    def reached(self) -> Array:
        """The faces' values on the worst runs, by step, and −∞ where a face does not bind."""
        adversary = self.tube.adversary
        values = self.tube.aims.of_rows(adversary.peaks)[:, : len(self._faces)]
        return np.where(limits_and_return(self._loop, adversary.steps), values, -np.inf)

    @property
    def _past_limits(self) -> Mask:
        return (self.reached() > self._bounds) & ~self._faces.returning

    def _findings(self, tail: Array | None = None) -> Findings:
        return summarise(self._loop, self._bounds, np.array(self.table)[:, : len(self._faces)], tail)

    def _advance(self) -> None:
        """A gap is no error once a limit has been broken: the regions need not cover where the loop must not go."""
        try:
            self.tube.advance()
        except ModelError:
            if not self._past_limits[: self.tube.step + 1].any():
                raise
            self.tube.overflowed = True
            self.tube.advance()

    def _bound_step(self, *, may_return: bool) -> None:
        """Add the present step's row to the table."""
        tube = self.tube
        if self.broken and min(self._gating.left, self._polishing.left) <= 0:
            tube.widest = 0
        self._bound_faces(may_return=may_return)
        if tube.step <= self._loop.horizon:
            self._bound_cost()
        else:
            for row in range(len(self._rows) - 2 * self._system.order, len(self._rows)):
                tube.tighten(row, Budget(0, 1), gap=_STATE_GAP * abs(tube.reached(row)))
        self.table.append(tube.enclosed(np.arange(len(self._rows))))

    def _bound_faces(self, *, may_return: bool) -> None:
        loop = self._loop
        tube = self.tube
        peaks = self.reached().max(axis=0)
        broken = self.broken
        # Where a limit binds by the next step, it binds now: the run may go on.
        ends = tube.step == loop.horizon and loop.invariance == "none"
        binding = binding_limits(loop, tube.step if ends else tube.step + 1)[tube.step]
        shown = binding | (self._faces.returning & (tube.step == loop.horizon))
        for face in np.flatnonzero(shown):
            # Past the horizon a margin is worth a MILP only where a run has come as near.
            if tube.step <= loop.horizon or tube.reached(face) >= peaks[face]:
                tube.tighten(face, self._polishing, enough=peaks[face])
        if broken:
            return
        deciding = np.flatnonzero(binding)
        returning = np.flatnonzero(self._faces.returning)
        if may_return and all(tube.reached(face) <= self._bounds[face] for face in returning):
            deciding = np.append(deciding, returning)
        for face in deciding:
            tube.tighten(face, self._deciding, enough=self._bounds[face])

    def _bound_cost(self) -> None:
        tube = self.tube
        count = self._loop.cost.rows.shape[0]
        weighted = weighted_entries(self._loop)[tube.step, :count]
        for upper in len(self._faces) + np.flatnonzero(weighted):
            lower = upper + count
            gap = _COST_GAP * (tube.reached(upper) + tube.reached(lower))
            tube.tighten(upper, self._polishing, gap=gap)
            tube.tighten(lower, self._polishing, gap=gap)

    def _tail(self, window: int) -> Array | None:
        upper, negated = np.split(np.max(self.table[-window:], axis=0)[-2 * self._system.order :], 2)
        return tail_bounds(
            self._system,
            held=(-negated, upper),
            window=window,
            rows=self._rows[: len(self._faces)],
            limits=np.where(self._faces.returning, np.inf, self._bounds),
            budget=self._gating,
        )
