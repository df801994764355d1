"""The runs that attain the support values of a linear loop. One move of the adversary finds them exactly."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from casccd.arrays import Array
from casccd.loop.watched import watched_rows
from casccd.runs.adversary import aimed, steepest
from casccd.runs.cases import Cases
from casccd.runs.nature import Nature
from casccd.runs.runner import Runner


class Aim(NamedTuple):
    """A face to take as high as it goes, at the share `moment` of a step, with these uncertain parameters."""

    face: int
    step: int
    moment: float
    parameters: Array


def attaining_runs(runner: Runner, aims: Sequence[Aim], parts: int) -> Cases:
    """One run for each aim, as far as one batch holds them. After its aim, a run goes on with random extremes."""
    loop = runner.loop
    nature = Nature.of(loop, runner.instance, parts)
    random = np.random.default_rng(0)
    if not aims:
        return nature.scattered(2, loop.horizon, random)
    steps = max(loop.horizon, *(aim.step + 1 for aim in aims))
    aims = aims[: runner.batch_size(steps * parts + 1)]
    faces = np.array([aim.face for aim in aims])
    # The end of a step is the next sample, where an input or an output has already jumped.
    latest = np.where(loop.faces.on_state[faces], parts, parts - 1)
    within = np.minimum([round(aim.moment * parts) for aim in aims], latest)
    instants = np.array([aim.step for aim in aims]) * parts + within
    parameters = np.array([aim.parameters for aim in aims])
    starts = dataclasses.replace(nature.scattered(len(aims), steps, random), parameters=parameters)
    trace = runner.blank(starts)
    weights = aimed(instants, watched_rows(loop)[faces], len(trace.observed))
    return dataclasses.replace(steepest(runner, nature, trace, weights), parameters=parameters)
