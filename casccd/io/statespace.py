"""To and from python-control's `StateSpace`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from casccd.errors import ModelError, suggestion
from casccd.extras import require_extra
from casccd.io.matrices import Affine, Designed
from casccd.modeling.plants import LinearPlant
from casccd.problem import Problem, loop_of


class Systems(NamedTuple):
    plant: Any
    controller: Any
    closed_loop: Any


def from_control(
    system: Any, disturbances: Sequence[str] | str = (), *, units: Mapping[str, str] | None = None
) -> LinearPlant:
    """The plant of a python-control `StateSpace`, with its signal names and its time base.

    Parameters
    ----------
    disturbances
        The names of the system's inputs that nature chooses. The controller sets the others.
    units
        From signal names to units.

    Notes
    -----
    An output that is just the state of the same name is left out: that state can be measured and limited as it is.
    """
    control = require_extra("control", "control")
    if not isinstance(system, control.StateSpace):
        raise ModelError(f"from_control needs a StateSpace, not a {type(system).__name__}. Convert it with control.ss.")
    if system.dt is None:
        raise ModelError("The system's time base is not given (dt=None). Give it dt=0 for continuous time, or a step.")
    states, labels = list(system.state_labels), list(system.input_labels)
    chosen = list(disturbances) if isinstance(disturbances, list | tuple) else [disturbances]
    for name in chosen:
        if name not in labels:
            raise ModelError(f"The disturbance {name!r} is not an input of the system. {suggestion(name, labels)}")
    inputs = [name for name in labels if name not in chosen]
    u, v = ([labels.index(name) for name in group] for group in (inputs, chosen))
    rows, identity = np.hstack([system.C, system.D]), np.eye(len(states), len(states) + len(labels))
    y = [
        i
        for i, name in enumerate(system.output_labels)
        if name not in states or (rows[i] != identity[states.index(name)]).any()
    ]
    return LinearPlant(
        system.A,
        system.B[:, u] if u else None,
        system.B[:, v] if v else None,
        discrete=bool(system.dt),
        dt=None if isinstance(system.dt, bool) else system.dt or None,
        C=system.C[y] if y else None,
        D=system.D[np.ix_(y, u)] if y and u else None,
        F=system.D[np.ix_(y, v)] if y and v else None,
        states=states,
        inputs=inputs,
        disturbances=chosen,
        outputs=[system.output_labels[i] for i in y],
        units=units or {},
    )


def to_control(problem: Problem, design: Mapping[str, Any] | None = None) -> Systems:
    """The designed `plant`, `controller` and `closed_loop` of a linear problem, each a `StateSpace` with named signals.

    The plant keeps its time base, and maps (inputs, disturbances) to (states, outputs). The controller is discrete and
    maps what it measures to the inputs, so the loop closes with a plus sign; it is None if the problem has none. The
    closed loop is discrete, and maps (disturbances, sensor noise) to (states, inputs, outputs).

    A system with an offset, a reference or no input at all gets one more input, "constant", to hold at 1. Uncertain
    parameters take the middle of their ranges.
    """
    control = require_extra("control", "control")
    designed = Designed(problem, design)
    closed_loop = designed.closed_loop()
    if closed_loop is None:
        raise ModelError(
            f"A StateSpace is linear, and this loop is {loop_of(problem).kind}. Use export() for its design."
        )
    assert isinstance(problem.plant, LinearPlant)

    def converted(system: Affine | None, name: str) -> Any:
        if system is None:
            return None
        blocks, inputs = system.blocks, list(system.inputs)
        B, D = blocks["B"], blocks["D"]
        if system.matrix[:, -1].any() or not inputs:  # python-control mishandles a B without columns.
            B, D = np.hstack([B, blocks["state_offset"]]), np.hstack([D, blocks["output_offset"]])
            inputs.append("constant")
        signals = {"states": list(system.states), "inputs": inputs, "outputs": list(system.outputs)}
        try:
            return control.StateSpace(
                blocks["A"], B, blocks["C"], D, system.dt if problem.dt else True, name=name, **signals
            )
        except ValueError as error:
            raise ModelError(f"python-control refuses the {name}: {error}") from None

    return Systems(
        converted(designed.plant(problem.plant), "plant"),
        converted(designed.controller() if problem.controller else None, "controller"),
        converted(closed_loop, "closed_loop"),
    )
