"""The loops on which a `StabilityMargin` can be asked for."""

import casadi as ca

from casccd.capacity import MAX_MARGIN_STATES, require_at_most
from casccd.errors import ModelError
from casccd.loop.closed_loop import Loop
from casccd.loop.kind import Kind
from casccd.loop.tape import holds_table


def require_margins_apply(loop: Loop) -> None:
    """Refuse a `StabilityMargin` on a loop that has none, or whose margin cannot be proved."""
    if not loop.least_margins:
        return
    if loop.specification.controller is None:
        raise ModelError("StabilityMargin needs a feedback loop, and the problem has no controller. Give it one.")
    what = "With StabilityMargin, the number of states of the closed loop"
    require_at_most(loop.z.shape[0], MAX_MARGIN_STATES, what, "Reduce the model, or leave that requirement out.")
    if loop.uncertain and loop.kind is Kind.NONLINEAR:
        model = ca.vertcat(loop.dynamics(loop.u), loop.command, loop.update)
        if holds_table(model, ca.vertcat(loop.z, loop.w, loop.u)):
            raise ModelError(
                "StabilityMargin over a range of parameters is not supported on a model that looks up a signal in a "
                "table. Fit a formula to the table, fix the parameters, or leave the requirement out."
            )
