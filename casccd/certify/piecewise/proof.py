"""Follows a switching loop's tube, and spends MILPs only where a limit, a margin or the cost needs them."""

import numpy as np

from casccd.arrays import Array, Mask
from casccd.certify.findings import Findings, summarise
from casccd.certify.piecewise.system import System
from casccd.certify.piecewise.tail import tail_bounds
from casccd.certify.piecewise.unrolling import Budget, Unrolling
from casccd.errors import ModelError
from casccd.loop.binding import binding_limits
from casccd.loop.closed_loop import Loop

# (nodes in all, nodes for one MILP): for what decides the verdict, for exact margins and costs, and for the gates.
# They are separate so that polishing cannot starve the proof. Together they last about a minute.
DECIDING, POLISHING, GATING = (100_000, 20_000), (30_000, 1_500), (30_000, 600)
# Nodes for the gates, and as many for polishing, where a limit is known from the start to be broken.
_HOPELESS = 3_000
# A cost row's bound may be this share of its range too high.
_COST_GAP = 2e-6
# How far past the horizon the tube is followed: this many steps, in windows that double from the first.
_EXTRA_STEPS, _FIRST_WINDOW = 640, 10


def watched_rows(loop: Loop, system: System) -> Array:
    """Over ζ: the faces, then the cost's rows, then their negatives."""
    cost_rows = system.instance.cost_rows
    return np.vstack([loop.faces.H, cost_rows, -cost_rows]) @ system.signals


def cost_box(loop: Loop, system: System, table: Array) -> tuple[Array, Array]:
    """Lower and upper bounds on the cost's rows less their targets, from a table that begins with `watched_rows`."""
    first, count = len(loop.faces), len(system.instance.cost_rows)
    upper, negated = np.split(table[: loop.horizon + 1, first : first + 2 * count], 2, axis=1)
    return -negated - system.instance.cost_targets, upper - system.instance.cost_targets


def weighted_rows(loop: Loop) -> Mask:
    """Which of the cost's rows count at each of steps 0 … N."""
    cost = loop.cost
    table = np.ones((loop.horizon + 1, cost.rows.shape[0]), dtype=bool)
    table[:-1, : cost.tracked], table[-1] = (
        cost.running > 0,
        (np.arange(table.shape[1]) < cost.tracked) & (cost.terminal > 0),
    )
    return table


class Proof:
    """The tube of one system. `table` has a row of bounds for each step: on `watched_rows`, then on z and on −z."""

    def __init__(self, loop: Loop, system: System) -> None:
        self._loop, self._system, self._faces = loop, system, loop.faces
        self._bounds, self._weighted = system.instance.bounds, weighted_rows(loop)
        self._deciding, self._polishing, self._gating = Budget(*DECIDING), Budget(*POLISHING), Budget(*GATING)
        axes = np.eye(system.order, system.signals.shape[1])
        rows = np.vstack([watched_rows(loop, system), axes, -axes])
        self.tube = Unrolling(system, system.instance.region, rows, loop.horizon, self._gating)
        if self._broken:
            self._gating.left, self._polishing.left = _HOPELESS, _HOPELESS
        self._all, self.table = np.arange(len(rows)), list[Array]()

    @property
    def exhausted(self) -> bool:
        return min(self._deciding.left, self._gating.left) <= 0

    def follow(self) -> Findings:
        loop, tube, back, count = self._loop, self.tube, self._faces.returning, len(self._faces)
        horizon, returns_at = loop.horizon, None
        window = max(horizon, _FIRST_WINDOW)
        checkpoint = horizon + window
        while True:
            self._bound_step(returning=returns_at is None)
            if tube.step >= horizon:
                values = np.array(self.table)[:, :count]
                if loop.invariance == "none":
                    return summarise(loop, self._bounds, values, None, "horizon")
                if returns_at is None and (values[-1] <= self._bounds)[back].all():
                    returns_at = tube.step
                if returns_at is not None and not loop.remembers:
                    return summarise(loop, self._bounds, values, returns_at, "return")
                so_far = summarise(loop, self._bounds, values, returns_at, None)
                if not self._holds(so_far) or tube.overflowed:
                    return so_far
                if tube.step == checkpoint:
                    if (tail := self._tail(window)) is not None:
                        whole = summarise(loop, self._bounds, values, returns_at, "tail", tail)
                        if self._holds(whole):
                            return whole
                    checkpoint, window = checkpoint + 2 * window, 2 * window
                    if checkpoint > horizon + max(_EXTRA_STEPS, horizon) or self.exhausted:
                        return so_far
            self._advance()

    def reached(self) -> Array:
        """The faces' values on the worst runs, by step, and −∞ where a face does not bind."""
        adversary = self.tube.adversary
        binding = binding_limits(self._loop, adversary.steps)
        binding[self._loop.horizon] |= self._faces.returning
        return np.where(binding, adversary.reached[:, : len(self._faces)], -np.inf)

    @property
    def _broken(self) -> bool:
        return bool((self.reached() > self._bounds)[:, ~self._faces.returning].any())

    def _advance(self) -> None:
        """A gap is no error once a limit has been broken: the regions need not cover where the loop must not go."""
        try:
            self.tube.advance()
        except ModelError:
            if not (self.reached()[: self.tube.step + 1] > self._bounds)[:, ~self._faces.returning].any():
                raise
            self.tube.overflowed = True
            self.tube.advance()

    def _holds(self, findings: Findings) -> bool:
        return bool((findings.peaks <= self._bounds)[~self._faces.returning].all())

    def _bound_step(self, *, returning: bool) -> None:
        tube, faces, horizon = self.tube, self._faces, self._loop.horizon
        peaks, broken = self.reached().max(axis=0), self._broken
        if broken and min(self._gating.left, self._polishing.left) <= 0:
            tube.widest = 0
        # Where a limit binds by the next step, it binds now: the run may go on.
        last = tube.step == horizon and self._loop.invariance == "none"
        binding = binding_limits(self._loop, tube.step + (not last))[tube.step]
        deciding = np.flatnonzero(binding & (not broken))
        for face in np.flatnonzero(binding | (faces.returning & (tube.step == horizon))):
            # Past the horizon a margin is worth a MILP only where a run has come as near.
            if tube.step <= horizon or tube.reached(face) >= peaks[face]:
                tube.tighten(face, self._polishing, enough=peaks[face])
        back = np.flatnonzero(faces.returning)
        if returning and tube.step >= horizon and not broken and all(tube.reached(i) <= self._bounds[i] for i in back):
            deciding = np.append(deciding, back)
        for face in deciding:
            tube.tighten(face, self._deciding, enough=self._bounds[face])
        if tube.step <= horizon:
            count = self._weighted.shape[1]
            for row in len(faces) + np.flatnonzero(self._weighted[tube.step]):
                gap = _COST_GAP * (tube.reached(row) + tube.reached(row + count))
                for side in (row, row + count):
                    tube.tighten(side, self._polishing, gap=gap)
        else:
            for row in self._all[-2 * self._system.order :]:
                tube.tighten(row, Budget(0, 1), gap=0.05 * abs(tube.reached(row)))
        self.table.append(tube.enclosed(self._all))

    def _tail(self, window: int) -> Array | None:
        upper, negated = np.split(np.max(self.table[-window:], axis=0)[-2 * self._system.order :], 2)
        limits = np.where(self._faces.returning, np.inf, self._bounds)
        rows = self._faces.H @ self._system.signals
        return tail_bounds(self._system, -negated, upper, window, rows, limits, self._gating)
