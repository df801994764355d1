"""Loops small enough to work out by hand."""

import casccd as cc


def scalar(a=0.5, *, discrete=True, outputs=None, **changes):
    """x⁺ (or ẋ) = a x + u + v from |x| ≤ 1, for 3 steps, with `changes` to the Problem."""
    plant = cc.LinearPlant(a, 1, 1, discrete=discrete, states="x", inputs="u", disturbances="v", **outputs or {})
    parts = {"plant": plant, "operating_region": cc.Box(-1, 1), "horizon": 3, "dt": None if discrete else 1.0}
    return cc.Problem(**parts | changes)


def margin_of(certificate, name, side="upper"):
    (margin,) = [margin for margin in certificate.margins if (margin.name, margin.side) == (name, side)]
    return margin
