"""`Settling` and known parameters against the independent simulator."""

from tests.differential.combinations import KINDS
from tests.differential.signed_trial import signed_trial

SEEDS = [0, 1, 2, 3, 4, 5, 7, 8, 9, 10, 11, 12]


def test_the_checker_agrees_with_the_simulator_on_bands_and_schedules():
    results = [signed_trial(seed) for seed in SEEDS]
    assert {result.loop.kind for result in results if result.verdict == "safe"} == set(KINDS)
    assert {result.verdict for result in results if "known" in result.loop.features} >= {"safe", "unsafe"}
    findings = [f"seed {result.loop.seed}: {finding}" for result in results for finding in result.findings]
    hint = "See one: python scripts/benchmark_verdicts.py --settling --first SEED --loops 1"
    assert not findings, "\n".join([*findings, hint])
