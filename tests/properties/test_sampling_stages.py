"""What holds for every chain of sampling stages."""

import numpy as np
import pytest
from hypothesis import given, settings

import resem_dsl as rd
from tests.strategies import chains

pytestmark = pytest.mark.filterwarnings("ignore::resem_dsl.ResemWarning")
FEW = settings(max_examples=settings().max_examples // 2)


def analysed(chain, data, outcome=lambda y: y):
    draw = rd.compile_design(chain.design, data, id="id").draw(chain.seed)
    rows = chain.observed(data, draw)
    means = {"x": data.x.mean()} if chain.is_adjusted else None
    return draw, rd.record(draw).analyze(rows.assign(y=outcome(rows.y)), outcome="y", means=means)


@FEW
@given(chains())
def test_a_chain_verifies_and_its_estimate_is_the_lists_weighted_mean(chain):
    data = chain.data
    draw, result = analysed(chain, data)
    assert rd.verify(rd.record(draw), data.sample(frac=1, random_state=0))
    rows = chain.observed(data, draw).join(draw.to_frame(weights=True).drop(columns="id"))
    assert result.conf_int[0] < result.estimate < result.conf_int[1]
    if not chain.is_adjusted and "blocks" not in (chain.assignment or ""):
        arms = rows.groupby("treated") if "treated" in rows else [(True, rows)]
        means = [(2 * is_treated - 1) * np.average(x.y, weights=x.weight) for is_treated, x in arms]
        assert result.estimate == pytest.approx(sum(means))


@FEW
@given(chains())
def test_rescaling_the_weights_sizes_or_outcome_changes_nothing_else(chain):
    data = chain.data
    draw, result = analysed(chain, data)
    again, moved = analysed(chain, data.assign(size=data["size"] * 1e6), lambda y: 100 + 3 * y)
    shift = 100 * (chain.assignment is None)
    assert again == draw
    assert moved.conf_int == pytest.approx(shift + 3 * np.array(result.conf_int), rel=1e-8)
    assert (moved.df, moved.design_effect) == pytest.approx((result.df, result.design_effect))


@FEW
@given(chains())
def test_a_chains_stages_add_up_to_a_variance_that_the_analysis_estimates(chain):
    data, outcomes = (
        chain.data,
        {"y": "y1"} if chain.assignment is None else {"y1": "y1", "y0": "y0"},
    )
    theory = rd.compile_design(chain.design, data).theory(**outcomes)
    assert len(theory.by_stage) == len(chain.samplings) + (chain.assignment is not None)
    assert sum(theory.by_stage.values()) == pytest.approx(theory.variance)
    assert theory.distribution.var() == pytest.approx(theory.variance)
    expected = (theory.variance + theory.excess) / theory.n
    assert 0.25 < analysed(chain, data)[1].std_error ** 2 / expected < 4
