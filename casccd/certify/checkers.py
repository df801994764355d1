"""The checker of each kind of closed loop. Each is imported when first needed."""

from casccd.certify.checker import Checker
from casccd.loop.closed_loop import Loop
from casccd.loop.kind import Kind
from casccd.loop.linearisation import is_linear, linearised


def checker_for(loop: Loop) -> Checker:
    if is_linear(loop):
        loop = linearised(loop)
    match loop.kind:
        case Kind.LINEAR:
            from casccd.certify.linear.checker import LinearChecker

            return LinearChecker(loop)
        case Kind.UNCERTAIN:
            from casccd.certify.uncertain.checker import UncertainChecker

            return UncertainChecker(loop)
        case Kind.NONLINEAR:
            from casccd.certify.nonlinear.checker import NonlinearChecker

            return NonlinearChecker(loop)
        case Kind.PIECEWISE:
            from casccd.certify.piecewise.checker import PiecewiseChecker

            return PiecewiseChecker(loop)
