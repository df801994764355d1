"""Whether each face's bound is clear of its limit by more than rounding is estimated to move it."""

import math
from functools import cached_property

import numpy as np

from casccd.arrays import Array, Indices, Mask
from casccd.certify.checker import Evidence
from casccd.certify.rounding_error import rounding_errors
from casccd.loop.watched import watched_rows
from casccd.runs.adversary import aimed, steepest
from casccd.runs.nature import Nature
from casccd.runs.replay import face_values
from casccd.runs.runner import Runner, Trace

# Faces whose rounding is estimated, however long the runs.
_LEAST_ESTIMATES = 2


class Clearance:
    """Estimates each face at three instants, which are the rows of its tables.

    They are step 0, the later instant where the runs are highest, and their end, by which errors have had longest to
    grow. `values` are the faces' along `trace`, −∞ where undefined, and `binding` says where each counts.
    """

    def __init__(self, runner: Runner, evidence: Evidence, trace: Trace, values: Array, binding: Mask) -> None:
        self._runner = runner
        self._evidence = evidence
        self._trace = trace
        self._values = values
        self._binding = binding
        self._rows = watched_rows(runner.loop)
        self._batch = runner.batch_size(len(binding))
        findings = evidence.findings
        self._proved = np.array([findings.first, findings.later, findings.later])

    @cached_property
    def estimates(self) -> Array:
        """On the highest run at hand. Where the faces are too many, those with the least room are taken."""
        shares = self._room.min(axis=0) / np.maximum(np.abs(self._evidence.instance.bounds), 1e-300)
        taken = np.zeros(self._room.shape, dtype=bool)
        taken[:, np.argsort(shares)[: max(self._batch, _LEAST_ESTIMATES)]] = True
        taken[0] &= np.isfinite(self._proved[0])
        errors = np.zeros(taken.shape)
        for places, instants, faces in self._batches(taken):
            trace = self._highest(instants, faces)
            errors[places, faces] = rounding_errors(self._runner, trace, instants, self._rows[faces])
        return errors

    def rounded_away(self) -> Array:
        """For each face whose bound is within the estimated rounding error of its limit, that error. Else zero.

        A run at hand may round where the worst one does not. So a face in doubt is estimated again on runs aimed at
        it, and an instant at which these stay lower has that much more room.
        """
        doubtful = (self._room < self.estimates).any(axis=0) & np.isfinite(self._proved)
        errors = np.zeros(doubtful.shape)
        heights = np.full(doubtful.shape, -np.inf)
        for places, instants, faces in self._batches(doubtful):
            heights[places, faces], errors[places, faces] = self._aimed_estimates(instants, faces)
        errors = np.fmax(errors, heights - self._proved)
        room = self._room.copy()
        room[1:] += np.nan_to_num(heights[1:].max(axis=0) - heights[1:], posinf=0.0)
        room = np.minimum(room, self._evidence.instance.bounds - heights)
        return np.where(doubtful & (room < errors), errors, 0.0).max(axis=0)

    @cached_property
    def _room(self) -> Array:
        """To the limit, from the bound or from a run above it: a tube may round in ways that no run does."""
        heights = np.take_along_axis(self._values.max(axis=1), self._instants, axis=0)
        reached = np.where(np.isfinite(self._proved), heights, -np.inf)
        return self._evidence.instance.bounds - np.maximum(self._proved, reached)

    @cached_property
    def _instants(self) -> Indices:
        returns_at = self._evidence.findings.returns_at
        highest = np.where(self._binding, self._values.max(axis=1), -np.inf)[1:]
        last = len(highest) - np.isfinite(highest)[::-1].argmax(axis=0)
        instants = np.array([0 * last, highest.argmax(axis=0) + 1, last])
        if returns_at is not None:
            instants[1:, self._runner.loop.faces.returning] = returns_at * self._trace.cases.parts
        return instants

    def _batches(self, chosen: Mask) -> list[tuple[Indices, Indices, Indices]]:
        """The rows, the instants and the faces of the chosen entries of a table."""
        places, faces = np.nonzero(chosen)
        if not len(faces):
            return []
        entries = np.array([places, self._instants[places, faces], faces])
        batches = np.array_split(entries, math.ceil(len(faces) / self._batch), axis=1)
        return [(batch[0], batch[1], batch[2]) for batch in batches]

    def _highest(self, instants: Indices, faces: Indices) -> Trace:
        return self._trace[self._values[instants, :, faces].argmax(axis=1)]

    def _aimed_estimates(self, instants: Indices, faces: Indices) -> tuple[Array, Array]:
        """Each face's height and error after one move of the adversary, or before it where that is higher."""
        runner = self._runner
        rows = self._rows[faces]
        before = self._highest(instants, faces)
        nature = Nature.of(runner.loop, runner.instance, before.cases.parts)
        after = runner.run(steepest(runner, nature, before, aimed(instants, rows, len(before.observed))))
        old = self._values[instants, :, faces].max(axis=1)
        new = face_values(runner, after)[instants, np.arange(len(faces)), faces]
        errors = np.where(
            new >= old, rounding_errors(runner, after, instants, rows), rounding_errors(runner, before, instants, rows)
        )
        return np.fmax(old, new), errors
