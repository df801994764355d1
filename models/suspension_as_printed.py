"""The suspension with R(0) and the stroke limit as the paper prints them: ten times too long.

On this problem the paper's own design needs 17,141 N of its 4,000 N actuator.
"""

import dataclasses

import casccd as cc
from casccd.models import suspension


def problem(stroke: float = 0.5, force: float = 4000.0) -> cc.Problem:
    """`stroke` in m and `force` in N are the limits."""
    printed = cc.Box.symmetric([0.25, 0.75, 0.25, 0.75])
    return dataclasses.replace(suspension.problem(stroke, force), operating_region=printed)
