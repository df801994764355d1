"""One seed from end to end, for a loop with a `Settling` and perhaps a known parameter."""

import dataclasses
import traceback

import casadi as ca
import numpy as np

import casccd as cc
from tests.differential import judge, replay
from tests.differential.adversary import BEYOND, Adversary
from tests.differential.build import Builder
from tests.differential.limits import place_limits, still_growing
from tests.differential.margins import side
from tests.differential.signed import Banded, Scheduled, draw_signed, place_band
from tests.differential.simulator import Simulator
from tests.differential.trial import Outcome, record

REFERENCES = {
    "StateFeedback": "x_ref",
    "LQR": "x_ref",
    "OutputFeedback": "y_ref",
    "DynamicFeedback": "y_ref",
    "PID": "setpoint",
}


class SignedBuilder(Builder):
    def __init__(self, loop, schedule, band):
        super().__init__(loop)
        self.schedule = schedule
        self.band = band
        self.t = 0.0
        if schedule:
            self.parameters = cc.Parameters()
            declare = self.parameters.known, self.parameters.uncertain
            ranges = zip(loop.parameters.center, np.diag(loop.parameters.generators), strict=True)
            self.theta = [declare[i](f"theta{i}", c - r, c + r) for i, (c, r) in enumerate(ranges)]
            self.t = self.theta[0] - loop.parameters.center[0]

    def problem(self):
        loop, band = self.loop, self.band
        unit = loop.units[band.signal]
        ends = {limit.row.sum(): limit.row.sum() * limit.bound * unit for limit in band.limits}
        moved = {sign: float(end) + band.slope * float(unit) * self.t for sign, end in ends.items()}
        settling = cc.Settling(loop.sizes.names[band.signal], moved.get(-1), moved.get(1), band.after * loop.dt)
        return dataclasses.replace(super().problem(), requirements=[settling])

    def controller(self):
        controller = super().controller()
        if not (self.schedule and self.schedule.clip):
            return controller
        rise = ca.DM(self.schedule.clip * self.u) * self.t**2
        return dataclasses.replace(controller, upper=ca.SX(controller.upper) + rise)

    def law(self, *limits):
        law, schedule, drawn = super().law(*limits), self.schedule, self.loop.controller
        if not schedule:
            return law
        moved = ca.DM(schedule.reference * self.loop.units[drawn.measures]) * self.t
        if drawn.kind == "NonlinearFeedback":
            return dataclasses.replace(law, law=lambda y: law.law(y - moved))
        shifts = {REFERENCES[drawn.kind]: moved, "u_ref": ca.DM(schedule.u_ref * self.u) * self.t}
        changes = {name: ca.SX(getattr(law, name)) + shift for name, shift in shifts.items()}
        if schedule.gain:
            gains = "BD" if drawn.kind == "DynamicFeedback" else "K"
            changes |= {name: ca.SX(getattr(law, name)) * (1 + schedule.gain * self.t) for name in gains}
        return dataclasses.replace(law, **changes)


def signed_trial(seed):
    loop, schedule, band = draw_signed(seed)
    simulator = Scheduled(loop, schedule) if schedule else Simulator(loop)
    batches = Adversary(simulator, loop.horizon + 1 + BEYOND[loop.kind]).against_limits()
    limited, is_broken = place_limits(loop, batches)
    # Only the band is to be broken.
    loop = dataclasses.replace(limited, limits=() if is_broken else limited.limits)
    simulator.loop = loop = dataclasses.replace(loop, features=loop.features | ({"known"} if schedule else set()))
    band, peaks, broken = place_band(simulator, band)
    outcome = Outcome(loop, broken, roomy=broken is None and not still_growing(loop, batches))
    outcome.details += [repr(schedule), repr(band)]
    try:
        builder = SignedBuilder(loop, schedule, band)
        problem = builder.problem()
        certificate = cc.verify(problem, builder.design)
        outcome.verdict, outcome.reason = str(certificate.verdict), certificate.reason
        outcome.details += map(repr, certificate.margins)
        outcome.findings += judge.check_reason(certificate.reason)
        if certificate.verdict == "safe":
            outcome.findings += judge.check_safe(loop, certificate, batches)
            outcome.findings += check_band(loop, band, peaks, certificate)
        if certificate.verdict == "unsafe":
            outcome.findings += check_counterexample(simulator, band, certificate.counterexample)
            if cc.simulate(problem, builder.design, certificate.counterexample).violation is None:
                outcome.findings.append("simulate: it sees no limit broken in the counterexample")
        outcome.findings += replay.check_simulate(simulator, problem, builder.design)
    except Exception as error:
        outcome.details.append(traceback.format_exc())
        record(outcome, error)
    return outcome


def check_band(loop, band, peaks, certificate):
    """Of a design that is called safe."""
    if band.after and certificate.proof != "tail":
        yield f"proof: it is {certificate.proof!r}, and the band begins later"
    margins = {side(margin): margin for margin in certificate.margins if " from " in margin.name}
    for limit, found in zip(band.limits, peaks, strict=True):
        if found.passes(limit.bound):
            yield f"false safe: the band is {limit.bound:.9g}, and {found}"
        proved = limit.bound - margins[limit.row.sum()].margin / loop.units[band.signal]
        if found.passes(proved):
            yield f"margin: the band's signal is bounded by {proved:.9g}, and {found}"


def check_counterexample(simulator, band, trajectory):
    findings = list(replay.check_counterexample(simulator, trajectory))
    view = Banded(simulator, band)
    choices = replay.choices_of(view.loop, trajectory)
    rows, substeps = len(trajectory.inputs), trajectory.substeps
    replays = [
        view.run(choices, slack=slack) for slack in replay.SLACKS[: None if len(view.loop.plant.modes) > 1 else 1]
    ]
    if any(replay.breaks(view.loop, limit, z, rows, substeps) for limit in band.limits for z in replays):
        return [finding for finding in findings if "breaks no limit" not in finding]
    return findings
