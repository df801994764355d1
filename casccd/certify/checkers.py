"""The checker of each kind of closed loop. Each is imported when first needed."""

from casccd.certify.checker import Checker
from casccd.modeling.kind import Kind
from casccd.modeling.linearisation import is_linear, linearised
from casccd.modeling.problem import Problem


def checker_for(problem: Problem) -> Checker:
    if is_linear(problem):
        problem = linearised(problem)
    match problem._kind:
        case Kind.LINEAR:
            from casccd.certify.linear.checker import LinearChecker

            return LinearChecker(problem)
        case Kind.UNCERTAIN:
            from casccd.certify.uncertain.checker import UncertainChecker

            return UncertainChecker(problem)
        case Kind.NONLINEAR:
            from casccd.certify.nonlinear.checker import NonlinearChecker

            return NonlinearChecker(problem)
        case Kind.PIECEWISE:
            from casccd.certify.piecewise.checker import PiecewiseChecker

            return PiecewiseChecker(problem)
