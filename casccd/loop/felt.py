"""The part of a loop that its limits can feel.

A state matters if a limit reads it, or if it acts on one that matters. Acting through a sine or a cosine does not
count: those lie in [−1, 1] wherever the state goes, as the ripple of a motor does while its angle grows for ever.
What an operation with a pole or an edge reads or writes matters too, since the loop must stay defined. So does a
state that may reach infinity in a finite time.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from casccd.arrays import Mask
from casccd.loop.closed_loop import Loop
from casccd.loop.observability import observed
from casccd.loop.tape import Operation, Tape, record

PERIODIC = ("sin", "cos")
_BOUNDED = (*PERIODIC, "tanh", "atan", "atan2", "sign", "positive", "nonnegative")
_AS_FAST_AS_OPERANDS = ("add", "subtract", "abs", "clip", "table", "select")


class Felt(NamedTuple):
    """Masks of the entries of z and of u that matter, and of the signals that are made of those alone."""

    states: Mask
    inputs: Mask
    signals: Mask


def everything(loop: Loop) -> Felt:
    return Felt(*(np.ones(part.shape[0], dtype=bool) for part in (loop.z, loop.u, loop.signals)))


def felt_by_limits(loop: Loop) -> Felt:
    """It goes by how the loop is written, so it holds for every design."""
    variables = ca.vertcat(loop.z, loop.u, loop.w)
    size = loop.z.shape[0] + loop.u.shape[0]
    signals = record(loop.signals, variables)
    reads = sources(signals)[list(signals.results), :size]
    limited = loop.faces.H[~loop.faces.returning].any(axis=0)
    seen = np.asarray(reads[limited].any(axis=0))
    coupled = np.zeros((size, size), dtype=bool)
    following = ca.vertcat(loop.dynamics(loop.applied), loop.update, loop.clipped)
    tapes = [record(following[i], variables) for i in range(size)]
    for i, tape in enumerate(tapes):
        reaching = sources(tape, cut=PERIODIC)[:, :size]
        coupled[i] = reaching[tape.results[0]]
        for operation in tape.operations:
            if not _is_defined_everywhere(operation, tape):
                seen[i] = True
                seen |= reaching[operation.operands[0]]
    for i in range(0 if loop.plant.discrete else loop.x.shape[0]):
        # A rate that is at most linear in the states that this one acts on lets it grow exponentially at the most.
        seen[i] |= _degree(tapes[i], observed(coupled.T, np.arange(size) == i)) > 1
    felt = observed(coupled, seen)
    states, inputs = np.split(felt, [loop.z.shape[0]])
    return Felt(states, inputs, signals=np.count_nonzero(reads[:, ~felt], axis=1) == 0)


def sources(tape: Tape, cut: tuple[str, ...] = ()) -> Mask:
    """A row for each of the tape's values: the variables that reach it, other than through the operations `cut`."""
    first = tape.variables + tape.coefficients.shape[0]
    table = np.eye(first + len(tape.operations), tape.variables, dtype=bool)
    for position, operation in enumerate(tape.operations, first):
        if operation.name not in cut:
            table[position] = table[list(operation.operands)].any(axis=0)
    return table


def _degree(tape: Tape, growing: Mask) -> float:
    """The result grows at most as this power of the variables that are `growing`, while the others are bounded."""
    degrees = np.zeros(tape.variables + tape.coefficients.shape[0]).tolist()
    degrees[: len(growing)] = growing.astype(float)
    for operation in tape.operations:
        operands = [degrees[position] for position in operation.operands]
        if operation.name in _BOUNDED or not any(operands):
            degrees.append(0.0)
        elif operation.name in _AS_FAST_AS_OPERANDS:
            degrees.append(max(operands))
        else:
            degrees.append(sum(operands) if operation.name == "multiply" else np.inf)
    return float(degrees[tape.results[0]])


def _is_defined_everywhere(operation: Operation, tape: Tape) -> bool:
    if operation.name != "power":
        return operation.name not in ("log", "log1p", "asin", "tan")
    exponent = tape.coefficients[operation.parameters[0] - tape.variables]
    return bool(exponent.is_constant() and float(exponent) >= 0 and float(exponent).is_integer())
