"""Disturbances that obey a rate, as variables of a program."""

import numpy as np

from casccd.arrays import Array
from casccd.loop.pace import Pace
from casccd.milp.program import Program, widened
from casccd.milp.sources import Source
from casccd.sets import ConvexSet


class PacedSource(Source):
    """Its copies are the disturbances of successive steps.

    A constant one keeps the variable of the first copy, so that bounds which take no LP know it to be constant too.
    """

    def __init__(self, program: Program, of: ConvexSet, pace: Pace) -> None:
        super().__init__(program, of)
        self._pace = pace
        self._latest: Array | None = None

    def draw(self) -> Array:
        pace = self._pace
        forms = super().draw()
        if self._latest is not None:
            before = widened(self._latest, forms.shape[1])
            forms[pace.constant] = before[pace.constant]
            picks = np.eye(len(forms))[pace.channels]
            changes = np.block([[picks, -picks], [-picks, picks]])
            most = np.append(pace.rise, pace.fall)
            limited = np.isfinite(most) & np.tile(~np.isin(pace.channels, pace.constant), 2)
            self._program.require_within(changes[limited], np.vstack([forms, before]), most[limited])
        self._latest = forms
        return forms

    def picks(self, point: Array) -> Array:
        return self._pace.obeyed(super().picks(point))
