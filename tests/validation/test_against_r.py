"""Messy studies agree with R's survey, estimatr and clubSandwich, or else have their coverage."""

import pytest

from benchmarks.messy import summary
from benchmarks.messy.response import empty_subgroup
from benchmarks.messy.run import run

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def findings():
    return run()


def test_most_studies_of_every_family_are_compared_with_r(findings):
    table = summary.table(summary.by_family(findings))
    assert table["studies"].sum() >= 500
    assert len(table) == 11
    assert (table["compared"] >= table["studies"] / 4).all()
    assert table["compared"].sum() >= 400


def test_no_study_is_refused(findings):
    assert summary.refusals(findings) == []


def test_estimates_equal_those_of_r_and_standard_errors_are_within_their_limits(findings):
    assert summary.disagreements(findings) == []


def test_an_empty_subgroup_has_no_estimate_and_brings_a_warning(findings):
    emptied = [x for x in findings if "empty subgroup" in x.study.mishaps]
    assert emptied
    for finding in emptied:
        name, analysis = empty_subgroup(finding.study), finding.analysis
        assert analysis.table.xs(name, level="group").estimate.isna().all(), finding.study
        assert any(name in warning for warning in analysis.warnings), finding.study


def test_a_block_that_lost_an_arm_brings_a_warning(findings):
    emptied = [x for x in findings if "block loses an arm" in x.study.mishaps]
    assert emptied
    for finding in emptied:
        assert any("left out" in warning for warning in finding.analysis.warnings), finding.study


@pytest.mark.parametrize("grouped", [summary.by_family, summary.by_feature])
def test_every_kind_of_study_has_its_nominal_coverage(findings, grouped):
    coverages = {name: summary.pooled_coverage(x) for name, x in grouped(findings).items()}
    assert all(len(coverage.shares) >= 30 for coverage in coverages.values())
    assert {name: str(x) for name, x in coverages.items() if x.is_below_nominal} == {}


def test_no_single_interval_covers_far_too_little(findings):
    assert summary.undercovering(findings) == []


def test_under_one_redraw_in_a_hundred_is_refused(findings):
    refused = summary.refused_redraws(findings)
    assert len(refused) < len(summary.pooled_coverage(findings).shares) / 100, refused
