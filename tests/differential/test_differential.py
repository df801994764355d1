"""The checker against a simulator and an adversary that were written from the manual alone."""

import ast
from pathlib import Path

import pytest

from tests.differential.combinations import CONTROLLERS, INVARIANCES, KINDS, OPTIONS, PLANTS, TIME
from tests.differential.draw import DISTURBANCES, STARTS
from tests.differential.timing import TIMING
from tests.differential.trial import trial

SEEDS = range(100)
# Only these files speak to the checker.
CALLERS = {"build", "judge", "replay", "trial", "signed_trial", "test_differential", "test_signed", "test_stability"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_the_checker_agrees_with_the_simulator():
    """The slice must also cover every feature, and give `safe` often enough for a false one to show."""
    results = [trial(seed) for seed in SEEDS]
    judged = [result.loop for result in results if result.verdict in ("safe", "unsafe")]
    features = set().union(*(loop.features for loop in judged))
    assert features == {*PLANTS, *CONTROLLERS, *TIME, *INVARIANCES, *OPTIONS, *TIMING}
    assert {loop.start.kind for loop in judged} == set(STARTS)
    assert {loop.disturbance.kind for loop in judged} >= set(DISTURBANCES)
    for kind in KINDS:
        verdicts = [result.verdict for result in results if result.loop.kind == kind]
        assert verdicts.count("safe") >= len(verdicts) / 4, kind
        assert "unsafe" in verdicts, kind
    findings = [f"seed {result.loop.seed}: {finding}" for result in results for finding in result.findings]
    assert not findings, "\n".join([*findings, "See one: python scripts/benchmark_verdicts.py --first SEED --loops 1"])


@pytest.mark.parametrize(("seed", "verdict"), [(3403, "unsafe"), (4358, "safe")], ids=["near a pole", "still input"])
def test_rare_loops(seed, verdict):
    """A counterexample that races towards a logarithm's pole, and an input rate that is nothing but rounding."""
    result = trial(seed)
    assert (result.verdict, list(result.findings)) == (verdict, [])


@pytest.mark.parametrize("name", sorted({path.stem for path in Path(__file__).parent.glob("*.py")} - CALLERS))
def test_the_simulator_imports_nothing_from_casccd(name):
    for imported in imports(Path(__file__).with_name(f"{name}.py")):
        parts = imported.split(".")
        assert parts[0] not in ("casccd", "casadi", "models")
        if parts[0] == "tests":
            assert parts[1] == "differential"
            assert parts[2] not in CALLERS
