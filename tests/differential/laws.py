"""The manual's control laws. Each maps (y + n − reference, memory) to (u, next memory), for a batch of runs."""

import numpy as np
from scipy.linalg import solve_discrete_are

from tests.differential.functions import FUNCTIONS
from tests.differential.mpc import Planner


def control_law(controller, A, B, offset, dt):
    """The law and the length of its memory. A, B and offset are those of the sampled plant."""
    if controller.kind == "MPC":
        planner = Planner(controller, A, B, offset)
        return lambda e, memory: (planner(e + controller.reference), memory), 0
    change, length = feedback(controller, A, B, dt)
    correction = back_calculation(controller)

    def law(e, memory):
        offset, memory = change(e, memory)
        command = controller.u_ref + offset
        if controller.lower is None:
            return command, memory
        u = np.clip(command, controller.lower, controller.upper)
        if correction is not None:
            memory = memory + (u - command) @ correction.T
        return u, memory

    return law, length


def back_calculation(controller):
    """The matrix from u − command to the next memory, or None. A PID's filter is not corrected."""
    gain = controller.anti_windup
    if gain is None or controller.kind != "PID":
        return gain
    return np.vstack([np.diag(gain), np.zeros((len(gain), len(gain)))])


def feedback(controller, A, B, dt):
    """The same, for u − u_ref before any clip."""
    gains = controller.gains
    match controller.kind:
        case "no controller":
            return static(np.zeros(B.T.shape)), 0
        case "StateFeedback" | "OutputFeedback":
            return static(gains["K"]), 0
        case "LQR":
            P = solve_discrete_are(A, B, gains["Q"], gains["R"])
            return static(-np.linalg.solve(gains["R"] + B.T @ P @ B, B.T @ P @ A)), 0
        case "NonlinearFeedback":
            return soft(**gains), 0
        case "DynamicFeedback":
            return dynamic(**gains), len(gains["A"])
        case "PID":
            return pid(dt, **gains), 2 * len(gains["kp"])
    raise ValueError(f"The simulator has no law for {controller.kind}.")


def static(K):
    return lambda e, memory: (e @ K.T, memory)


def soft(K, function, height):
    return lambda e, memory: (height * FUNCTIONS[function](np, e @ K.T / height), memory)


def dynamic(A, B, C, D):
    return lambda e, q: (q @ C.T + e @ D.T, q @ A.T + e @ B.T)


def pid(dt, kp, ki, kd, filter_time):
    def law(deviation, memory):
        e = -deviation
        integral, filtered = memory[:, : len(kp)], memory[:, len(kp) :]
        derivative = (e - filtered) / (filter_time + dt)
        u = kp * e + ki * integral + kd * derivative
        return u, np.hstack([integral + dt * e, filtered + dt * derivative])

    return law
