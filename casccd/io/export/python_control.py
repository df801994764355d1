"""To and from python-control's `StateSpace`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from casccd.errors import ModelError, suggestion
from casccd.extras import require_extra
from casccd.io.export.matrices import Affine, Designed
from casccd.modeling.plants import LinearPlant, unused_name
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
    The outputs keep their number and their order. One that is just the state of the same name keeps that name. Any
    other whose name is taken becomes NAME_output, and a state that it would be mistaken for becomes NAME_state.
    """
    control = require_extra("control", "control")
    if not isinstance(system, control.StateSpace):
        raise ModelError(f"from_control needs a StateSpace, not a {type(system).__name__}. Convert it with control.ss.")
    if system.dt is None:
        raise ModelError("The system's time base is not given (dt=None). Give it dt=0 for continuous time, or a step.")
    labels = list(system.input_labels)
    if len(labels) < system.ninputs or len(system.state_labels) < system.nstates:
        raise ModelError("Two inputs or two states of the system have the same name. Give each a name of its own.")
    chosen = list(disturbances) if isinstance(disturbances, list | tuple) else [disturbances]
    for name in chosen:
        if name not in labels:
            raise ModelError(f"The disturbance {name!r} is not an input of the system. {suggestion(name, labels)}")
    inputs = [name for name in labels if name not in chosen]
    u, v = ([labels.index(name) for name in group] for group in (inputs, chosen))
    states, outputs = _distinct_names(system)
    return LinearPlant(
        system.A,
        system.B[:, u] if u else None,
        system.B[:, v] if v else None,
        discrete=bool(system.dt),
        dt=None if isinstance(system.dt, bool) else system.dt or None,
        C=system.C if outputs else None,
        D=system.D[:, u] if outputs and u else None,
        F=system.D[:, v] if outputs and v else None,
        states=states,
        inputs=inputs,
        disturbances=chosen,
        outputs=outputs,
        units=units or {},
    )


def _distinct_names(system: Any) -> tuple[list[str], list[str]]:
    """Names for the states and for the outputs, such that no name stands for two different signals."""
    states = list(system.state_labels)
    taken = {*states, *system.input_labels, *system.output_labels}
    # Of several outputs with one name, python-control remembers the name of the last alone.
    named = {row: name for name, row in system.output_index.items()}
    outputs = [named.get(row) or unused_name(f"y[{row}]", taken) for row in range(system.noutputs)]
    rows = np.hstack([system.C, system.D])
    for row, name in enumerate(outputs):
        if name in system.input_labels:
            outputs[row] = unused_name(f"{name}_output", taken)
        elif name in states and (rows[row] != np.eye(1, rows.shape[1], states.index(name))).any():
            outputs[row] = unused_name(f"{name}_output", taken)
            states[states.index(name)] = unused_name(f"{name}_state", taken)
    return states, outputs


def to_control(
    problem: Problem, design: Mapping[str, Any] | None = None, *, parameters: Mapping[str, float] | None = None
) -> Systems:
    """The designed `plant`, `controller` and `closed_loop` of a linear problem, each a `StateSpace` with named signals.

    The plant keeps its time base, and maps (inputs, disturbances) to (states, outputs). The controller is discrete and
    maps what it measures to the inputs, so the loop closes with a plus sign; it is None if the problem has none. The
    closed loop is discrete, and maps (disturbances, sensor noise) to (states, inputs, outputs).

    A system with an offset, a reference or no input at all gets one more input, "constant", to hold at 1. Uncertain
    and known parameters take their values in `parameters`, or else the middle of their ranges. One that the controller
    uses must be given.
    """
    control = require_extra("control", "control")
    designed = Designed(problem, design, parameters)
    closed_loop = designed.closed_loop()
    if closed_loop is None:
        raise ModelError(
            f"A StateSpace is linear, and this loop is {loop_of(problem).kind}. Use export() for its design."
        )
    assert isinstance(problem.plant, LinearPlant)
    for name in designed.told:
        if name not in (parameters or {}):
            raise ModelError(
                f"The controller depends on the known parameter {name!r}, and a StateSpace holds one value of it. "
                f"Choose it with parameters={{{name!r}: ...}}, or use export() for C that takes it as an argument."
            )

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
