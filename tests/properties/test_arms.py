"""Invariants, over generated designs with several arms."""

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import resem_dsl as rd
from tests import reference
from tests.designs import DOUBTED
from tests.strategies import trials

pytestmark = DOUBTED
fewer = settings(max_examples=settings().max_examples // 2)


def drawn(trial):
    data = trial.data
    return data, rd.compile_design(trial.design(), data).draw(trial.base.seed)


@given(trials())
def test_each_draw_has_its_counts_and_meets_its_criterion(trial):
    (data, draw), base = drawn(trial), trial.base
    by_unit = data.assign(arm=draw.arm)[draw.sampled].groupby("unit")
    assert (by_unit["arm"].nunique() == 1).all()
    units = by_unit.first().assign(**by_unit[["w1", "x1"]].sum())
    arms = units["arm"].map(trial.labels.index).to_numpy()
    blocks = units[base.blocks].to_numpy() if base.blocks else 0 * arms
    if trial.mechanism in ("equal", "factorial"):
        for own in (arms, *(arms[blocks == block] for block in set(blocks))):
            assert np.ptp(np.bincount(own)) <= 1
    if base.p_T:
        is_weighted = base.stages == "both" and base.strata and base.blocks == "group"
        shares = data.groupby("unit")["group"].first().value_counts() / 240 if is_weighted else None
        distance = reference.arm_distance(units[["w1", "x1"]], arms, blocks, shares)
        assert draw.a_T >= draw.M_T == pytest.approx(distance, abs=1e-10)


@fewer
@given(trials(), st.randoms())
def test_relabelling_the_arms_changes_no_estimate(trial, random):
    trial = attrs.evolve(trial, effects="means" if trial.effects == "means" else "pairwise")
    data, draw = drawn(trial)
    order = random.sample(trial.labels, trial.n_arms)
    one, other = (
        rd.analyze(trial.design(x), data, **trial.observed(data, draw)) for x in (None, order)
    )
    for estimate in one:
        mirror = " - ".join(estimate.effect.split(" - ")[::-1])
        name, sign = (estimate.effect, 1) if estimate.effect in other else (mirror, -1)
        (same,) = (x for x in other if (x.group, x.effect) == (estimate.group, name))
        assert (sign * same.estimate, same.std_error, same.p_value) == pytest.approx(
            (estimate.estimate, estimate.std_error, estimate.p_value), abs=1e-8
        )


@fewer
@given(trials())
def test_a_simulation_analyses_each_draw_as_analyze_does(trial):
    data, design, seed = trial.data, trial.design(), trial.base.seed
    plan = rd.compile_design(design, data)
    simulated = plan.simulate(y={x: x for x in trial.labels}, reps=64, seed=seed, workers=1)
    result = rd.analyze(design, data, **trial.observed(data, plan.draw(seed, index=3)))
    for diagnosis, estimate in zip(simulated, result, strict=True):
        assert (
            diagnosis.estimates[3],
            diagnosis.std_errors[3],
            diagnosis.lengths[3],
        ) == pytest.approx((estimate.estimate, estimate.std_error, np.ptp(estimate.conf_int)))
    assert np.ptp(simulated._limits[3], axis=1) == pytest.approx(
        np.ptp(result.simultaneous_conf_int, axis=1), rel=0.02
    )
    theory = simulated[-1].theory
    assert theory.distribution.var() == pytest.approx(theory.variance)


@fewer
@given(trials(), st.floats(-1e3, 1e3))
def test_a_familys_figures_are_coherent_and_move_with_the_outcome(trial, shift):
    shift *= not trial.base.is_clustered or trial.has_subgroups
    data, draw = drawn(trial)
    observed = trial.observed(data, draw)
    outcomes = {"y": observed.pop("outcome")}
    outcomes |= {"moved": 3 * outcomes["y"] + shift, "other": data["c1"] + data["y1"]}
    result = rd.analyze(trial.design(), data, outcome=outcomes, **observed)
    for one, other in zip(
        *([x for x in result if x.outcome == y] for y in ("y", "moved")), strict=True
    ):
        is_level = trial.effects == "means" and " - " not in (one.group or "")
        assert other.conf_int == pytest.approx(
            3 * np.array(one.conf_int) + shift * is_level, abs=1e-6
        )
    frame = result.to_frame()
    assert np.diag(result.covariance) == pytest.approx(frame["std_error"] ** 2)
    assert np.linalg.eigvalsh(result.covariance).min() > -1e-9
    assert (frame["simultaneous_low"] <= frame["conf_low"]).all()
    assert (
        frame["simultaneous_p_value"]
        .between(frame["p_value"], len(frame) * frame["p_value"] * 1.001)
        .all()
    )
