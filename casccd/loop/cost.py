"""The cost as rows over the loop's signals."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from casccd.arrays import Matrix, simplest, sized, symbolic
from casccd.errors import ModelError, count, listing, suggestion
from casccd.modeling.cost import TubeCost
from casccd.modeling.plants import Plant


@dataclass(frozen=True, eq=False)
class CostRows:
    """A TubeCost as rows over the loop's signals s: the quantities are `rows` s − `targets`.

    The first `tracked` rows come from Q. The others pick the inputs, and are absent if their weight is zero.
    """

    design: Matrix
    rows: Matrix
    targets: Matrix
    tracked: int
    terminal: float
    running: float
    control: float


def cost_rows(cost: TubeCost | None, plant: Plant, signals: Sequence[str]) -> CostRows:
    """The cost over the signals with these names. No cost is a cost of zero."""
    cost = cost or TubeCost(terminal=0, running=0, Q=np.zeros((0, len(plant.states))))
    on = plant.states if cost.on is None else cost.on
    Q = _checked_weights(cost, plant, on)
    quantities = Q.shape[0]
    x_ref = sized(
        cost.x_ref, quantities, "The cost's x_ref", f"Q has {count(quantities, 'row')}: it is a target for Q x"
    )
    u_ref = sized(cost.u_ref, len(plant.inputs), "The cost's u_ref", plant._has("inputs"))
    position = {name: i for i, name in enumerate(signals)}
    pick = ca.SX.eye(len(signals))
    rows = [ca.SX(0, len(signals))]
    targets = [ca.SX(0, 1)]
    if (cost.terminal or cost.running) and quantities:
        rows.append(Q @ pick[[position[name] for name in on], :])
        targets.append(symbolic(x_ref))
    tracked = sum(part.shape[0] for part in rows)
    if cost.control and plant.inputs:
        rows.append(pick[[position[name] for name in plant.inputs], :])
        targets.append(symbolic(u_ref))
    return CostRows(
        design=cost.design,
        rows=simplest(ca.vertcat(*rows)),
        targets=simplest(ca.vertcat(*targets), vector=True),
        tracked=tracked,
        terminal=cost.terminal,
        running=cost.running,
        control=cost.control,
    )


def _checked_weights(cost: TubeCost, plant: Plant, on: Sequence[str]) -> ca.SX:
    """The cost's Q, which must have a column for each of the plant's signals `on`."""
    known = (*plant.states, *plant.inputs, *plant.outputs)
    for name in on:
        if name not in known:
            raise ModelError(f"The cost is on {name!r}, which is not a signal. {suggestion(name, known)}")
    Q = ca.SX.eye(len(on)) if cost.Q is None else symbolic(cost.Q)
    if Q.shape[1] != len(on):
        meaning = plant._has("states") if cost.on is None else f"the cost is on {len(on)} ({listing(on)})"
        raise ModelError(f"Q has {count(Q.shape[1], 'column')} but {meaning}.")
    return Q
