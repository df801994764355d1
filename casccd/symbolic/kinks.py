"""Smooths the kinks of an expression that a user wrote, such as a 1-norm of the gains in the design cost."""

from collections.abc import Callable

import casadi as ca

_KINKS = (ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN)


def with_abs(column: ca.SX, magnitude: Callable[[ca.SX], ca.SX]) -> ca.SX:
    """The column with `magnitude`(y) for each |y|. A maximum and a minimum are written with the |y| of a difference."""
    symbols = ca.vertcat(ca.SX(0, 1), *ca.symvar(column))
    graph = ca.Function("graph", [symbols], [ca.densify(column)])
    codes = [graph.instruction_id(i) for i in range(graph.n_instructions())]
    if not any(code in _KINKS for code in codes):
        return column
    work: dict[int, ca.SX] = {}
    entries: dict[int, ca.SX] = {}
    for i, (code, node) in enumerate(zip(codes, ca.vertsplit(graph.instructions_sx()), strict=True)):
        sources = graph.instruction_input(i)
        targets = graph.instruction_output(i)
        if code == ca.OP_OUTPUT:
            entries[targets[1]] = work[sources[0]]
        elif code == ca.OP_INPUT:
            work[targets[0]] = symbols[sources[1]]
        elif code == ca.OP_CONST:
            work[targets[0]] = ca.SX(graph.instruction_constant(i))
        elif code == ca.OP_CALL:
            work |= {target: node.get_output(j) for j, target in enumerate(targets) if target >= 0}
        else:
            work[targets[0]] = _applied(code, [work[source] for source in sources], magnitude)
    return ca.vertcat(*(entries[i] for i in range(len(entries))))


def _applied(code: int, operands: list[ca.SX], magnitude: Callable[[ca.SX], ca.SX]) -> ca.SX:
    if code == ca.OP_FABS:
        return magnitude(operands[0])
    if len(operands) == 1:
        return ca.SX.unary(code, operands[0])
    first, second = operands
    if code == ca.OP_FMAX:
        return (first + second + magnitude(first - second)) / 2
    if code == ca.OP_FMIN:
        return (first + second - magnitude(first - second)) / 2
    return ca.SX.binary(code, first, second)
