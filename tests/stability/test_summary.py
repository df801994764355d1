"""What the summary says where a `StabilityMargin` is all that a design misses."""

from rich.console import Console

import casccd as cc
from casccd.report.summary import certificate_summary
from tests.support.settling import tracker

DESIGN = {"k": 1.0}


def missing():
    """A deadbeat integrator has a disk margin of 37°, whatever its setpoint."""
    return tracker(requirements=lambda r, k: [cc.StabilityMargin(phase=60)])


def test_a_missed_margin_brings_no_table_of_a_return_that_nobody_asked_for(tmp_path):
    certificate = cc.verify(missing(), DESIGN)
    assert certificate.verdict == "unknown"
    assert min(room.margin for room in certificate.return_margins) < 0
    console = Console(record=True, width=120)
    console.print(certificate_summary(missing(), DESIGN, certificate))
    page = cc.write_report(tmp_path / "report.html", missing(), DESIGN).read_text(encoding="utf-8")
    for text in (str(certificate), console.export_text(), page):
        assert "phase margin" in text
        assert "Return to R(0)" not in text


def test_a_problem_that_has_a_margin_is_not_told_to_add_one():
    p = cc.Parameters()
    strength = p.uncertain("strength", 1, 1.5)
    r = p.known("r", -1, 1)
    problem = cc.Problem(
        parameters=p,
        plant=cc.LinearPlant([[1]], [[strength]], discrete=True),
        controller=cc.StateFeedback([[-1]], x_ref=[r]),
        horizon=3,
        operating_region=cc.Box(0, 0),
        invariance="tail",
        requirements=[cc.StabilityMargin(phase=25)],
    )
    certificate = cc.verify(problem)
    assert certificate.stability.phase < 25
    assert "To ask for more" not in str(certificate)
    assert certificate.stability.parameters == {"strength": 1.5}
    assert certificate.reason.endswith("with strength = 1.5.")


def test_a_known_parameter_that_schedules_the_gain_is_named():
    problem = tracker(controller=lambda r, k: cc.StateFeedback([[-k * (2 + r) / 4]], x_ref=[r]))
    assert cc.verify(problem, DESIGN).stability.parameters == {"r": 2}
