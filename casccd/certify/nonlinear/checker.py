"""The checker of a nonlinear loop."""

from functools import cached_property

import numpy as np

from casccd.arrays import Array
from casccd.certify.checker import Checker, Evidence
from casccd.certify.nonlinear.cover import Cover
from casccd.certify.nonlinear.enclosure import Model, Programs
from casccd.certify.nonlinear.proof import Proof
from casccd.certify.nonlinear.refinement import Refinement
from casccd.certify.remainders.proof import Remainders
from casccd.loop.closed_loop import Loop
from casccd.loop.instance import Instance, Undecidable


class NonlinearChecker(Checker):
    """It keeps its latest proof, since a tube is drawn from that."""

    def __init__(self, loop: Loop) -> None:
        super().__init__(loop)
        self._latest: Proof | None = None
        self._boxes: dict[int, Array] = {}

    def examine(self, instance: Instance) -> Evidence:
        proof = Proof(self.model(instance), self.formulas, lambda: self.remainders)
        evidence = proof.evidence()
        self._latest = proof
        self._boxes = {}
        return evidence

    def refinement(self, instance: Instance) -> Refinement:
        return Refinement(self.model(instance), self.formulas)

    def model(self, instance: Instance) -> Model:
        return self._programs.model(instance)

    def proof(self, design: Array) -> Proof:
        if self._latest is None or not np.array_equal(self._latest.refinement.model.instance.design, design):
            self.examine(self.instance(design))
        assert self._latest is not None
        return self._latest

    def support(self, design: Array, directions: Array, steps: int) -> Array:
        try:
            proof = self.proof(design)
        except Undecidable:
            return np.full((steps + 1, len(directions)), np.inf)
        enclosed = self._enclosed(proof.refinement.cover, directions, steps)
        return enclosed if proof.envelope is None else np.minimum(enclosed, proof.envelope.support(directions, steps))

    @cached_property
    def remainders(self) -> Remainders:
        return Remainders(self.loop)

    def _enclosed(self, cover: Cover, directions: Array, steps: int) -> Array:
        signals = len(self.loop.names)
        axes = np.eye(signals, self.loop.watched.shape[0])
        if (np.count_nonzero(directions, axis=1) > 1).any():
            return cover.support(directions @ axes, steps)
        # A figure asks for one signal after another, and one pass gives them all.
        if steps not in self._boxes:
            self._boxes[steps] = cover.support(np.vstack([axes, -axes]), steps)
        weights = directions.sum(axis=1)
        columns = np.argmax(directions != 0, axis=1) + np.where(weights < 0, signals, 0)
        return np.where(weights == 0, 0.0, self._boxes[steps][:, columns] * np.abs(weights))

    @cached_property
    def _programs(self) -> Programs:
        return Programs(self.loop)
