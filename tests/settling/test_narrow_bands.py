"""Bands that are narrow beside the move, with an uncertain plant."""

import dataclasses

import numpy as np
import pytest

import casccd as cc
from casccd.certify.checkers import checker_for
from casccd.optimize.incumbent import Search
from casccd.optimize.prices import prices_of
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.problem import loop_of
from tests.support.settling import tracker

# A proof of this band takes more than 64 pieces.
BAND = 3e-3


def mover(band, clip=None):
    """x⁺ = x + b (r − x) / 2 from x = 0. The error is −r (1 − b / 2)ⁿ, which is under 10⁻⁶ from step 30 on."""
    p = cc.Parameters()
    b = p.uncertain("b", 0.8, 1.2)
    r = p.known("r", 1, 2)
    controller = cc.StateFeedback([[-0.5]], x_ref=[r])
    return cc.Problem(
        parameters=p,
        plant=cc.LinearPlant([[1]], [[b]], discrete=True, states=["x"], inputs=["u"]),
        controller=controller if clip is None else cc.Saturated(controller, -clip, clip),
        horizon=3,
        operating_region=cc.Box(0, 0),
        requirements=[cc.Settling("x", r - band, r + band, after=30)],
        invariance="tail",
    )


def test_the_drawn_tube_keeps_a_proved_band_and_holds_every_run():
    problem = mover(BAND)
    assert cc.verify(problem).verdict == "safe"
    upper, negated = cc.reach(problem)._over_signals(np.array([[1.0, 0, -1], [-1, 0, 1]])).T
    assert max(upper[30:].max(), negated[30:].max()) <= BAND
    errors = [-r * (1 - b / 2) ** np.arange(len(upper)) for r in (1, 2) for b in np.linspace(0.8, 1.2, 41)]
    assert (upper >= np.max(errors, axis=0) - 1e-12).all()
    assert (-negated <= np.min(errors, axis=0) + 1e-12).all()


@np.errstate(all="ignore")
@pytest.mark.parametrize(("clip", "keeps"), [(1.5, True), (0.05, False)])
def test_a_clip_that_never_acts_gets_the_pieces_of_a_linear_loop(clip, keeps):
    """The command is at most 1. Clipped at 0.05, it cannot move x to 2 in 30 steps."""
    checker = checker_for(loop_of(mover(BAND, clip)))
    instance = checker.instance(np.zeros(0))
    envelope = checker.remainders.envelope(instance)
    assert (envelope is not None and envelope.keeps(instance.bounds)) == keeps


@pytest.mark.parametrize(("room", "priced"), [(1e-6, True), (0.005, False)])
def test_a_side_of_a_band_has_a_price_only_if_it_is_near_on_the_scale_of_the_band(room, priced):
    """The error at step 4 is r (1 − k)⁴, against a band of ±(0.05 + r / 100), which is 0.07 where r = 2."""
    problem = tracker(requirements=lambda r, k: [cc.Settling("x", 0.99 * r - 0.05, 1.01 * r + 0.05, after=2)])
    scaled = ScaledLoop(loop_of(problem))
    candidate = Search(scaled, None).offer(np.array([1 - ((0.07 - room) / 2) ** 0.25]))
    candidate = dataclasses.replace(candidate, multipliers=np.full(len(candidate.excess), 0.01))
    assert candidate.met
    assert ("lower" in [price.side for price in prices_of(scaled, candidate)]) == priced
