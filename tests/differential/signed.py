"""Loops with a settling band, and with a first parameter θ that the controller knows.

All that depends on θ does so through t = θ − the middle of its range.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from tests.differential.adversary import BEYOND, Adversary
from tests.differential.claims import worst
from tests.differential.combinations import kind_of
from tests.differential.draw import draw
from tests.differential.loop import Limit
from tests.differential.shapes import Shape
from tests.differential.simulator import PRECISE, Simulator
from tests.differential.timing import with_timing

SCHEDULED_GAINS = {"StateFeedback", "OutputFeedback", "DynamicFeedback"}


@dataclass(frozen=True)
class Schedule:
    """The slopes in t of the reference and of u_ref. The error is weighed by 1 + `gain` t.

    The clip's upper limit rises by `clip` t², so that the limits stay in order.
    """

    reference: np.ndarray
    u_ref: np.ndarray
    gain: float
    clip: float


@dataclass(frozen=True)
class Band:
    """From `after` samples on, z[signal] − `slope` t keeps the `limits`, whose rows pick the signal or its negative."""

    signal: int
    after: float
    slope: float
    limits: tuple[Limit, ...]


def draw_signed(seed):
    """A loop that is claimed for all time, its schedule or None, and a band that has no bounds yet."""
    rng = np.random.default_rng([seed, 8])
    loops = (with_timing(draw(seed, attempt)) for attempt in itertools.count(10))
    loop = next(loop for loop in loops if loop.invariance != "none" and has_gain(loop))
    may_gain_one = not loop.features & {"uncertain", "MPC", "PiecewiseAffinePlant", "NonlinearPlant"}
    if may_gain_one and rng.random() < (0.1 if loop.between_samples else 0.45):
        features = loop.features | {"uncertain"}
        range_ = Shape("Box", rng.uniform(-1, 2, 1), np.diag(rng.uniform(0.3, 1, 1)))
        loop = replace(loop, features=features, kind=kind_of(features), parameters=range_)
    schedule = draw_schedule(rng, loop) if loop.parameters.dim and rng.random() < 0.85 else None
    return replace(loop, cost=None), schedule, draw_band(rng, loop, schedule)


def has_gain(loop):
    """An LQR has none on a plant that cannot be stabilised."""
    try:
        Simulator(loop)
    except np.linalg.LinAlgError:
        return False
    return True


def draw_schedule(rng, loop):
    controller = loop.controller
    has_clip = controller.upper is not None and np.isfinite(controller.upper).all()
    has_u_ref = controller.kind not in ("no controller", "NonlinearFeedback")
    return Schedule(
        reference=rng.normal(0, 0.5, len(controller.measures)) * (rng.random() < 0.8),
        u_ref=rng.normal(0, 0.1, loop.sizes.inputs) * (has_u_ref and rng.random() < 0.5),
        gain=rng.uniform(-0.5, 0.5) * (controller.kind in SCHEDULED_GAINS and rng.random() < 0.6),
        clip=rng.uniform(0, 0.2) * (has_clip and rng.random() < 0.2),
    )


def draw_band(rng, loop, schedule):
    """It begins anywhere from the start to some steps past the horizon, and often between two samples."""
    sizes = loop.sizes
    signal = int(rng.choice(np.r_[sizes.x, sizes.x, sizes.u, sizes.y]))
    after = int(rng.integers(loop.horizon + 5)) + rng.choice([0, 0, 0.3, 0.5])
    slope = rng.normal(0, 0.5) if schedule and rng.random() < 0.75 else 0.0
    signs = [[1], [-1], [1, -1]][rng.choice(3, p=[0.2, 0.2, 0.6])]
    return Band(signal, after, slope, tuple(Limit("Settling", "", sign * sizes.rows(signal)) for sign in signs))


def offsets(loop, choices):
    """t for each run, as a column."""
    return choices.parameters[:, :1] - loop.parameters.center[:1]


class Scheduled:
    """A simulator in which each run's controller is told that run's θ."""

    def __init__(self, loop, schedule):
        self.loop = loop
        self.schedule = schedule

    def run(self, choices, tolerance=PRECISE, slack=0.0):
        schedule, controller = self.schedule, self.loop.controller
        t = offsets(self.loop, choices)
        told = replace(
            controller,
            reference=controller.reference + t * schedule.reference,
            u_ref=controller.u_ref + t * schedule.u_ref,
            upper=None if controller.upper is None else controller.upper + schedule.clip * t**2,
        )
        simulator = Simulator(replace(self.loop, controller=told))
        law = simulator.law
        simulator.law = lambda error, memory: law(error * (1 + schedule.gain * t), memory)
        return simulator.run(choices, tolerance, slack)


class Banded:
    """A simulator whose limits are the band's. It shows the band's signal less its slope, and only once it binds."""

    def __init__(self, simulator, band):
        self.loop = replace(simulator.loop, limits=band.limits)
        self.simulator = simulator
        self.band = band

    def run(self, choices, tolerance=PRECISE, slack=0.0):
        band = self.band
        z = self.simulator.run(choices, tolerance, slack)
        if band.slope:
            z[..., band.signal] -= band.slope * offsets(self.loop, choices)[..., None]
        steps, points = z.shape[1:3]
        times = np.arange(steps)[:, None] + np.linspace(0, 1, points)
        early = times < band.after - 1e-9
        # The end of a step still has that step's input.
        early[:, -1] = times[:, -1] < band.after + 1e-9
        z[:, early] = np.nan
        return z


def place_band(simulator, band):
    """The band with its bounds, the worst run at each side, and a phrase on the side that is broken, or None.

    A side has little room, so that the steps before the band begins often pass it.
    """
    rng = np.random.default_rng([simulator.loop.seed, 9])
    view = Banded(simulator, band)
    steps = int(band.after) + view.loop.horizon + BEYOND[view.loop.kind]
    batches = Adversary(view, steps).against_limits()
    peaks = [worst(view.loop, batches, limit.row, forever=True) for limit in band.limits]
    shares = rng.choice([0.01, 0.05, 0.3]) * rng.uniform(1, 2, len(peaks))
    broken = None
    if rng.random() < 0.4:
        shares[0] = -(10 ** rng.uniform(-6, -2))
        broken = f"the band is {-shares[0]:.1e} inside a run at step {peaks[0].step}"
    bounds = [
        np.nan_to_num(peak.value, neginf=1.0) + share * peak.scale for peak, share in zip(peaks, shares, strict=True)
    ]
    limits = tuple(replace(limit, bound=bound) for limit, bound in zip(band.limits, bounds, strict=True))
    return replace(band, limits=limits), peaks, broken
