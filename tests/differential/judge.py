"""Findings about a certificate and a tube. Each is a line that starts with its class."""

import re

import numpy as np

import casccd as cc
from tests.differential.adversary import Adversary
from tests.differential.claims import TOLERANCE, peak_at, worst
from tests.differential.cost import cost_over, exact_size, least_size
from tests.differential.margins import match, side

GARBLED = re.compile(r"\bNone\b|\bnan\b|bug in casccd")
# A return later than this is too costly to attack.
LATEST_RETURN = 150


def start_faces(loop):
    """Rows over z and bounds that describe R(0)."""
    normals = loop.start.normals()
    return loop.sizes.rows(loop.sizes.x, normals), loop.start.support(normals)


def is_exact(loop):
    """Whether the checker's tube and the adversary's runs are both exact."""
    return loop.kind == "linear" and not loop.between_samples


def check_reason(text):
    if GARBLED.search(text):
        yield f"reason: {text}"


def check_safe(loop, certificate, batches):
    forever = loop.invariance != "none"
    for index, limit in enumerate(loop.limits):
        found = worst(loop, batches, limit.row, forever)
        if found.passes(limit.bound):
            yield f"false safe: limit {index} is {limit.bound:.9g}, and {found}"
    if forever and certificate.proof not in ("return", "tail"):
        yield f"proof: it is {certificate.proof!r} where all time was asked for"
    if loop.between_samples and certificate.covers != "all instants":
        yield f"proof: it covers {certificate.covers!r} where all instants were asked for"


def check_margins(loop, certificate, batches):
    forever = certificate.verdict == "safe" and loop.invariance != "none"
    for margin in certificate.margins:
        matched = match(loop, margin, loop.limit_rows, loop.bounds)
        if matched is None:
            yield f"margin: no limit is the {margin.side} one of {margin.bound:.9g} on {margin.name!r}"
            continue
        row, value, doubt = matched
        found = worst(loop, batches, row, forever)
        if found.passes(value + doubt) or np.isnan(value):
            yield f"margin: {describe(margin, value, found)}"


def check_return_margins(loop, certificate, z):
    for margin in certificate.return_margins:
        # The checker may describe a flat R(0) by other faces, which cannot be read back from a rounded name.
        if matched := match(loop, margin, *start_faces(loop), reach=np.nanmax(np.linalg.norm(z, axis=-1))):
            row, value, doubt = matched
            found = peak_at(z, row, loop.horizon)
            if found.passes(value + doubt):
                yield f"return margin: {describe(margin, value, found)}"


def describe(margin, value, found):
    return f"{margin.name!r} {margin.side} is bounded by {value:.9g}, and {found}"


def check_reached(certificate):
    for margin in (*certificate.margins, *certificate.return_margins):
        if margin.reached is None:
            continue
        allowance = 1e-6 * (abs(margin.value) + min(abs(margin.bound), 1e3 * abs(margin.value))) + 1e-12
        if side(margin) * (margin.reached - margin.value) > allowance:
            yield f"reached: {margin.reached:.9g} is past the {margin.side} bound {margin.value:.9g} on {margin.name!r}"
    if certificate.reached_cost is not None and certificate.reached_cost > certificate.cost * (1 + 1e-6):
        yield f"reached cost: {certificate.reached_cost:.9g} is above the cost {certificate.cost:.9g}"


def check_cost(loop, certificate, z):
    if loop.cost is None or np.isnan(z[:, : loop.horizon + 1, 0]).any():
        return
    floor = cost_over(loop, z, exact_size if is_exact(loop) else least_size)
    allowance = 10 * TOLERANCE * (1 + floor)
    if not certificate.cost >= floor - allowance:
        yield f"cost: it is {certificate.cost:.9g}, and runs cost {floor:.9g}"
    if is_exact(loop) and certificate.cost > floor + 10 * allowance:
        yield f"loose: the exact cost is {floor:.9g}, not {certificate.cost:.9g}"


def check_return(simulator, step):
    if step is None or step > LATEST_RETURN:
        return
    rows, bounds = start_faces(simulator.loop)
    z = Adversary(simulator, step + 1, switching=step <= LATEST_RETURN // 5).at_samples(rows, [step])
    peaks = [(peak_at(z, row, step), bound) for row, bound in zip(rows, bounds, strict=True)]
    if outside := [found.value - bound for found, bound in peaks if found.passes(bound)]:
        yield f"returns_at: a run is {max(outside):.3g} outside R(0) at step {step}"


def check_reach(loop, problem, design, z):
    sizes = loop.sizes
    rng = np.random.default_rng([loop.seed, 5])
    tube = cc.reach(problem, design)
    signals = np.r_[sizes.x, sizes.u, sizes.y]
    # Elsewhere each signal costs about as much as a proof.
    cheap = is_exact(loop) or loop.kind == "nonlinear"
    for index in signals if cheap else rng.choice(signals, 1):
        name, row = sizes.names[index], sizes.rows(index)
        lower, upper = np.array(tube.bounds(name)) / loop.units[index]
        yield from check_series(loop, f"{name!r} upper", upper, row, z)
        yield from check_series(loop, f"{name!r} lower", -lower, -row, z)
    if loop.kind == "linear" or rng.random() < 0.15:
        row = rng.choice(start_faces(loop)[0])
        yield from check_series(loop, "a support value", tube.support((row / loop.units)[sizes.x]), row, z)


def check_series(loop, name, bounds, row, z):
    for step, bound in enumerate(bounds):
        found = peak_at(z, row, step)
        if found.passes(bound) or np.isnan(bound):
            yield f"reach: {name} at step {step} is {bound:.9g}, and a run reaches {found.value:.9g}"
            return
        if is_exact(loop) and bound > found.value + 100 * TOLERANCE * found.scale:
            yield f"loose: {name} at step {step} is {found.value:.9g} exactly, not {bound:.9g}"
            return
