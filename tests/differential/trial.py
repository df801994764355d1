"""One seed from end to end: draw a loop, attack it, place its limits, ask the checker and judge the answer."""

import pprint
import traceback
from dataclasses import dataclass, field

import numpy as np

import casccd as cc
from tests.differential import judge, replay
from tests.differential.adversary import BEYOND, Adversary
from tests.differential.build import build
from tests.differential.cost import cost_rows
from tests.differential.draw import draw
from tests.differential.limits import place_limits, still_growing
from tests.differential.loop import Loop
from tests.differential.shapes import both_ways
from tests.differential.simulator import Simulator
from tests.differential.timing import with_timing

# Only one seed in so many calls `reach`, where that takes as long as the proof.
REACH_EVERY = {"linear": 1, "uncertain": 2, "nonlinear": 6, "piecewise": 1}


@dataclass
class Outcome:
    """`verdict` is the checker's, or "refused", or "raised". `roomy` is whether every limit has room to spare."""

    loop: Loop
    broken: str | None
    roomy: bool
    verdict: str = "raised"
    reason: str = ""
    findings: list[str] = field(default_factory=list)
    details: list[str] = field(default_factory=list)

    def __str__(self):
        heading = f"{self.broken or 'no limit was put inside a run'}\n{self.verdict}: {self.reason}"
        with np.printoptions(precision=17, linewidth=120):
            return "\n".join([pprint.pformat(self.loop, width=120), heading, *self.details])


def trial(seed):
    simulator = simulator_of(seed)
    loop = simulator.loop
    tube = attack_tube(simulator)
    steps = loop.horizon + 1 + (0 if loop.invariance == "none" else BEYOND[loop.kind])
    batches = [*Adversary(simulator, steps).against_limits(), tube]
    loop, broken = place_limits(loop, batches)
    simulator.loop = loop
    outcome = Outcome(loop, broken, roomy=broken is None and not still_growing(loop, batches))
    try:
        for finding in examine(outcome, simulator, batches, tube):
            outcome.findings.append(finding)
    except Exception as error:
        outcome.details.append(traceback.format_exc())
        record(outcome, error)
    return outcome


def simulator_of(seed):
    """An LQR on a plant that cannot be stabilised has no gain, and so no runs. Such a loop is drawn again."""
    try:
        return Simulator(with_timing(draw(seed)))
    except np.linalg.LinAlgError:
        return Simulator(with_timing(draw(seed, attempt=2)))


def attack_tube(simulator):
    """The worst runs at each sample of the horizon: for each signal, each row of the cost and each face of R(0)."""
    loop, sizes = simulator.loop, simulator.loop.sizes
    signals = both_ways(sizes.rows(np.r_[sizes.x, sizes.u, sizes.y]))
    rows = np.unique(np.vstack([signals, cost_rows(loop), judge.start_faces(loop)[0]]), axis=0)
    return Adversary(simulator, loop.horizon + 1).at_samples(rows, range(loop.horizon + 1))


def examine(outcome, simulator, batches, tube):
    loop = outcome.loop
    problem, design = build(loop)
    certificate = cc.verify(problem, design)
    outcome.verdict, outcome.reason = str(certificate.verdict), certificate.reason
    outcome.details += [f"design {design}", *map(repr, (*certificate.margins, *certificate.return_margins))]
    yield from judge.check_reason(certificate.reason)
    if certificate.verdict == "safe":
        yield from judge.check_safe(loop, certificate, batches)
    if certificate.verdict == "unsafe":
        yield from replay.check_counterexample(simulator, certificate.counterexample)
    # Margins and cost are bounds whatever the verdict, but an uncertain loop that is unsafe gets no proof.
    if certificate.verdict != "unsafe" or loop.kind != "uncertain":
        yield from judge.check_margins(loop, certificate, batches)
        yield from judge.check_return_margins(loop, certificate, tube)
        yield from judge.check_reached(certificate)
        yield from judge.check_cost(loop, certificate, tube)
        yield from judge.check_return(simulator, certificate.returns_at)
    yield from replay.check_simulate(simulator, problem, design)
    if calls_reach(loop):
        yield from judge.check_reach(loop, problem, design, tube)


def calls_reach(loop):
    """A tight tube over two parameters takes seconds."""
    every = REACH_EVERY[loop.kind] * (8 if loop.parameters.dim > 1 else 1)
    return loop.seed % every == 0


def record(outcome, error):
    """A model may be refused, but not once it has a verdict."""
    if type(error) not in (cc.ModelError, cc.CasccdError):
        outcome.findings.append(f"raw exception: {type(error).__name__}: {error}")
    elif outcome.verdict != "raised":
        outcome.findings.append(f"late refusal: {error}")
    else:
        outcome.verdict, outcome.reason = "refused", str(error)
        outcome.findings += judge.check_reason(str(error))
