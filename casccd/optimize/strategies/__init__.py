"""How each kind of closed loop is searched. A strategy takes a `Search` and a start, and offers what it finds."""

from collections.abc import Callable

from casccd.arrays import Array
from casccd.loop.kind import Kind
from casccd.optimize.incumbent import Search
from casccd.optimize.strategies.rounds import search_by_differences, search_linear

Strategy = Callable[[Search, Array], None]


def strategy_for(kind: Kind, method: str) -> Strategy:
    """The strategy for a kind of loop and a method. Those of the rarer kinds are imported on first use."""
    if method == "slsqp" and kind is not Kind.NONLINEAR:
        return search_by_differences
    match kind:
        case Kind.LINEAR | Kind.UNCERTAIN:
            return search_linear
        case Kind.NONLINEAR:
            from casccd.optimize.strategies.enclosure import search_enclosure_by_differences, search_nonlinear

            return search_enclosure_by_differences if method == "slsqp" else search_nonlinear
        case Kind.PIECEWISE:
            from casccd.optimize.strategies.scenarios import search_piecewise

            return search_piecewise
