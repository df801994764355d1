"""One run of IPOPT on a program that is given as functions of NumPy arrays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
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

_Signature = Mapping[str, ca.Sparsity]


class Nlp(Protocol):
    """min f(x) subject to g(x) ≤ 0 and bounds on x."""

    def values(self, x: Array) -> tuple[float, Array]:
        """f and g."""

    def slopes(self, x: Array) -> tuple[Array, Array]:
        """The gradient of f and the Jacobian of g."""

    def hessian(self, x: Array, weight: float, multipliers: Array) -> Array:
        """The Hessian of weight · f + multipliers · g."""

    def accepted(self, x: Array) -> bool:
        """Called after each iteration. True stops the run."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Iterate:
    """A primal-dual point of IPOPT."""

    x: Array
    bound_multipliers: Array
    row_multipliers: Array
    converged: bool = False


def run_ipopt(nlp: Nlp, start: Iterate, *, lower: Array, upper: Array, options: Mapping[str, Any]) -> Iterate:
    """Solve the program within these bounds on x. An exception in one of its functions is raised once IPOPT ends."""
    errors: list[BaseException] = []
    callbacks = _callbacks(nlp, variables=len(start.x), rows=len(start.row_multipliers), errors=errors)
    values = callbacks.pop("nlp")
    ipopt_options = {"print_level": 0, "sb": "yes", **options}
    solver = ca.nlpsol("solver", "ipopt", values, {**_QUIET, **callbacks, "ipopt": ipopt_options})
    result = solver(
        x0=start.x, lam_x0=start.bound_multipliers, lam_g0=start.row_multipliers, lbx=lower, ubx=upper, ubg=0
    )
    if errors:
        raise errors[0]
    return Iterate(
        x=np.array(result["x"].nonzeros()),
        bound_multipliers=np.array(result["lam_x"].nonzeros()),
        row_multipliers=np.array(result["lam_g"].nonzeros()),
        converged=solver.stats()["return_status"] == "Solve_Succeeded",
    )


def _callbacks(nlp: Nlp, *, variables: int, rows: int, errors: list[BaseException]) -> dict[str, ca.Callback]:
    """The program's functions, under the names and with the signatures that CasADi's `nlpsol` expects."""
    triangle = np.tril_indices(variables)

    def values(x: Array, _: Array) -> Sequence[Any]:
        return nlp.values(x)

    def gradient(x: Array, _: Array) -> Sequence[Any]:
        return nlp.values(x)[0], nlp.slopes(x)[0]

    def jacobian(x: Array, _: Array) -> Sequence[Any]:
        return nlp.values(x)[1], nlp.slopes(x)[1].T.ravel()

    def hessian(x: Array, _: Array, weight: Array, multipliers: Array) -> Sequence[Any]:
        return [nlp.hessian(x, float(weight[0]), multipliers)[triangle]]

    def should_stop(x: Array, *_: Array) -> Sequence[Any]:
        return [bool(errors) or nlp.accepted(x)]

    empty = ca.Sparsity(0, 1)
    scalar = ca.Sparsity.dense(1)
    per_variable = ca.Sparsity.dense(variables)
    per_row = ca.Sparsity.dense(rows)
    point = {"x": per_variable, "p": empty}
    weighted_point = point | {"lam_f": scalar, "lam_g": per_row}
    iterate = {"x": per_variable, "f": scalar, "g": per_row, "lam_x": per_variable, "lam_g": per_row, "lam_p": empty}
    signatures: dict[str, tuple[Callable[..., Sequence[Any]], _Signature, _Signature]] = {
        "nlp": (values, point, {"f": scalar, "g": per_row}),
        "grad_f": (gradient, point, {"f": scalar, "grad_f_x": per_variable}),
        "jac_g": (jacobian, point, {"g": per_row, "jac_g_x": ca.Sparsity.dense(rows, variables)}),
        "hess_lag": (hessian, weighted_point, {"hess_gamma_x_x": ca.Sparsity.upper(variables)}),
        "iteration_callback": (should_stop, iterate, {"stop": scalar}),
    }
    return {
        name: _Function(name, body, inputs=inputs, outputs=outputs, errors=errors)
        for name, (body, inputs, outputs) in signatures.items()
    }


class _Function(ca.Callback):
    """A Python function as a CasADi one. An exception cannot cross IPOPT, so it is kept in `errors`."""

    def __init__(
        self,
        name: str,
        body: Callable[..., Sequence[Any]],
        *,
        inputs: _Signature,
        outputs: _Signature,
        errors: list[BaseException],
    ) -> None:
        super().__init__()
        self._body = body
        self._inputs = list(inputs.items())
        self._outputs = list(outputs.items())
        self._errors = errors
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
            # CasADi passes no buffer for an input that is all zeros.
            arrays = [
                np.frombuffer(buffer).copy() if buffer else zeros
                for buffer, zeros in zip(arguments, self._zeros, strict=True)
            ]
            values = self._body(*arrays)
        except BaseException as error:
            self._errors.append(error)
            values = [np.nan] * len(results)
        for result, value in zip(results, values, strict=True):
            if result:
                np.frombuffer(result)[:] = value
        return 0
