"""Controllers. Each turns the signals that it sees into a `Law`; nothing downstream asks which one it was."""

from casccd.modeling.controllers.base import Controller, Law, Wiring
from casccd.modeling.controllers.compensator import Compensator
from casccd.modeling.controllers.dynamic import PID, DynamicFeedback
from casccd.modeling.controllers.lqr import LQR
from casccd.modeling.controllers.mpc import MPC
from casccd.modeling.controllers.saturated import Saturated
from casccd.modeling.controllers.static import NonlinearFeedback, OutputFeedback, StateFeedback

__all__ = [
    "LQR",
    "MPC",
    "PID",
    "Compensator",
    "Controller",
    "DynamicFeedback",
    "Law",
    "NonlinearFeedback",
    "OutputFeedback",
    "Saturated",
    "StateFeedback",
    "Wiring",
]
