"""The search for a controller with free memory, grown one state at a time from the optimum without that state.

With B = C = 0 a state does nothing, and no slope says what it should do: that is a saddle. A state that is read and
that nothing drives changes no run either, but there the slope along its row of B says what it should remember.

A change of the states' coordinates moves no signal. Its orbits are curved valleys with a flat floor, in which Newton's
method crawls. So the controller is kept in an observer form: with m inputs, input i reads state i, state k reads state
k + m, and of A only the first m columns are free. Almost every controller of that order can be written so.
"""

import dataclasses
from typing import Any

import casadi as ca
import numpy as np

from casccd.arrays import Array, Mask
from casccd.loop.closed_loop import Loop
from casccd.loop.closing import close_loop
from casccd.modeling.controllers import Compensator, Controller, DynamicFeedback, OutputFeedback, Saturated
from casccd.modeling.parameters import Variable, Variables, with_design
from casccd.modeling.specification import Specification, arguments_of
from casccd.optimize.incumbent import Candidate, Search
from casccd.optimize.own_stability import unstable_pole
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.optimize.starts.creeping import hold_on_to_start
from casccd.optimize.starts.initial_designs import first_start
from casccd.optimize.starts.stabilising import stabilised
from casccd.optimize.strategies import Strategy

# A new state begins with each of these poles in turn, until it gains this share of the cost. The first gets them all.
_POLES = (0.8, 0.5, 0.9)
_GAIN = 1e-3
# A controller that is unstable by itself replaces a stable one only if it gains this share.
_WORTH_INSTABILITY = 1e-2
# An entry that is within this share of a bound is held back by it.
_AT_BOUND = 1e-2


def can_grow(scaled: ScaledLoop) -> bool:
    """Whether the controller's memory is wholly free, and the model has no guess for it."""
    memory = scaled.memory
    return memory.is_wholly_free and bool(np.isnan(scaled.loop.design.guess[memory.entries_of(memory.states)]).all())


def grow(search: Search, strategy: Strategy) -> None:
    """The search of each order is the same whatever order is wanted in the end, so a higher one is never dearer."""
    growth = _Growth(search, strategy)
    try:
        for order in range(len(search.scaled.memory.states) + 1):
            growth.search_order(order)
    finally:
        growth.offer_best()
    if search.best is not None and _is_held_back(search.scaled, search.best.design):
        strategy(search, search.best.design)


class _Growth:
    """`best` is the best candidate of any order, with its design laid out for the whole controller."""

    def __init__(self, search: Search, strategy: Strategy) -> None:
        self._search = search
        self._strategy = strategy
        self._memory = search.scaled.memory
        self._best: Candidate | None = None

    def search_order(self, order: int) -> None:
        used = ~self._memory.entries_of(self._memory.states[order:])
        whole = self._search.scaled
        scaled = whole if used.all() else ScaledLoop(_truncated(whole.loop, order, used))
        before = self._best
        if before is None:
            self._descend(scaled, first_start(scaled), used)
            return
        held = self._fixed_by_form(order)[used]
        for pole in _POLES:
            start = self._with_new_state(before.design, order - 1, pole)[used]
            lower, upper = np.where(held, start, scaled.space.bounds)
            self._descend(scaled.within(lower, upper), start, used)
            if order > 1 and _has_gained(before, self._best, _GAIN):
                return

    def offer_best(self) -> None:
        """The checker judges it anew as a design of the user's own problem."""
        if self._best is not None:
            candidate = self._search.offer(self._best.design)
            self._search.keep_if_better(dataclasses.replace(candidate, multipliers=self._best.multipliers))

    def _descend(self, scaled: ScaledLoop, start: Array, used: Mask) -> None:
        monitor = self._search.monitor
        if not (self._best and self._best.met):
            start = stabilised(scaled, start, np.random.default_rng(0), monitor)
        inner = Search(scaled, monitor)
        try:
            self._strategy(inner, start)
            hold_on_to_start(inner, self._strategy, start)
        finally:
            if inner.best is not None:
                design = np.zeros(len(used))
                design[used] = inner.best.design
                self._keep_if_better(dataclasses.replace(inner.best, design=design))
            if used.all():
                self._search.last_tube = inner.last_tube

    def _keep_if_better(self, candidate: Candidate) -> None:
        best = self._best
        loop = self._search.loop
        gives_up_stability = best and unstable_pole(loop, candidate.design) and not unstable_pole(loop, best.design)
        if best and best.met and gives_up_stability and not _has_gained(best, candidate, _WORTH_INSTABILITY):
            return
        if best is None or candidate.rank < best.rank:
            self._best = candidate

    def _fixed_by_form(self, order: int) -> Mask:
        memory = self._memory
        fixed = np.zeros(self._search.loop.design.size, dtype=bool)
        fixed[memory.C[:order, :order]] = True
        fixed[memory.A[:order, len(memory.C) : order]] = True
        return fixed

    def _with_new_state(self, design: Array, state: int, pole: float) -> Array:
        """An earlier state that gained nothing is all zeros, and is set up again too."""
        memory = self._memory
        scaled = self._search.scaled
        inputs = len(memory.C)
        design = design.copy()
        for k in range(state + 1):
            read = memory.C[k, k] if k < inputs else memory.A[k - inputs, k]
            if not design[read]:
                design[memory.A[k, k]] = pole
                design[read] = scaled.natural_sizes[read] * (1.0 if k < inputs else 1 - pole)
        return np.clip(design, *scaled.space.bounds)


def _has_gained(before: Candidate, after: Candidate | None, share: float) -> bool:
    if after is None or not after.met:
        return False
    return not before.met or after.certificate.cost < before.certificate.cost - share * abs(before.certificate.cost)


def _is_held_back(scaled: ScaledLoop, design: Array) -> bool:
    """Whether a bound on the memory's entries is reached. In other coordinates it may not be."""
    lower, upper = scaled.space.bounds
    at_bound = (design < (1 - _AT_BOUND) * lower) | (design > (1 - _AT_BOUND) * upper)
    return bool(at_bound[scaled.memory.entries_of(scaled.memory.states)].any())


def _truncated(loop: Loop, order: int, used: Mask) -> Loop:
    """The loop with the first `order` states of its controller, and with the variables `used` as one vector."""
    problem = loop.specification
    design = loop.design
    symbols = design.symbols[np.flatnonzero(used).tolist(), :]
    variable = Variable("design", symbols, design.lower[used], design.upper[used], design.guess[used])
    arguments: dict[str, Any] = arguments_of(problem) | {
        "parameters": with_design(problem.parameters, Variables([variable])),
        "controller": _first_states(problem.controller, loop, order),
    }
    return close_loop(Specification(**arguments)).at_horizon(loop.horizon)


def _first_states(controller: Controller | None, loop: Loop, order: int) -> Controller:
    if isinstance(controller, Saturated):
        return dataclasses.replace(controller, controller=_first_states(controller.controller, loop, order))
    assert isinstance(controller, Compensator | DynamicFeedback)
    law = loop.law
    sensing = {name: getattr(controller, name) for name in ("measures", "noise", "y_ref", "u_ref")}
    D = ca.jacobian(law.command, law.measured)
    if not order:
        return OutputFeedback(D, **sensing)
    A = ca.jacobian(law.update, law.memory)
    B = ca.jacobian(law.update, law.measured)
    C = ca.jacobian(law.command, law.memory)
    return DynamicFeedback(A[:order, :order], B[:order, :], C[:, :order], D, **sensing)
