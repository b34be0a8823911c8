"""Complier effects, ratios, slopes and totals agree with R's estimatr and survey."""

import pytest

from benchmarks.messy.estimands import comparison

pytestmark = pytest.mark.slow


def test_the_other_estimands_equal_those_of_r():
    found = comparison()
    assert found.difference.max() < 1e-8
    assert found.ratio[~(found.is_weighted | found.is_clustered)].between(0.99, 1.01).all()
    # survey has no correction for leverage, and ours sums the variance by stage.
    assert found.ratio.between(0.95, 1.1).all()
