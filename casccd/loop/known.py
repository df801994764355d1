"""Moves known parameters out of the two places where a tube takes only numbers: a limit's bound and the first memory.

They then stand in the loop's expressions alone, where every proof covers them as it covers uncertain parameters.
"""

import dataclasses

import casadi as ca
import numpy as np

from casccd.arrays import Matrix, simplest, symbolic
from casccd.loop.closed_loop import Loop
from casccd.loop.tape import record
from casccd.modeling.plants import unused_name
from casccd.modeling.symbols import entries_holding

# A reference whose formula has more characters than this is not named by it.
_LONGEST_NAME = 28
# Levels of two formulas that are compared, to see whether they are the same.
_DEPTH = 8


def with_known_moved(loop: Loop) -> Loop:
    """The same runs and the same limits, with bounds and a first memory that depend on the design alone."""
    return with_references(_with_fixed_start(loop))


def with_references(loop: Loop) -> Loop:
    """H s ≤ b + r becomes H s − r ≤ b, where r is the terms that hold a known parameter. Each r is a new signal."""
    faces = loop.faces
    known = loop.uncertain.known.symbols
    bounds = ca.densify(symbolic(faces.bounds))
    moving = entries_holding(bounds, known).ravel()
    if not moving.any():
        return loop
    references: list[ca.SX] = []
    signals = list(loop.names)
    units = list(loop.units)
    subjects = list(faces.subjects)
    weights = np.zeros((len(faces), len(faces)))
    for i in np.flatnonzero(moving).tolist():
        sign = 1.0 if faces.sides[i] == "upper" else -1.0
        fixed, reference = _split(sign * bounds[i], known)
        record(reference, known, f"The limit of {faces.names[i]!r}", smooth=True)
        column = next((j for j, other in enumerate(references) if ca.is_equal(reference, other, _DEPTH)), None)
        if column is None:
            column = len(references)
            references.append(reference)
            signals.append(unused_name(_name(reference), signals))
            units.append(faces.units[i])
        bounds[i] = sign * fixed
        weights[i, column] = -sign
        subjects[i] = f"{subjects[i]} - {signals[len(loop.names) + column]}"
    count = len(references)
    moved = dataclasses.replace(
        faces,
        subjects=tuple(subjects),
        H=np.hstack([faces.H, weights[:, :count]]),
        bounds=simplest(bounds, vector=True),
        on_known=faces.on_known | moving,
    )
    return dataclasses.replace(
        loop,
        signals=ca.vertcat(loop.signals, *references),
        references=ca.vertcat(loop.references, *references),
        names=tuple(signals),
        units=tuple(units),
        faces=moved,
        cost=dataclasses.replace(loop.cost, rows=_padded(loop.cost.rows, count)),
    )


def _with_fixed_start(loop: Loop) -> Loop:
    """A memory that starts at a known value, as a delay line filled with u_ref may, is counted from that value."""
    start = ca.densify(symbolic(loop.memory_start))
    if not entries_holding(start, loop.uncertain.known.symbols).any():
        return loop

    def counted(expression: ca.SX) -> ca.SX:
        return ca.substitute(expression, loop.memory, loop.memory + start)

    return dataclasses.replace(
        loop,
        command=None if loop.command is None else counted(loop.command),
        applied=counted(loop.applied),
        update=counted(loop.update) - start,
        signals=counted(loop.signals),
        memory_start=np.zeros(start.shape[0]),
    )


def _split(total: ca.SX, known: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Two parts that add up to `total`: its terms without a known parameter, and those with one."""
    fixed = ca.SX(0)
    moving = ca.SX(0)
    pending = [(1.0, total)]
    while pending:
        sign, term = pending.pop()
        if not entries_holding(term, known).any():
            fixed += sign * term
        elif term.is_op(ca.OP_ADD):
            pending += [(sign, term.dep(1)), (sign, term.dep(0))]
        elif term.is_op(ca.OP_SUB):
            pending += [(-sign, term.dep(1)), (sign, term.dep(0))]
        elif term.is_op(ca.OP_NEG):
            pending.append((-sign, term.dep(0)))
        else:
            moving += sign * term
    return fixed, moving


def _name(reference: ca.SX) -> str:
    formula = str(reference)
    return formula if len(formula) <= _LONGEST_NAME and "@" not in formula else "reference"


def _padded(rows: Matrix, count: int) -> Matrix:
    return simplest(ca.horzcat(symbolic(rows), ca.SX(rows.shape[0], count)))
