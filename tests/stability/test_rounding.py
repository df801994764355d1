"""Loops whose margins floating point gets wrong. The true values are from 400-bit arithmetic."""

import numpy as np
from scipy.linalg import block_diag

import casccd as cc
from casccd.certify.stability.margins import MarginChecker
from casccd.problem import loop_of


def proved_phase(A, B, K):
    problem = cc.Problem(
        plant=cc.LinearPlant(A, B, discrete=True),
        controller=cc.StateFeedback([K]),
        operating_region=cc.Box.symmetric(np.ones(len(B))),
        horizon=1,
        invariance="none",
        requirements=[cc.StabilityMargin(phase=0.1)],
    )
    return MarginChecker(loop_of(problem)).report(np.zeros(0)).limits[0].value


def test_a_pole_that_rounding_moves_inside_the_circle_proves_no_margin():
    """It is 4.3e-9 outside."""
    A = [
        [16968.608696567982, 1.6709953883908104, 0.08130786154500233, -0.0021016748140448576],
        [547017416.655537, 54800.59475490202, 2701.633623147295, -68.81395512764645],
        [2468767640.618586, 241045.0580807169, 11650.950234470442, -303.4174533548219],
        [667427358014.8695, 66386894.26168078, 3255191.478977874, -83418.7143618334],
    ]
    B = [-0.0003532720452823177, -14.502612218897227, -44.44520432700199, -16102.689127908843]
    K = [0.939937188693081, 9.06880080736179e-05, 4.341161608119054e-06, -1.1427918990862055e-07]
    assert proved_phase(A, B, K) == 0


def test_the_top_of_a_sharp_peak_is_found_in_a_badly_scaled_loop():
    A = block_diag(
        [[-0.9999997577939564, 6.553598434545656], [-1.5258785417642576e-09, -0.9999997577939564]],
        [[-0.9999999950300092, 53525.7377780317], [-1.8570470778506049e-13, -0.9999999950300092]],
        [[-0.9999999160013018, 2.4824424243806123e-05], [-0.00039719078790089796, -0.9999999160013018]],
    )
    B = [14.301234788333725, 0.0004294943933210599, 223685.2619400275]
    B += [0.00024445729298185477, 7.711103462045578e-06, -1.9006486016389742e-05]
    K = [-2.551049984637351e-10, -2.4875002600246093e-06, 3.257018655904492e-13]
    K += [-0.00011665935475318594, 0.025639485242755583, -0.014172278246036046]
    assert 11.694 < proved_phase(A, B, K) <= 11.695
