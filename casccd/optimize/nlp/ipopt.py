"""One run of IPOPT on a program that is given as functions of NumPy arrays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import casadi as ca
import numpy as np

from casccd.arrays import Array

_QUIET = {
    "print_time": False,
    "show_eval_warnings": False,
    "no_nlp_grad": True,
    "calc_lam_p": False,
    "calc_lam_x": False,
}


class Nlp(Protocol):
    """min f(x) subject to g(x) ≤ 0 and bounds on x."""

    def values(self, x: Array) -> tuple[float, Array]: ...

    def slopes(self, x: Array) -> tuple[Array, Array]: ...

    def hessian(self, x: Array, weight: float, multipliers: Array) -> Array: ...

    def accepted(self, x: Array) -> bool:
        """Called after each iteration. True stops the run."""


@dataclass(frozen=True, eq=False)
class Iterate:
    x: Array
    on_bounds: Array
    on_rows: Array
    converged: bool = False


def run_ipopt(nlp: Nlp, start: Iterate, lower: Array, upper: Array, options: Mapping[str, Any]) -> Iterate:
    size, rows = len(start.x), len(start.on_rows)
    dense, errors = ca.Sparsity.dense, list[BaseException]()
    x, none, one, g = dense(size), ca.Sparsity(0, 1), dense(1), dense(rows)
    triangle = np.tril_indices(size)

    function = partial(_Function, errors)

    def gradient(x: Array, _: Array) -> Sequence[Any]:
        return nlp.values(x)[0], nlp.slopes(x)[0]

    def jacobian(x: Array, _: Array) -> Sequence[Any]:
        return nlp.values(x)[1], nlp.slopes(x)[1].T.ravel()

    def hessian(x: Array, _: Array, weight: Array, multipliers: Array) -> Sequence[Any]:
        return [nlp.hessian(x, float(weight[0]), multipliers)[triangle]]

    point, upper_half = {"x": x, "p": none}, ca.Sparsity.upper(size)
    iterate = {"x": x, "f": one, "g": g, "lam_x": x, "lam_g": g, "lam_p": none}
    oracle = function("nlp", point, {"f": one, "g": g}, lambda x, _: nlp.values(x))
    functions = {
        "grad_f": function("grad_f", point, {"f": one, "grad_f_x": x}, gradient),
        "jac_g": function("jac_g", point, {"g": g, "jac_g_x": dense(rows, size)}, jacobian),
        "hess_lag": function("hess_lag", point | {"lam_f": one, "lam_g": g}, {"hess_gamma_x_x": upper_half}, hessian),
        "iteration_callback": function("stop", iterate, {"stop": one}, lambda x, *_: [bool(errors) or nlp.accepted(x)]),
    }
    solver = ca.nlpsol(
        "solver", "ipopt", oracle, {**_QUIET, **functions, "ipopt": {"print_level": 0, "sb": "yes", **options}}
    )
    result = solver(x0=start.x, lam_x0=start.on_bounds, lam_g0=start.on_rows, lbx=lower, ubx=upper, ubg=0)
    if errors:
        raise errors[0]
    x, on_bounds, on_rows = (np.array(result[name].nonzeros()) for name in ("x", "lam_x", "lam_g"))
    return Iterate(x, on_bounds, on_rows, solver.stats()["return_status"] == "Solve_Succeeded")


class _Function(ca.Callback):
    """A Python function as a CasADi one. An exception cannot cross IPOPT, so it is kept in `errors`."""

    def __init__(
        self,
        errors: list[BaseException],
        name: str,
        inputs: Mapping[str, ca.Sparsity],
        outputs: Mapping[str, ca.Sparsity],
        body: Callable[..., Sequence[Any]],
    ) -> None:
        super().__init__()
        self._inputs, self._outputs, self._body, self._errors = (
            list(inputs.items()),
            list(outputs.items()),
            body,
            errors,
        )
        self._zeros = [np.zeros(pattern.nnz()) for pattern in inputs.values()]
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_name_in(self, i: int) -> str:
        return self._inputs[i][0]

    def get_name_out(self, i: int) -> str:
        return self._outputs[i][0]

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return self._inputs[i][1]

    def get_sparsity_out(self, i: int) -> ca.Sparsity:
        return self._outputs[i][1]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        try:
            arrays = [np.frombuffer(a).copy() if a else zeros for a, zeros in zip(arguments, self._zeros, strict=True)]
            values = self._body(*arrays)
        except BaseException as error:
            self._errors.append(error)
            values = [np.nan] * len(results)
        for result, value in zip(results, values, strict=True):
            if result:
                np.frombuffer(result)[:] = value
        return 0
