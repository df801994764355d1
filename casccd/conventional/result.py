"""What a conventional co-design returns, and what all of them do first and last."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from casccd.arrays import Array
from casccd.conventional.runs import Runs
from casccd.conventional.scenarios import Scenario, default_steps
from casccd.conventional.weights import Weights
from casccd.modeling.parameters import Design
from casccd.optimize.monitor import Monitor, deadline_after
from casccd.optimize.scaling.scaled_loop import ScaledLoop
from casccd.optimize.starts.initial_designs import first_start
from casccd.problem import Problem, loop_of
from casccd.results.blocks import Block, Displayed, Sentence
from casccd.results.certificate import Certificate, certificate_blocks, verdict_sentence
from casccd.results.design import design_table
from casccd.results.numbers import number


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ConventionalDesign(Displayed):
    """A design made for some runs, and the checker's verdict on it for all runs.

    Attributes
    ----------
    design, certificate
        The design, and `verify` of it.
    objective
        The design cost plus the quadratic cost that the method minimised. It is not the certificate's cost.
    converged, message
        Whether the method reached a local optimum that keeps the limits on its runs, and a sentence or two on that.
    scenarios
        The runs that it was made for. For min-max, the worst cases that were found, the dearest first.
    inputs
        For the simultaneous form, the open-loop inputs on each scenario.
    """

    design: Design
    certificate: Certificate
    objective: float
    converged: bool
    message: str
    scenarios: tuple[Scenario, ...]
    inputs: tuple[Array, ...] = ()

    def __repr__(self) -> str:
        return f"<ConventionalDesign: objective={self.objective:.8g}, verdict={self.certificate.verdict}>"

    def _blocks(self) -> list[Block]:
        return [
            Sentence(None, f"{self.message} Its own objective is {number(self.objective)}."),
            *([design_table(self.design)] if self.design else []),
            *certificate_blocks(self.certificate),
            verdict_sentence(self.certificate),
        ]


def begin(
    problem: Problem, weights: Weights | None, start: Mapping[str, Any] | None, time_limit: float | None
) -> tuple[Runs, Array, Monitor]:
    """The problem's runs, the design to start from, which by default is that of `solve`, and the clock."""
    monitor = Monitor(deadline_after(time_limit))
    scaled = ScaledLoop(loop_of(problem).at_horizon(default_steps(problem)))
    runs = Runs(scaled, weights)
    return runs, first_start(scaled) if start is None else scaled.loop.design.pack(start, "start"), monitor


def ending(converged: bool, kept: bool, monitor: Monitor, runs: str) -> str:
    """How a method ended. `kept` says whether the limits hold on its `runs`."""
    if converged and kept:
        return f"It keeps every limit on {runs}."
    cause = "The time limit was reached" if monitor.expired else "The search did not converge"
    if kept:
        return f"{cause}. This is its best design that keeps every limit on {runs}."
    return f"{cause}, and found no design that keeps every limit on {runs}. This is the closest."
