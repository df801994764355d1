"""The matrix of the loop broken at its inputs, as a graph of the design, with its derivatives."""

from functools import cached_property

import casadi as ca
import numpy as np

from casccd.arrays import Array, symbolic
from casccd.compiled import Compiled
from casccd.loop.opening import Opening
from casccd.loop.operating_point import Tangent, Tangents
from casccd.modeling.plants import LinearPlant
from casccd.symbolic.constants import constants_graph
from casccd.symbolic.mpc import condensed
from casccd.symbolic.tube import Scales
from casccd.symbolic.zoh import squared_series, zero_order_hold

# From an equilibrium, each step with a fixed inverse makes one more derivative of it exact.
_NEWTON_STEPS = 2


class OpenedGraph:
    """The arguments are the design, the parameters, the equilibrium there, and the inverse of its drift's slopes.

    A continuous plant's step is halved `squarings` times for its series.
    """

    def __init__(self, opening: Opening, scales: Scales, squarings: int) -> None:
        loop = opening.loop
        size = loop.z.shape[0]
        self._design = ca.MX.sym("design", loop.design.size)
        parameters = ca.MX.sym("parameters", loop.uncertain.size)
        z = ca.MX.sym("z", size)
        inverse = ca.MX.sym("inverse", size * size)
        self._arguments = [self._design, parameters, z, inverse]
        constants = constants_graph(loop, scales)(self._design, parameters)
        constants = ca.vertcat(constants, _free_plan(opening, self._design, parameters, constants))
        symbols = [loop.z, opening.constants]
        drift = ca.Function("drift", symbols, [opening.drift])
        for _ in range(_NEWTON_STEPS * opening.is_curved):
            z = z - ca.reshape(inverse, size, size).T @ drift(z, constants)
        slopes = [ca.sparsify(slope) for slope in opening.slopes]
        A, B, drive, control = ca.Function("slopes", symbols, slopes)(z, constants)

        def hold(duration: float) -> tuple[ca.MX, ca.MX]:
            h = duration / 2**squarings
            return (A, B) if opening.discrete else squared_series(A * h, ca.densify(ca.horzcat(A, B) * h), squarings)

        self._entries = ca.densify(ca.vec(ca.vertcat(opening.moved(drive, hold), control).T))
        self._size = size + loop.u.shape[0]

    def slopes(self, *arguments: Array) -> Array:
        """Variables × rows × columns."""
        return self._slopes(*(argument.ravel() for argument in arguments))[0].reshape(-1, self._size, self._size)

    def hessian(self, weights: Array, *arguments: Array) -> Array:
        """Of the sum of the entries times `weights`."""
        flat = self._hessian(weights.ravel(), *(argument.ravel() for argument in arguments))[0]
        return flat.reshape(self._design.shape[0], -1)

    @cached_property
    def _slopes(self) -> Compiled:
        return Compiled(self._arguments, [ca.densify(ca.jacobian(self._entries, self._design))])

    @cached_property
    def _hessian(self) -> Compiled:
        weights = ca.MX.sym("weights", self._entries.shape[0])
        hessian, _ = ca.hessian(ca.dot(weights, self._entries), self._design)
        return Compiled([weights, *self._arguments], [ca.densify(hessian)])


class OpenedGraphs:
    """Gives the graph for each tangent. One is built for each mode, and again if the plant has become much faster."""

    def __init__(self, tangents: Tangents, scales: Scales) -> None:
        self._tangents = tangents
        self._scales = scales
        self._graphs: dict[int, tuple[int, OpenedGraph]] = {}

    def __call__(self, tangent: Tangent) -> OpenedGraph:
        rest = self._tangents.modes[tangent.mode]
        opening = rest.opening
        A = opening.unpacked(rest.entries(tangent.z, tangent.constants)[0]).A
        rate = 0.0 if opening.discrete else np.abs(np.linalg.eigvals(np.abs(A))).max()
        needed = int(np.ceil(np.log2(max(rate * opening.loop.dt, 1.0))))
        if tangent.mode not in self._graphs or self._graphs[tangent.mode][0] < needed:
            self._graphs[tangent.mode] = needed + 1, OpenedGraph(opening, self._scales, needed + 1)
        return self._graphs[tangent.mode][1]


def _free_plan(opening: Opening, design: ca.MX, parameters: ca.MX, constants: ca.MX) -> ca.MX:
    """An MPC's plan over (x, 1) while no limit acts, column by column."""
    loop = opening.loop
    plant = loop.plant
    if loop.law.predictive is None:
        return ca.MX(0, 1)
    assert isinstance(plant, LinearPlant)
    held = ca.horzcat(*map(symbolic, (plant.B, plant.E, plant.offset)))
    if plant.discrete:
        step = ca.Function("plant", [loop.constants], [ca.densify(symbolic(plant.A)), ca.densify(held)])(constants)
    else:
        step = zero_order_hold(loop, plant.A, held, loop.dt)(design, parameters)
    data = condensed(loop)(*step, constants)
    planned = data.shape[0]
    return -ca.vec(ca.solve(data[:, :planned], data[:, planned:-2], "qr"))
