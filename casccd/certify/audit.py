"""Holds a checker's evidence against real runs, made by the code behind `simulate`.

The tube code has no part in these runs. So a mistake in it shows here, as soon as one of them passes a bound.
"""

import dataclasses
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from casccd.arrays import Array, Mask
from casccd.certify.checker import Evidence
from casccd.certify.clearance import Clearance
from casccd.certify.guards import grazes_a_jump
from casccd.certify.rounding_error import rounding_errors
from casccd.loop.binding import binding_instants
from casccd.loop.watched import cost_table_of, watched_rows
from casccd.results.margin import excess_sentence
from casccd.results.trajectory import Trajectory
from casccd.runs.replay import excesses, face_values, trajectory_of, worst_breach
from casccd.runs.runner import Formulas, Runner, Trace

# A replay may be off by this share of its signals' size, and an integrator by this many times the rounding error.
REPLAY_ERROR = 1e-9
_INTEGRATOR_LOSS = 1e4
# A run that is past a limit by this many times the limit has run away, and its earlier steps tell more.
_RUNAWAY = 100.0
# Breaches that are tried as a counterexample.
_BREACHES = 4


class Audit:
    """Replays the evidence's runs. A proof for all time is tried for one horizon past what they and it looked at."""

    def __init__(self, formulas: Formulas, evidence: Evidence) -> None:
        loop = formulas.loop
        findings = evidence.findings
        self.evidence = evidence
        self.doubt = ""
        """Why a run that seemed to break a limit does not count."""
        self._loop = loop
        self._runner = Runner(formulas, evidence.instance, accurate=True)
        self._rows = watched_rows(loop)
        self._parts = evidence.runs.parts
        steps = max(evidence.runs.steps, loop.span)
        if loop.invariance == "none":
            steps = loop.horizon
        elif findings.proof is not None and not findings.suspects:
            steps = max(steps, findings.returns_at or 0) + loop.horizon
        self._binding = binding_instants(loop, steps, self._parts)
        batch = self._runner.batch_size(len(self._binding))
        runs = evidence.runs[:batch].over(steps)
        if loop.pace is not None:  # Whatever made these runs, only those that obey the rate are evidence.
            runs = dataclasses.replace(runs, v=loop.pace.obeyed(runs.v, runs.parts))
        self._trace = self._runner.run(runs)
        self._values = np.nan_to_num(face_values(self._runner, self._trace), nan=-np.inf)
        self._clearance = Clearance(self._runner, evidence, self._trace, self._values, self._binding)

    @cached_property
    def reached(self) -> Array:
        """The most that each face took where it binds, over the steps that the findings speak of."""
        findings = self.evidence.findings
        covered = slice(None) if findings.proof else slice(findings.followed * self._parts + 1)
        return np.where(self._binding, self._values.max(axis=1), -np.inf)[covered].max(axis=0)

    @cached_property
    def cost_table(self) -> Array:
        """That of the runs."""
        values = self._trace.observed[:: self._parts] @ self._rows.T
        return cost_table_of(self._loop, np.where(np.isfinite(values), values, -np.inf).max(axis=1))

    def counterexample(self) -> Trajectory | None:
        """A run that breaks a limit by more than its replay can be off."""
        faces = self._loop.faces
        for run, instant, face in self._breaches():
            # An input or an output belongs to the row of its instant, and a state ends the row before.
            end = instant if faces.on_state[face] else instant + 1
            trace = self._runner.run(self._trace.cases[[run]].until(end))
            binding = np.zeros((end + 1, len(faces)), dtype=bool)
            binding[: len(self._binding)] = self._binding[: end + 1]
            binding[end] &= faces.on_state
            breach = worst_breach(self._runner, trace, binding)
            if breach is None:
                continue
            trajectory = trajectory_of(self._runner, trace, breach)
            assert trajectory.violation is not None
            objection = self._objection(trace, *breach, excess=-trajectory.violation.margin)
            if not objection:
                return trajectory
            self.doubt = self.doubt or f"In one run {excess_sentence(trajectory.violation)}, but {objection}."
        return None

    def contradiction(self) -> str:
        """A sentence on a run that passes a bound which was meant to hold it, or "" if none does."""
        faces = self._loop.faces
        evidence = self.evidence
        findings = evidence.findings
        allowed = self._allowance(self._rows[: len(faces)]) + _INTEGRATOR_LOSS * self._clearance.estimates.max(axis=0)
        for face in np.flatnonzero(self.reached > findings.peaks + allowed):
            return f"A run takes {faces.names[face]!r} past the bound that was computed for it."
        if findings.returns_at is not None:
            there = self._values[findings.returns_at * self._parts].max(axis=0)
            if (there > evidence.instance.bounds + allowed)[faces.returning].any():
                return f"A run is outside R(0) at step {findings.returns_at:,}, where the tube was found to be in it."
        instance = evidence.instance
        targets = np.tile(np.abs(instance.cost_targets), 2)
        allowed = self._allowance(self._rows[len(faces) :]) + REPLAY_ERROR * targets + allowed.max(initial=0.0)
        if (self.cost_table > evidence.cost_table + allowed).any():
            return "A run leaves the bounds that were computed for the cost."
        return ""

    @cached_property
    def rounded_away(self) -> Array:
        """For each face whose bound is within the estimated rounding error of its limit, that error. Else zero."""
        evidence = self.evidence
        if evidence.rigorous:
            return np.zeros(len(self._loop.faces))
        errors = self._clearance.rounded_away()
        return errors if evidence.unrounded is None else np.where(evidence.unrounded, 0.0, errors)

    def _allowance(self, rows: Array) -> Array:
        observed = self._trace.observed
        sizes = np.where(np.isfinite(observed), np.abs(observed), 0.0).max(axis=(0, 1))
        loop = self._loop
        # An input's rate is a difference, which may be zero on every run. It errs as much as its terms do.
        for name in loop.plant.inputs if loop.specification.input_rate_set is not None else ():
            of_input = loop.names.index(name)
            of_rate = of_input + len(loop.plant.inputs) + len(loop.plant.outputs)
            sizes[of_rate] = max(sizes[of_rate], sizes[of_input] / loop.dt)
        return REPLAY_ERROR * np.abs(rows) @ sizes

    def _objection(self, trace: Trace, instant: int, face: int, *, excess: float) -> str:
        """Why this breach may not be real, or "" if it is."""
        evidence = self.evidence
        row = self._rows[[face]]
        if not evidence.rigorous and excess <= rounding_errors(self._runner, trace, np.array([instant]), row)[0]:
            return "rounding alone could cause that"
        if grazes_a_jump(self._runner, trace, instant):
            return "rounding alone could change its mode where the plant jumps"
        if evidence.confirm is not None and not evidence.confirm(trace.cases, instant, face):
            return "an enclosure of that run does not confirm it"
        return ""

    def _breaches(self) -> Iterator[tuple[int, int, int]]:
        """Triples (run, instant, face) past a limit: the faces by the share that they pass it, each at its worst."""
        bounds = self.evidence.instance.bounds
        excess = excesses(self._runner, self._trace, self._binding)
        largest = excess.max(axis=1)
        sizes = np.maximum(np.abs(bounds) + np.abs(self._values[0]).max(axis=0), 1e-300)
        over = np.flatnonzero(largest.any(axis=0))
        order = np.argsort(-largest.max(axis=0)[over] / sizes[over], kind="stable")
        aims = []
        for face in over[order].tolist():
            telling: Mask = (largest[:, face] > 0) & (largest[:, face] < _RUNAWAY * sizes[face])
            if telling.any():
                aims.append((int(np.argmax(largest[:, face] * telling)), face))
            aims.append((int(np.argmax(largest[:, face] > 0)), face))
        for instant, face in list(dict.fromkeys(aims))[:_BREACHES]:
            yield int(np.argmax(excess[instant, :, face])), instant, face
