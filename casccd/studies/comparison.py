"""`compare`: the conventional designs beside ours, all judged by the one checker."""

from collections.abc import Mapping
from dataclasses import dataclass

from casccd.certify.certificate import Certificate
from casccd.certify.tables import Block, Displayed
from casccd.conventional.scenarios import Scenario
from casccd.modeling.parameters import Design
from casccd.optimize.solution import Solution


@dataclass(frozen=True, eq=False, kw_only=True)
class Entry:
    """One method's result. If the method failed, `message` says why and there is no design and no certificate."""

    method: str
    description: str = ""
    design: Design | None = None
    certificate: Certificate | None = None
    message: str = ""
    seconds: float = 0.0
    solution: Solution | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Displayed):
    entries: Mapping[str, Entry]
    scenarios: tuple[Scenario, ...]

    def _overview(self) -> list[Block]:
        return []

    _blocks = _overview
