"""Randomization tests of several arms and outcomes, against enumeration."""

import numpy as np
import pytest

import resem_dsl as rd
from tests import reference

RNG = np.random.default_rng(3)
X, Y = RNG.normal(size=(2, 9)), RNG.normal(size=(2, 9))
COUNTS = [[3, 3, 2]]


def welch(y, arms, first, second):
    one, other = (y[(arms == arm) & ~np.isnan(y)] for arm in (first, second))
    variance = one.var(ddof=1) / len(one) + other.var(ddof=1) / len(other)
    return abs(one.mean() - other.mean()) / np.sqrt(variance)


def share_at_least(values, observed):
    return np.mean(np.array(values) >= observed - 1e-9)


def run(design, arms, **options):
    data = {"x": X[0, : len(arms)], "a": Y[0, : len(arms)], "b": Y[1, : len(arms)], "arm": arms}
    data |= options.pop("more", {})
    return rd.randomization_test(design, data, treatment="arm", **{"outcome": "a"} | options)


def test_the_overall_test_and_its_adjusted_p_values_are_those_of_all_assignments():
    every = list(reference.splits([0] * 8, COUNTS))
    scores = np.array([[welch(y, a, q, 0) for y in Y[:, :8] for q in (1, 2)] for a in every])
    test = run("Assign(CRE(arms={0: 3, 1: 3, 2: 2}))", every[77], outcome=["a", "b"])
    assert (test.exact, test.draws, test.mc_error) == (True, 560, 0)
    assert test.p_value == share_at_least(scores.max(1), scores[77].max())
    assert np.sort(test.distribution) == pytest.approx(np.sort(scores.max(1)))
    for at, (outcome, arm) in enumerate([("a", "1"), ("a", "2"), ("b", "1"), ("b", "2")]):
        assert test[outcome, arm].p_value == share_at_least(scores[:, at], scores[77, at])
        assert test[outcome, arm].adjusted_p_value == share_at_least(scores.max(1), scores[77, at])
    assert test["a"].p_value == share_at_least(scores[:, :2].max(1), scores[77, :2].max())
    assert len(test.to_frame()) == 4
    with pytest.raises(rd.ResemError, match="with pair="):
        test.conf_int()
    assert "largest" in rd.plot(test).axes[0].get_xlabel()


@pytest.mark.filterwarnings("ignore:So few assignments")
def test_under_a_criterion_the_overall_test_keeps_its_level_over_all_assignments():
    design = "Assign(CRE(arms=[0, 1, 2]) | mahalanobis(x) <= 0.25)"
    every = [
        a for a in reference.splits([0] * 9, [[3, 3, 3]]) if reference.arm_distance(X[0], a) <= 0.25
    ]
    first = run(design, every[0])
    assert first.draws == len(every) > 100
    for arms in every[::25]:
        test = run(design, arms)
        assert test.p_value == share_at_least(first.distribution, test.observed)


@pytest.mark.filterwarnings("ignore:So few assignments")
@pytest.mark.parametrize("pair", [(2, 1), (1, 0), (0, 2)])
def test_a_pairs_test_holds_the_other_arms_fixed_and_keeps_the_criterion(pair):
    rng, block = np.random.default_rng(1), np.tile([0, 1], 6)
    counts, x, y = [[2, 2, 2], [1, 2, 3]], rng.normal(size=12), rng.normal(size=12)
    sizes = {arm: dict(enumerate(column)) for arm, column in enumerate(zip(*counts, strict=True))}
    design = rd.Assign(rd.CRE(arms=sizes, blocks="g") | rd.mahalanobis("x") <= 0.6)
    data = {"x": x, "g": block, "y": y}
    observed = np.array(rd.compile_design(design, data).draw(seed=1).arm, dtype=int)
    is_held = ~np.isin(observed, pair)
    held = [a for a in reference.splits(block, counts) if (a == observed)[is_held].all()]
    kept = [a for a in held if reference.arm_distance(x, a, block) <= 0.6]
    assert 1 < len(kept) < len(held)

    def difference(arms):
        null = y - 0.3 * (observed == pair[0])
        means = [[null[(arms == arm) & (block == g)].mean() for g in (0, 1)] for arm in pair]
        return abs(np.subtract(*means).mean())

    options = {
        "outcome": "y",
        "treatment": observed,
        "pair": pair,
        "effect": 0.3,
        "statistic": "difference",
    }
    test = rd.randomization_test(design, data, **options)
    assert np.sort(test.distribution) == pytest.approx(sorted(map(difference, kept)))
    assert test.p_value == share_at_least(list(map(difference, kept)), difference(observed))


def test_searched_redraws_of_a_pair_follow_the_listed_ones():
    rng = np.random.default_rng(2)
    data = {"x": rng.normal(size=24), "y": rng.normal(size=24)}
    design = "Assign(CRE(arms=[a, b, c]) | mahalanobis(x) <= 1.5)"
    options = {"outcome": "y", "treatment": rd.compile_design(design, data).draw(seed=1).arm}
    listed, searched = (
        rd.randomization_test(design, data, **options, pair=("c", "b"), draws=draws, seed=1)
        for draws in (20_000, 3000)
    )
    assert (listed.exact, searched.exact) == (True, False)
    assert set(searched.distribution.round(9)) <= set(listed.distribution.round(9))
    assert searched.p_value == pytest.approx(listed.p_value, abs=4 * searched.mc_error)


def test_a_pairs_prepivoted_test_is_welchs_on_the_pair_whatever_the_other_arm_shows():
    every = list(reference.splits([0] * 9, [[4, 3, 2]]))
    observed = every[500]
    held = [a for a in every if ((a == 2) == (observed == 2)).all()]
    expected = share_at_least([welch(Y[0], a, 1, 0) for a in held], welch(Y[0], observed, 1, 0))
    design, wild = "Assign(CRE(arms={0: 4, 1: 3, 2: 2}))", {"a": Y[0] + 50 * (observed == 2)}
    test = run(design, observed, pair=(1, 0), more=wild)
    assert (test.p_value, test.draws) == (expected, 35)
    low, high = test.conf_int(0.8)
    for effect, is_kept in ((low + 1e-3, True), (high - 1e-3, True), (high + 1e-3, False)):
        assert (run(design, observed, pair=(1, 0), effect=effect).p_value > 0.2) == is_kept
    sizes = run(design, observed, pair=(1, 0), statistic=lambda y, treated: len(y) + treated.sum())
    assert set(sizes.distribution) == {10}


def test_with_gaps_the_whole_assignment_is_redrawn_and_the_means_are_over_those_seen():
    y = np.append(RNG.normal(size=9), np.nan)
    every = list(reference.splits([0] * 10, [[5, 5]]))
    test = rd.randomization_test(
        "Assign(CRE(5))", {"y": y}, outcome="y", treatment=every[9], missing="drop"
    )
    assert test.p_value == share_at_least(
        [welch(y, a, 1, 0) for a in every], welch(y, every[9], 1, 0)
    )
    assert "1 unit has no value of 'y'" in test.notes[0]
    assert np.isfinite(test.conf_int(0.8)).all()


def test_subgroups_and_factorials_are_the_familys_comparisons():
    arms = rd.factorial(name=["white", "black"], quality=["low", "high"])
    design = rd.Assign(rd.Bernoulli(arms=arms)) >> rd.Effects(by="city")
    resumes = rd.example_data("resumes")[::8]
    test = rd.randomization_test(design, resumes, outcome="call", draws=99, seed=1)
    estimates = rd.analyze(design, resumes, outcome="call")
    assert [x.observed for x in test] == pytest.approx(
        [abs(x.estimate) / x.std_error for x in estimates[:6]]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effect": 1}, "one pair of arms"),
        ({"statistic": max}, "one pair of arms"),
        ({"pair": "01"}, "takes two arms"),
        ({"pair": (1, 1)}, "same arm twice"),
        ({"pair": (1, 7)}, "'7', which is not an arm"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(rd.ResemError, match=message):
        run("Assign(CRE(arms=[0, 1, 2]))", np.arange(9) % 3, **options)
