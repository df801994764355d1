"""A digest of what a problem means, to tell whether a result still belongs to it.

An expression enters by its values at fixed points, not by its graph, which differs between versions of CasADi.
A kink, a jump or a table can change between those points, so each also enters by its operands.
"""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casccd.arrays import Array
from casccd.loop.evaluator import Evaluator
from casccd.loop.lookup import table_points
from casccd.modeling.controllers import Saturated
from casccd.modeling.frozen import store
from casccd.modeling.parameters import Parameters
from casccd.modeling.traced import Traced
from casccd.problem import Problem

# About ten digits. The last few depend on the machine's maths library.
_BITS = 34
# A function of the state has no bounds to draw from, so each probe has a size of its own.
_SIZES = np.logspace(-4, 3, 8)
_SWITCHES = {ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX, ca.OP_SIGN, ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_IF_ELSE_ZERO}


class _Probes(NamedTuple):
    """Each row of `points` gives values to the `symbols`. Those in `varying` are not fixed by a design."""

    symbols: ca.SX
    points: Array
    varying: ca.SX

    def with_signals(self, signals: ca.SX) -> "_Probes":
        values = (2 * _shares("arguments", signals.shape[0]) - 1) * _SIZES[:, None]
        symbols = ca.vertcat(self.symbols, signals)
        return _Probes(symbols, np.hstack([self.points, values]), ca.vertcat(self.varying, signals))


def fingerprint(problem: Problem) -> str:
    """The same for the same model on any machine. Guesses and the order of declarations do not count."""
    variables = [*problem.parameters._design, *problem.parameters._uncertain]
    symbols = ca.vertcat(ca.SX(0, 1), *(ca.vec(variable.symbol.T) for variable in variables))
    points = [np.zeros((len(_SIZES), 0))]
    for variable in variables:
        shares = _shares(variable.name, variable.lower.size)
        shares[0], shares[1] = 0.0, 1.0
        points.append((1 - shares) * variable.lower.ravel() + shares * variable.upper.ravel())
    uncertain = ca.vertcat(ca.SX(0, 1), *(ca.vec(variable.symbol) for variable in problem.parameters._uncertain))
    digest = hashlib.sha256()
    for token in _tokens(_without_echoes(problem), _Probes(symbols, np.hstack(points), uncertain)):
        digest.update(len(token).to_bytes(8, "little") + token)
    return digest.hexdigest()


def _without_echoes(problem: Problem) -> Problem:
    """A record of the same loop without the outputs that just repeat a state. They count only by being measured."""
    plant = problem.plant
    echoes = plant._echoes
    if not echoes:
        return problem
    kept = [row for row, name in enumerate(plant.outputs) if name not in echoes]
    outputs = tuple(plant.outputs[row] for row in kept)
    bare = _with(plant, outputs=outputs, C=plant.C[kept], D=plant.D[kept], F=plant.F[kept])
    if plant.outputs == (outputs or plant.states):  # A controller measures the same signals by default.
        return _with(problem, plant=bare)
    return _with(problem, plant=bare, controller=_measuring(problem.controller, plant.outputs))


def _measuring(controller: Any, names: tuple[str, ...]) -> Any:
    """The controller with these names in `measures`, if it leaves that to the default."""
    if isinstance(controller, Saturated):
        return _with(controller, controller=_measuring(controller.controller, names))
    return _with(controller, measures=names) if getattr(controller, "measures", ()) is None else controller


def _with(record: Any, **fields: Any) -> Any:
    """A copy with other fields, which is not checked again."""
    changed = object.__new__(type(record))
    store(changed, **vars(record) | fields)
    return changed


def _tokens(value: Any, probes: _Probes) -> Iterator[bytes]:
    if isinstance(value, Traced):
        probes = probes.with_signals(ca.vertcat(*value.arguments))
        yield from _tokens(value.result, probes)
        yield from sorted(set(_switches(value.result, probes)))
    elif isinstance(value, ca.SX):
        if any(map(_is_comparison, value.nonzeros())):  # Its truth at a few points would miss a moved bound.
            value = ca.vertcat(*(e.dep(0) - e.dep(1) if _is_comparison(e) else e for e in value.nonzeros()))
        evaluate = Evaluator(probes.symbols, [value])
        yield from (_rounded(evaluate(point)[0]) for point in probes.points)
    elif isinstance(value, Parameters):
        yield from _tokens(_declared(value), probes)
    elif dataclasses.is_dataclass(value):
        yield type(value).__name__.encode()
        yield from _tokens(_chosen(value), probes)
    elif isinstance(value, Mapping):
        yield from _tokens(sorted(value.items(), key=lambda item: item[0]), probes)
    elif isinstance(value, list | tuple):
        yield b"list of %d" % len(value)
        for item in value:
            yield from _tokens(item, probes)
    elif value is None or isinstance(value, str):
        yield str(value).encode(errors="backslashreplace")
    else:
        yield _rounded(np.array(value, dtype=float))


def _declared(parameters: Parameters) -> dict[str, Any]:
    """The declarations by kind. A kind that is not used is left out, so a new kind changes no fingerprint."""
    groups = {"design": parameters._design, "uncertain": parameters._uncertain}
    ranges = {kind: {v.name: (v.lower, v.upper, v.unit) for v in group} for kind, group in groups.items()}
    optional = {"known": sorted(v.name for v in parameters._uncertain if v.known)}
    return ranges | _catalogues(parameters) | {kind: declared for kind, declared in optional.items() if declared}


def _catalogues(parameters: Parameters) -> dict[str, Any]:
    """Each list of choices, and each part's numbers by its label, in whatever order the rows were given."""
    listed: dict[str, Any] = {}
    for variable in parameters._design:
        if (catalogue := variable.catalogue) and catalogue.columns:
            rows = dict(zip(catalogue.values, catalogue.rows[:, :-1], strict=True))
            listed[variable.name] = catalogue.columns, catalogue.units, rows
        elif catalogue:
            listed[variable.name] = catalogue.rows
    return {"catalogues": listed} if listed else {}


def _switches(expression: ca.SX, probes: _Probes) -> Iterator[bytes]:
    """A token for each kink, jump or table that acts on something varying. A smooth function has none."""
    graph = ca.Function("graph", ca.symvar(expression), [expression])
    for i, node in enumerate(ca.vertsplit(graph.instructions_sx())):
        code = graph.instruction_id(i)
        if code not in _SWITCHES and code != ca.OP_CALL:
            continue
        operands = [node.dep(j) for j in range(node.n_dep())]
        if not ca.depends_on(ca.vertcat(*operands), probes.varying):
            continue
        parts = [b"".join(_tokens(operand, probes)) for operand in operands]
        if code == ca.OP_CALL:
            parts += _tokens(table_points(node.which_function()), probes)
        elif node.is_commutative():
            parts.sort()
        yield b"".join(parts)


def _is_comparison(entry: ca.SX) -> bool:
    return entry.is_op(ca.OP_LE) or entry.is_op(ca.OP_LT)


def _chosen(record: Any) -> dict[str, Any]:
    """The fields that are not at their defaults. So a new option in casccd changes no fingerprint."""
    fields = [(f.name, getattr(record, f.name), f.default) for f in dataclasses.fields(record) if f.init]
    return {name: value for name, value, default in fields if type(value) is not type(default) or value != default}


def _shares(name: str, size: int) -> Array:
    """Numbers in [0, 1), one row for each probe, that depend on nothing but the name."""
    stream = hashlib.shake_128(name.encode(errors="backslashreplace")).digest(4 * size * len(_SIZES))
    return np.frombuffer(stream, dtype="<u4").reshape(len(_SIZES), size) / 2.0**32


def _rounded(array: Array) -> bytes:
    with np.errstate(all="ignore"):
        mantissa, exponent = np.frexp(array)
        rounded = np.ldexp(np.round(mantissa * 2.0**_BITS), exponent - _BITS) + 0.0
    return str(array.shape).encode() + np.where(np.isnan(rounded), np.nan, rounded).astype("<f8").tobytes()
