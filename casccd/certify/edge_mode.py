"""Explains a missing proof by a mode of the loop's linearisation. It proves nothing."""

from casccd.certify.checker import Evidence
from casccd.certify.linear.checker import LinearChecker
from casccd.errors import ModelError
from casccd.loop.closed_loop import Loop
from casccd.loop.kind import Kind
from casccd.loop.linearisation import linearised


def edge_mode(loop: Loop, evidence: Evidence) -> str:
    """Sentences on a mode that a limit feels and that does not die out soon, or ""."""
    if loop.kind not in (Kind.NONLINEAR, Kind.PIECEWISE):
        return ""
    try:
        linear = linearised(loop)
        if linear.kind not in (Kind.LINEAR, Kind.UNCERTAIN):
            return ""
        checker = LinearChecker(linear)
        mode = checker.slowest_mode(checker.system(checker.instance(evidence.instance.design)))
    except ModelError:
        return ""
    return mode and f"The loop was linearised at the centre of R(0). {mode}"
