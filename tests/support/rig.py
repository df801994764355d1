"""A random linear loop with a simulator of its own, written from the documented formulas: the checker's oracle."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

import casccd as cc
from tests.support.shapes import POLYHEDRA, SHAPES, random_shape

STATES, INPUTS, DISTURBANCES, OUTPUTS = 3, 2, 2, 2
DT = 0.4
LONG = 150
"""Steps after which every rig has settled."""
SIGNALS = ["x1", "x2", "x3", "u1", "u2", "y1", "y2", "u1 rate", "u2 rate"]
_SIZES = {
    "A": (STATES, STATES), "B": (STATES, INPUTS), "E": (STATES, DISTURBANCES), "offset": (STATES,),
    "C": (OUTPUTS, STATES), "D": (OUTPUTS, INPUTS), "F": (OUTPUTS, DISTURBANCES),
}  # fmt: skip
_GAINS = {
    "state": {"K": (INPUTS, STATES), "x_ref": (STATES,)},
    "sparse": {"K": (INPUTS, STATES), "x_ref": (STATES,)},
    "lqr": {"Q": (STATES,), "R": (INPUTS,), "x_ref": (STATES,)},
    "output": {"K": (INPUTS, OUTPUTS), "y_ref": (OUTPUTS,)},
    "dynamic": {"A": (2, 2), "B": (2, OUTPUTS), "C": (INPUTS, 2), "D": (INPUTS, OUTPUTS), "y_ref": (OUTPUTS,)},
    "pid": dict.fromkeys(["kp", "ki", "kd", "filter_time", "setpoint"], (INPUTS,)),
}
_CONTROLLERS = {
    "state": cc.StateFeedback, "sparse": cc.StateFeedback, "lqr": cc.LQR, "output": cc.OutputFeedback,
    "dynamic": cc.DynamicFeedback, "pid": cc.PID,
}  # fmt: skip


@dataclass(frozen=True)
class Features:
    controller: str = "state"
    discrete: bool = False
    delay: int = 0
    between: bool = False
    invariance: str = "return"
    uncertain: int = 0
    sized_by_design: bool = False
    odd_units: bool = False


class Rig:
    def __init__(self, features, seed):
        self.features, self.measuring = features, features.controller in ("output", "dynamic", "pid")
        rng = np.random.default_rng(seed)
        self._draw(rng)
        while not self._settles():
            self._draw(rng)

    def problem(self, limits=None, **changes):
        """The problem, with limits by signal name, and the design that makes it this loop."""
        features, p, design = self.features, cc.Parameters(), {}

        def variable(name, value):
            design[name] = value
            return p.design(name, value - 0.5 * np.abs(value), value + 0.5 * np.abs(value))

        gains = {name: variable(name, value) for name, value in self.gains.items()}
        if features.controller == "sparse":
            K, free = self.gains["K"], gains["K"]
            gains["K"] = [[free[0, 0], 0, K[0, 2]], [0, free[1, 1], free[1, 2]]]
        region, disturbances, noise = self.region.set, self.disturbances.set, self.noise.set
        if features.sized_by_design:
            size = variable("size", 2.0) / 2
            region, disturbances, noise = (_stretched(given, size) for given in (region, disturbances, noise))
        theta = [p.uncertain(f"theta{i}", -1, 1) for i in range(features.uncertain)]
        limits = limits or {}
        parts = {
            "parameters": p,
            "plant": cc.LinearPlant(**self.matrices(theta), discrete=features.discrete),
            "controller": _CONTROLLERS[features.controller](**gains, **({"noise": noise} if self.measuring else {})),
            "dt": DT,
            "horizon": 12,
            "operating_region": region,
            "disturbance_set": disturbances,
            "safe_set": {name: ends for name, ends in limits.items() if name[0] != "u"},
            "input_set": {name: ends for name, ends in limits.items() if name in ("u1", "u2")},
            "input_rate_set": {name[:2]: ends for name, ends in limits.items() if name.endswith("rate")},
            "input_delay": features.delay,
            "between_samples": features.between,
            "invariance": features.invariance,
        }
        return cc.Problem(**parts | changes), design

    def matrices(self, theta):
        matrices = dict(self.plant)
        for value, bend in zip(theta, self.bends, strict=False):
            # The square makes the plant not affine in the parameter.
            matrices = {name: matrix + bend[name] * (value - value**2 / 2) for name, matrix in matrices.items()}
        return matrices

    def run(self, x0, v, noise, parts=1, theta=()):
        """SIGNALS at the start of each row of `v`, as runs × rows × signals, and the last states."""
        m, delay = self.matrices(theta), self.features.delay
        step = self._step(m, DT / parts)
        control = self._controller()
        x, rows = x0, []
        sent = [np.tile(self.gains["u_ref"], (len(x0), 1))] * (delay + 1)
        for row in range(v.shape[1]):
            if row % parts == 0:
                # Without a delay, no measured output has a D term.
                reading = x @ m["C"].T + sent[-max(delay, 1)] @ m["D"].T + v[:, row] @ m["F"].T
                sent.append(control(reading + noise[:, row // parts] if self.measuring else x))
            applied = sent[-1 - delay]
            y = x @ m["C"].T + applied @ m["D"].T + v[:, row] @ m["F"].T
            rows.append(np.hstack([x, sent[-1], y, (sent[-1] - sent[-2]) / DT]))
            x = np.hstack([x, applied, v[:, row], np.ones((len(x), 1))]) @ step.T
        return np.stack(rows, axis=1), x

    def extremes(self, steps, parts=1, theta=()):
        """The lowest and highest of each signal that an adversary can reach, each as steps × parts × signals.

        The loop is affine and does not change with time, so each choice is made alone, from its impulse response.
        """
        base, response = self._responses(steps, parts, theta)
        start, pushes, noise = np.split(response, [STATES, STATES + parts * DISTURBANCES], axis=-1)
        pushes = pushes.reshape(*base.shape, parts, DISTURBANCES)

        def furthest(sign):
            each_step = self.disturbances.support(sign * pushes).sum(axis=-1) + self.noise.support(sign * noise)
            values = base + sign * (self.region.support(sign * start) + np.cumsum(each_step, axis=0))
            values[0, :, -INPUTS:] = np.nan  # The first input has no rate.
            return values

        return furthest(-1), furthest(1)

    def _responses(self, steps, parts, theta):
        runs = 1 + STATES + parts * DISTURBANCES + OUTPUTS
        x0, first_v, first_noise = np.hsplit(np.eye(runs, runs - 1, -1), [STATES, runs - 1 - OUTPUTS])
        v, noise = np.zeros((runs, steps * parts, DISTURBANCES)), np.zeros((runs, steps, OUTPUTS))
        v[:, :parts], noise[:, 0] = first_v.reshape(runs, parts, DISTURBANCES), first_noise
        signals = self.run(x0 * self.units, v, noise, parts, theta)[0].reshape(runs, steps, parts, -1)
        sizes = np.append(self.units, np.ones(runs - 1 - STATES))
        return signals[0], np.moveaxis(signals[1:] - signals[0], 0, -1) / sizes

    def _settles(self):
        response = np.abs(self._responses(LONG, 1, ())[1][:, 0, :STATES, :STATES]) * self.units / self.units[:, None]
        return response[-10:].max() < 1e-10

    def _step(self, m, duration):
        """The plant's step, over (x, u, v, 1)."""
        top = np.column_stack([m["A"], m["B"], m["E"], m["offset"]])
        if self.features.discrete:
            return top
        sizes = np.append(self.units, np.ones(top.shape[1] - STATES))
        square = np.vstack([top * sizes / self.units[:, None], np.zeros((top.shape[1] - STATES, top.shape[1]))])
        return expm(square * duration)[:STATES] * self.units[:, None] / sizes

    def _controller(self):
        g, kind, memory = self.gains, self.features.controller, {"q": np.zeros((1, 2)), "I": 0.0, "f": 0.0}
        K = g.get("K")
        if kind == "lqr":
            A, B = np.hsplit(self._step(self.plant, DT), [STATES, STATES + INPUTS])[:2]
            P = np.diag(g["Q"])
            for _ in range(200):
                K = -np.linalg.solve(np.diag(g["R"]) + B.T @ P @ B, B.T @ P @ A)
                P = np.diag(g["Q"]) + A.T @ P @ (A + B @ K)

        def static(y):
            return g["u_ref"] + (y - g["y_ref" if self.measuring else "x_ref"]) @ K.T

        def dynamic(y):
            q, e = memory["q"], y - g["y_ref"]
            memory["q"] = q @ g["A"].T + e @ g["B"].T
            return g["u_ref"] + q @ g["C"].T + e @ g["D"].T

        def pid(y):
            e, integral = g["setpoint"] - y, memory["I"]
            slope = (e - memory["f"]) / (g["filter_time"] + DT)
            memory.update(I=integral + DT * e, f=memory["f"] + DT * slope)
            return g["u_ref"] + g["kp"] * e + g["ki"] * integral + g["kd"] * slope

        return {"dynamic": dynamic, "pid": pid}.get(kind, static)

    def _draw(self, rng):
        features, kind = self.features, self.features.controller
        plant = {name: rng.normal(size=size) for name, size in _SIZES.items()}
        plant["A"] = 0.4 * plant["A"] if features.discrete else 1.5 * plant["A"] - 2 * np.eye(STATES)
        gains = {name: 0.25 * rng.normal(size=size) for name, size in (_GAINS[kind] | {"u_ref": (INPUTS,)}).items()}
        if self.measuring and not features.delay:
            plant["D"] *= 0
        if kind == "sparse":
            gains["K"][[0, 1], [1, 0]] = 0.0
        for name in {"Q", "R", "filter_time", "ki"} & set(gains):
            gains[name] = 0.2 + np.abs(gains[name])
        if kind == "pid":  # A steady gain near the identity, which integral action needs.
            steady = np.linalg.solve(np.eye(STATES) * features.discrete - plant["A"], plant["B"])
            plant["C"] = (np.eye(OUTPUTS) - 0.2 * plant["D"]) @ np.linalg.pinv(steady)
            plant["D"] *= 0.2
        self.units = units = 10.0 ** rng.integers(-6, 7, STATES) if features.odd_units else np.ones(STATES)
        plant["A"], plant["C"], plant["offset"] = plant["A"] / units, plant["C"] / units, plant["offset"] * units
        plant |= {name: units[:, None] * plant[name] for name in "ABE"}
        if not self.measuring:
            gains["x_ref"] *= units
            gains |= {"Q": gains["Q"] / units**2} if kind == "lqr" else {"K": gains["K"] / units}
        self.plant, self.gains = plant, gains
        self.bends = [
            {name: 0.02 * matrix * rng.normal(size=matrix.shape) for name, matrix in plant.items()}
            for _ in range(features.uncertain)
        ]
        # A polytope cannot depend on the design here, nor can a flat ellipsoid.
        regions = ("box", "zonotope") if features.sized_by_design else POLYHEDRA
        others = (*regions, "ellipsoid") if features.sized_by_design else SHAPES
        self.region = random_shape(rng, rng.choice(regions), STATES, units * rng.choice([0.5, 4.0]))
        self.disturbances = random_shape(rng, rng.choice(others), DISTURBANCES, 0.5)
        self.noise = random_shape(rng, rng.choice(others), OUTPUTS, 0.1)


def _stretched(given, size):
    fields = {field.name: getattr(given, field.name) * size for field in dataclasses.fields(given)}
    return type(given)(**fields | ({"shape": given.shape * size**2} if "shape" in fields else {}))
