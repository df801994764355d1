"""A drawn loop as a `casccd.Problem`, in the loop's units, with some values as design variables."""

import casadi as ca
import numpy as np

import casccd as cc
from tests.differential.functions import FUNCTIONS
from tests.differential.shapes import FAR


def build(loop):
    """The problem and its design."""
    builder = Builder(loop)
    return builder.problem(), builder.design


def scaled(matrix, rows, columns):
    """The same map between signals in these units."""
    return matrix * rows[:, None] / columns


def weight(matrix, units):
    return matrix / np.outer(units, units)


class Builder:
    def __init__(self, loop):
        self.loop = loop
        self.rng = np.random.default_rng([loop.seed, 4])
        self.parameters = cc.Parameters()
        self.design = {}
        self.x, self.u, self.y = (loop.units[signals] for signals in (loop.sizes.x, loop.sizes.u, loop.sizes.y))
        self.w = np.r_[self.x, self.u, loop.disturbance_units]
        ranges = zip(loop.parameters.center, np.diag(loop.parameters.generators), strict=True)
        self.theta = [self.parameters.uncertain(f"theta{i}", c - r, c + r) for i, (c, r) in enumerate(ranges)]

    def problem(self):
        loop = self.loop
        groups = {limit.group: limit.form for limit in loop.limits}
        return cc.Problem(
            plant=self.plant(),
            controller=self.controller(),
            operating_region=self.shape(loop.start, self.x),
            disturbance_set=self.shape(loop.disturbance, loop.disturbance_units),
            cost=self.cost(),
            **{group: self.limits(group, form) for group, form in groups.items()},
            dt=loop.dt,
            horizon=loop.horizon,
            input_delay=loop.delay,
            disturbance_rate_set=self.rates(),
            invariance=loop.invariance,
            between_samples=loop.between_samples,
            parameters=self.parameters,
        )

    def rates(self):
        loop = self.loop
        if loop.rates is None:
            return None
        lower, upper = np.array(loop.rates.changes(loop.disturbance)) * loop.disturbance_units / loop.dt
        if loop.seed % 2:
            return cc.Box(lower, upper)
        return {f"v{i + 1}": pair for i, pair in enumerate(zip(lower, upper, strict=True))}

    def lift(self, values):
        """The array, or now and then nested lists in which one entry is a design variable."""
        values = np.asarray(values, dtype=float)
        # A variable in place of a zero of D would close an algebraic loop.
        usable = np.flatnonzero((values != 0) & (np.abs(values) < FAR / 1e6))
        if "design variables" not in self.loop.features or not len(usable) or self.rng.random() < 0.6:
            return values.tolist()
        index = self.rng.choice(usable)
        name, value = f"d{len(self.design)}", float(values.flat[index])
        self.design[name] = value
        reach = abs(value) * self.rng.choice([0, 0.5])
        entries = values.astype(object)
        entries.flat[index : index + 1] = boxed(self.parameters.design(name, value - reach, value + reach))
        return entries.tolist()

    def shape(self, shape, units):
        if shape.kind == "absent":
            return None
        if shape.kind == "Polytope":
            return cc.Polytope(shape.H / units, shape.f)
        center, generators = shape.center * units, shape.generators * units[:, None]
        if shape.kind == "Box":
            return cc.Box(self.lift(center - np.diag(generators)), self.lift(center + np.diag(generators)))
        if shape.kind == "Zonotope":
            return cc.Zonotope(self.lift(center), generators)
        return cc.Ellipsoid(self.lift(center), generators @ generators.T)

    def plant(self):
        loop, plant, sizes = self.loop, self.loop.plant, self.loop.sizes
        outputs = {}
        if sizes.outputs:
            outputs = self.blocks("CDF", self.varied(plant.outputs, "outputs", self.y, self.w))
        matrices = [self.varied(mode.matrix, "matrix", self.x, np.r_[self.w, 1]) for mode in plant.modes]
        if plant.terms:
            counts = {"states": sizes.states, "inputs": sizes.inputs, "disturbances": sizes.disturbances}
            return cc.NonlinearPlant(self.dynamics(matrices[0]), discrete=plant.discrete, **counts, **outputs)
        if "PiecewiseAffinePlant" not in loop.features:
            return self.linear(matrices[0], **outputs)
        modes = [(self.region(mode), self.linear(matrix)) for mode, matrix in zip(plant.modes, matrices, strict=True)]
        return cc.PiecewiseAffinePlant(modes, **outputs)

    def varied(self, matrix, field, rows, columns):
        """The matrix as nested lists, with the uncertain parameters in it."""
        entries = self.lift(scaled(matrix, rows, columns))
        for variation in self.loop.plant.variations:
            factor = FUNCTIONS[variation.function](ca, dot(variation.argument, [*self.theta, 1]))
            change = scaled(getattr(variation, field), rows, columns)
            for i, j in np.argwhere(change):
                entries[i][j] = entries[i][j] + factor * float(change[i, j])
        return entries

    def blocks(self, names, entries):
        """The columns for x, u and v under these names, where there are any."""
        sizes = self.loop.sizes
        ends = np.cumsum([0, sizes.states, sizes.inputs, sizes.disturbances])
        spans = zip(names, ends, ends[1:], strict=False)
        return {name: [row[first:last] for row in entries] for name, first, last in spans if last > first}

    def linear(self, entries, **outputs):
        offset = [row[-1] for row in entries]
        return cc.LinearPlant(
            **self.blocks("ABE", entries), offset=offset, discrete=self.loop.plant.discrete, **outputs
        )

    def dynamics(self, entries):
        def f(x, u, v):
            w = [vector[i] for vector in (x, u, v) for i in range(vector.numel())]
            slopes = [sum(entry * value for entry, value in zip(row, [*w, 1], strict=True)) for row in entries]
            plain = [*(value / float(unit) for value, unit in zip(w, self.w, strict=True)), *self.theta, 1]
            for term in self.loop.plant.terms:
                value = dot(term.factor, plain) * FUNCTIONS[term.function](ca, dot(term.argument, plain))
                slopes = [slope + value * float(c) for slope, c in zip(slopes, term.column * self.x, strict=True)]
            return slopes

        return f

    def region(self, mode):
        if np.count_nonzero(mode.H[0]) == 1 and self.rng.random() < 0.5:
            return self.box(*sides(mode.H, mode.f, self.x))
        return cc.Polytope(mode.H / self.x, self.lift(mode.f))

    def box(self, lower, upper):
        return cc.Box(self.lift(lower), self.lift(upper))

    def controller(self):
        controller = self.loop.controller
        if controller.kind == "no controller":
            return None
        if controller.lower is None:
            return self.law()
        limits = self.lift(controller.lower * self.u), self.lift(controller.upper * self.u)
        if controller.kind == "MPC":
            return self.law(*limits)
        return cc.Saturated(self.law(), *limits, anti_windup=self.anti_windup())

    def anti_windup(self):
        controller = self.loop.controller
        if controller.anti_windup is None:
            return None
        memory_units = self.loop.units[controller.measures] if controller.kind == "PID" else 1
        return self.lift(controller.anti_windup * memory_units / self.u)

    def law(self, *limits):
        loop, controller, gains = self.loop, self.loop.controller, self.loop.controller.gains
        y = loop.units[controller.measures]
        reference, u_ref = self.lift(controller.reference * y), self.lift(controller.u_ref * self.u)
        sensing = {"measures": [loop.sizes.names[i] for i in controller.measures], "noise": self.shape(loop.noise, y)}
        K = self.lift(scaled(gains["K"], self.u, y)) if "K" in gains else None
        if "Q" in gains:
            Q, R = weight(gains["Q"], y), weight(gains["R"], self.u)
        match controller.kind:
            case "StateFeedback":
                return cc.StateFeedback(K, x_ref=reference, u_ref=u_ref)
            case "OutputFeedback":
                return cc.OutputFeedback(K, y_ref=reference, u_ref=u_ref, **sensing)
            case "DynamicFeedback":
                A, B, C, D = gains["A"], gains["B"] / y, gains["C"] * self.u[:, None], scaled(gains["D"], self.u, y)
                return cc.DynamicFeedback(*map(self.lift, (A, B, C, D)), y_ref=reference, u_ref=u_ref, **sensing)
            case "PID":
                terms = [self.lift(gains[name] * self.u / y) for name in ("kp", "ki", "kd")]
                filter_time = None if gains["filter_time"] == loop.dt else gains["filter_time"]
                return cc.PID(*terms, filter_time=filter_time, setpoint=reference, u_ref=u_ref, **sensing)
            case "LQR":
                return cc.LQR(Q, R, x_ref=reference, u_ref=u_ref)
            case "MPC":
                terminal = None if gains["terminal"] is gains["Q"] else weight(gains["terminal"], y)
                return cc.MPC(Q, R, gains["horizon"], *limits, terminal=terminal, x_ref=reference, u_ref=u_ref)
        return cc.NonlinearFeedback(self.soft_law(K, reference), **sensing)

    def soft_law(self, K, reference):
        gains = self.loop.controller.gains

        def law(y):
            commands = [sum(gain * (y[j] - reference[j]) for j, gain in enumerate(row)) for row in K]
            pairs = zip(commands, (gains["height"] * self.u).tolist(), strict=True)
            return [height * FUNCTIONS[gains["function"]](ca, command / height) for command, height in pairs]

        return law

    def limits(self, group, form):
        loop, sizes = self.loop, self.loop.sizes
        chosen = [limit.group == group for limit in loop.limits]
        rows, bounds = loop.limit_rows[chosen], loop.bounds[chosen]
        signals = {"safe_set": sizes.x, "input_set": sizes.u, "input_rate_set": sizes.rate}[group]
        if form == "Polytope":
            return cc.Polytope((rows / loop.units)[:, signals], self.lift(bounds))
        lower, upper = sides(rows, bounds, loop.units)
        if form == "Box":
            return self.box(lower[signals], upper[signals])
        named = {}
        for index in np.flatnonzero(rows.any(axis=0)):
            pair = [self.lift(side) if np.isfinite(side) else None for side in (lower[index], upper[index])]
            named[sizes.names[index].removesuffix(" rate")] = tuple(pair)
        return named

    def cost(self):
        loop, cost = self.loop, self.loop.cost
        if cost is None:
            return None
        return cc.TubeCost(
            design=self.lift(cost.design),
            on=[loop.sizes.names[i] for i in cost.on],
            Q=self.lift(cost.Q / loop.units[cost.on]),
            x_ref=self.lift(cost.x_ref),
            terminal=cost.terminal,
            running=cost.running,
            **({"control": cost.control, "u_ref": self.lift(cost.u_ref * self.u)} if cost.control else {}),
        )


def boxed(symbol):
    """An array that holds the symbol whole. NumPy would try to convert it to a number."""
    array = np.empty(1, dtype=object)
    array[0] = symbol
    return array


def dot(weights, symbols):
    return sum(float(weight) * symbol for weight, symbol in zip(weights, symbols, strict=True) if weight)


def sides(rows, bounds, units):
    """Lower and upper limits, in these units, from rows that each pick one signal."""
    lower, upper = np.full(len(units), -np.inf), np.full(len(units), np.inf)
    for row, bound in zip(rows, bounds, strict=True):
        (index,) = np.flatnonzero(row)
        (upper if row[index] > 0 else lower)[index] = row[index] * bound * units[index]
    return lower, upper
