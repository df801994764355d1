"""Each `Settling` as faces that begin to bind at a later step."""

import math
from collections.abc import Sequence

from casccd.capacity import MAX_HORIZON, require_at_most
from casccd.errors import ModelError
from casccd.loop.faces import Face, limit_faces
from casccd.modeling.settling import Settling
from casccd.modeling.specification import Specification

# A count of samples within this share of a whole number means that number, as 0.3 / 0.1 does.
_ROUNDING = 1e-12


def settling_faces(problem: Specification, names: Sequence[str]) -> list[Face]:
    """Over the signals with these names."""
    columns = {name: i for i, name in enumerate(names)}
    faces = []
    for settling in problem.requirements:
        if not isinstance(settling, Settling):
            continue
        if problem.invariance == "none":
            raise ModelError(
                f'The Settling of {settling.signal!r} is a claim for all time, and invariance="none" ends at the '
                'horizon. Use invariance="tail".'
            )
        onset = _onset(problem, settling)
        when = f" from {settling.after:g} s" if problem.dt else f" from step {onset:g}"
        band = {settling.signal: (settling.lower, settling.upper)}
        faces += [face._replace(onset=onset, when=when) for face in limit_faces(band, "Settling", (), columns, names)]
    return faces


def _onset(problem: Specification, settling: Settling) -> float:
    """`after` in samples. Where limits hold at the samples alone, it is the first sample that is no earlier."""
    samples = settling.after / (problem.dt or 1.0)
    require_at_most(samples, MAX_HORIZON, f"In the Settling of {settling.signal!r}, after / dt")
    if math.isclose(samples, round(samples), rel_tol=_ROUNDING):
        return round(samples)
    return samples if problem.between_samples else math.ceil(samples)
