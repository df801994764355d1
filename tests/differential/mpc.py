"""The manual's MPC as bounded least squares."""

import numpy as np
from scipy.optimize import lsq_linear

# An active set is reused where its optimality conditions hold to this much, in the units of the inputs.
OPTIMAL = 1e-12


class Planner:
    """Minimises ‖M U − T (x, 1)‖ within the limits.

    `lsq_linear` is slow for a batch, so each active set that it finds is kept as an affine law, with its conditions.
    """

    def __init__(self, controller, A, B, offset):
        gains = controller.gains
        states, self.inputs = B.shape
        steps = gains["horizon"]
        forced = np.zeros((states, steps * self.inputs))
        free = np.eye(states, states + 1)
        one = np.eye(states + 1)[-1]
        effort = np.linalg.cholesky(gains["R"]).T
        M, T = [], []
        for step, pick in enumerate(np.split(np.eye(steps * self.inputs), steps)):
            forced = A @ forced + B @ pick
            free = A @ free + np.outer(offset, one)
            weight = np.linalg.cholesky(gains["terminal" if step == steps - 1 else "Q"]).T
            M += [weight @ forced, effort @ pick]
            T += [weight @ (np.outer(controller.reference, one) - free), effort @ np.outer(controller.u_ref, one)]
        self.M, self.T, self.one = np.vstack(M), np.vstack(T), one
        self.lower, self.upper = np.tile(controller.lower, steps), np.tile(controller.upper, steps)
        self.laws = np.zeros((0, self.inputs, states + 1))
        self.conditions = np.zeros((0, 2 * len(self.lower), states + 1))

    def __call__(self, x):
        points = np.c_[x, np.ones(len(x))]
        u = np.full((len(x), self.inputs), np.nan)
        waiting = np.flatnonzero(np.isfinite(x).all(axis=1))
        for index in range(len(self.laws)):
            waiting = self.apply(index, points, waiting, u)
            if not len(waiting):
                break
        while len(waiting):
            u[waiting[0]] = self.solve(points[waiting[0]])
            waiting = self.apply(-1, points, waiting[1:], u)
        return np.clip(u, self.lower[: self.inputs], self.upper[: self.inputs])

    def apply(self, index, points, waiting, u):
        """Fill in u where this law is optimal, and return the runs where it is not."""
        fits = (points[waiting] @ self.conditions[index].T).max(axis=1, initial=0) <= OPTIMAL
        u[waiting[fits]] = points[waiting[fits]] @ self.laws[index].T
        return waiting[~fits]

    def solve(self, point):
        loose = self.lower < self.upper
        plan = np.where(loose, 0, self.lower)
        sides = np.full(len(plan), -1)
        if loose.any():
            target = self.T @ point - self.M @ plan
            limits = (self.lower[loose], self.upper[loose])
            found = lsq_linear(self.M[:, loose], target, limits, method="bvls", tol=1e-15, max_iter=200)
            plan[loose], sides[loose] = found.x, found.active_mask
        self.remember(sides, loose)
        return plan[: self.inputs]

    def remember(self, sides, loose):
        """Free inputs must keep their limits, and the cost must push the others against theirs."""
        free = sides == 0
        law = np.outer(np.select([sides < 0, sides > 0], [self.lower, self.upper]), self.one)
        if free.any():
            law[free] = np.linalg.lstsq(self.M[:, free], self.T - self.M @ law)[0]
        gradient = self.M.T @ (self.M @ law - self.T) / np.linalg.svd(self.M, compute_uv=False)[-1] ** 2
        above = law - np.outer(np.minimum(self.upper, 1e100), self.one)
        below = np.outer(np.maximum(self.lower, -1e100), self.one) - law
        pushed = (sides * loose)[:, None] * gradient
        conditions = np.vstack([np.where(free[:, None], above, pushed), below * free[:, None]])
        self.laws = np.concatenate([self.laws, law[None, : self.inputs]])
        self.conditions = np.concatenate([self.conditions, conditions[None]])
