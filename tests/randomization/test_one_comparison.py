import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import assume, given
from scipy import stats

import resem_dsl as rd
from tests import reference
from tests.designs import ADJUSTED, DOUBTED, RESEM, TRIAL, C, W
from tests.strategies import studies

RNG = np.random.default_rng(0)
Z = RNG.normal(size=12)
TIED = np.array([0.1, 0.2, 0.3, 0.1, 0.3, 0.2, 0.3, 0.3, 0.1, 0.0, 0.2, 0.7])
SMOOTH = Z + RNG.normal(size=12)
BLOCK = np.repeat([0, 1], [5, 7])
DATA = {"z": Z, "b": BLOCK}
BALANCED = "Assign(CRE(5) | mahalanobis(z) <= 0.5)"
ACCEPTABLE = [t for t in reference.choices([0] * 12, {0: 5}) if reference.distance(Z, t) <= 0.5]


def brute_force(statistic, assignments, observed):
    values = np.round([statistic(t) for t in assignments], 9)
    return np.mean(values >= np.round(statistic(observed), 9))


def difference(y, t):
    return y[t].mean() - y[~t].mean()


@pytest.mark.parametrize("y", [TIED, SMOOTH])
@pytest.mark.parametrize("effect", [0, 0.1, np.linspace(-1, 2, 12)])
@pytest.mark.parametrize("which", [0, 57, 200])
def test_the_differences_p_value_equals_brute_force(y, effect, which):
    observed = ACCEPTABLE[which]
    y0 = y - observed * effect
    expected = brute_force(
        lambda t: abs(difference(y0 + t * effect, t) - np.mean(effect)), ACCEPTABLE, observed
    )
    for statistic in ("difference", lambda outcome, t: abs(difference(outcome, t))):
        test = rd.randomization_test(
            BALANCED, DATA, outcome=y, treatment=observed, effect=effect, statistic=statistic
        )
        assert (test.exact, test.draws, test.mc_error) == (True, len(ACCEPTABLE), 0)
        assert test.p_value == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("y", [TIED, SMOOTH])
@DOUBTED
def test_the_prepivoted_p_value_equals_brute_force(y):
    observed, every = ACCEPTABLE[9], list(reference.choices([0] * 12, {0: 5}))

    def welch(t):
        return abs(difference(y, t)) / math.sqrt(y[t].var(ddof=1) / 5 + y[~t].var(ddof=1) / 7)

    def lin(t):
        return abs(np.divide(*reference.interacted_ols(y, t, (Z - Z.mean())[:, None])))

    def prepivoted(t):
        unbounded = f"{BALANCED} >> Adjust([z], beta=0)"  # Not held to Welch's length.
        fit = rd.analyze(unbounded, DATA, outcome=y, treatment=t)
        law = rd.limit_law(R2_T=fit.R2_T, K=1, a_T=0.5)
        return 2 * law.cdf(abs(fit.estimate) / math.sqrt(fit.V / 12)) - 1

    for design, statistic, assignments in (
        ("Assign(CRE(5))", welch, every),
        (f"{BALANCED} >> Adjust()", lin, ACCEPTABLE),
        (BALANCED, prepivoted, ACCEPTABLE),
    ):
        test = rd.randomization_test(design, DATA, outcome=y, treatment=observed)
        assert test.p_value == pytest.approx(brute_force(statistic, assignments, observed))
    assert test.observed == pytest.approx(prepivoted(observed))


@pytest.mark.parametrize("statistic", ["prepivoted", "difference"])
@pytest.mark.parametrize("y", [TIED, SMOOTH, (TIED > 0.25) * 1.0])
@pytest.mark.slow
def test_the_level_holds_over_all_assignments(statistic, y):
    design = "Assign(CRE({0: 2, 1: 3}, blocks=b) | mahalanobis(z) <= 0.1) >> Adjust()"
    every = reference.choices(BLOCK, {0: 2, 1: 3})
    options = {"effect": 3, "statistic": statistic}
    p = np.array(
        [
            rd.randomization_test(design, DATA, outcome=y + 3 * t, treatment=t, **options).p_value
            for t in every
            if reference.distance(Z, t, BLOCK) <= 0.1
        ]
    )
    assert len(set(p)) > 3
    assert all(np.mean(p <= level) <= level + 1e-12 for level in p)


def test_monte_carlo_agrees_with_enumeration_and_reports_its_error():
    y, t = np.random.default_rng(1).normal(size=16), np.arange(16) % 2 == 0
    exact, rough = (
        rd.randomization_test(
            "Assign(CRE(8))", {"y": y}, outcome="y", treatment=t, draws=draws, seed=1
        )
        for draws in (20_000, 4000)
    )
    assert (exact.exact, exact.draws, rough.exact, rough.draws) == (True, 12_870, False, 4000)
    assert rough.mc_error == pytest.approx(math.sqrt(rough.p_value * (1 - rough.p_value) / 4000))
    assert abs(rough.p_value - exact.p_value) < 3.5 * rough.mc_error
    assert (rough.p_value * 4001) == pytest.approx(round(rough.p_value * 4001))


@pytest.mark.parametrize(
    "statistic", ["prepivoted", "difference", lambda y, t: abs(difference(y, t))]
)
def test_the_interval_ends_where_the_same_redraws_start_to_reject(statistic):
    options = {
        "outcome": SMOOTH,
        "treatment": ACCEPTABLE[5],
        "statistic": statistic,
        "draws": 200,
        "seed": 1,
    }

    def test(effect):
        return rd.randomization_test(BALANCED, DATA, effect=effect, **options)

    low, high = test(0).conf_int(0.9)
    assert test(2.5).conf_int(0.9) == pytest.approx((low, high), abs=1e-5)
    assert min(test(low + 1e-4).p_value, test(high - 1e-4).p_value) > 0.1
    assert max(test(low - 1e-4).p_value, test(high + 1e-4).p_value) <= 0.1


def test_too_few_assignments_warn_and_give_an_unbounded_set():
    with pytest.warns(rd.ResemWarning, match="cannot reject"):
        test = rd.randomization_test(
            "Assign(CRE(3))", {"y": [9, 8, 7, 1, 2, 4]}, outcome="y", treatment=[1, 1, 1, 0, 0, 0]
        )
    assert test.p_value == 2 / 20
    with pytest.warns(rd.ResemWarning, match="unbounded"):
        assert test.conf_int() == (-math.inf, math.inf)
    assert np.isfinite(test.conf_int(0.8)).all()


def test_the_test_depends_on_the_sample_alone_and_never_on_gamma(trial, sampled):
    options = {**TRIAL, "effect": 41, "draws": 500, "seed": 1, "id": "school"}
    whole = rd.randomization_test(ADJUSTED, trial, **options)
    for design, data in (
        (ADJUSTED, sampled.iloc[::-1]),
        (RESEM >> rd.Adjust(C, W, gamma=[99, 9]), trial),
    ):
        same = rd.randomization_test(design, data, **options, workers=1)
        np.testing.assert_allclose(same.distribution, whole.distribution, atol=1e-9)
    assert rd.randomization_test(RESEM, trial, **options).p_value > 0.9 > 0.3 > whole.p_value
    assert stats.kstest(whole.distribution, "uniform").pvalue > 0.01
    assert whole.conf_int() == pytest.approx((39.5, 52.1), abs=0.7)


@DOUBTED
@given(studies())
def test_every_design_with_an_assignment_keeps_a_true_null_and_rejects_a_false_one(study):
    assume(study.stages != "survey")
    data = study.data
    draw = rd.compile_design(study.design(), data).draw(study.seed)
    observed = study.observed(data, draw) | {"draws": 199, "seed": 1}
    true = rd.randomization_test(study.design(), data, **observed, effect=data.y1 - data.y0)
    false = rd.randomization_test(study.design(), data, **observed, effect=1000)
    assert false.p_value == 1 / 200
    assert 1 / 200 <= true.p_value <= 1
    assert 0.3 < np.mean(true.distribution) < 0.7


@pytest.mark.filterwarnings("ignore:So few assignments")
def test_greedy_is_enumerated_over_its_starts():
    design = rd.Assign(rd.GreedyPairSwitch(6, Z))
    draws = rd.compile_design(design).draws(4000, seed=1)
    observed = draws[0].treated
    test = rd.randomization_test(
        design, DATA, outcome=TIED, treatment=observed, statistic="difference"
    )
    simulated = brute_force(
        lambda t: abs(difference(TIED, t)), [d.treated for d in draws], observed
    )
    assert test.exact
    assert test.p_value == pytest.approx(simulated, abs=4 * 0.5 / math.sqrt(4000))


def test_memory_does_not_grow_as_redraws_times_units():
    t = np.arange(4000) % 2 == 0
    data = {"y": np.random.default_rng(0).normal(size=4000)}

    def peak(draws):
        tracemalloc.start()
        test = rd.randomization_test(
            "Assign(CRE(2000))", data, outcome="y", treatment=t, draws=draws, workers=1
        )
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        assert test.draws == draws
        return held

    peak(100)
    assert peak(3100) - peak(100) < 3000 * 4000 / 8 / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "t"}, "statistic must be"),
        ({"statistic": lambda y, t: "big"}, "must return a number"),
        ({"effect": [1, 2]}, "2 values"),
        ({"effect": math.nan}, "finite"),
        ({"draws": 0}, "1 or more"),
        ({"workers": 0}, "1 or more"),
    ],
)
def test_bad_arguments_name_their_cause(options, message):
    with pytest.raises(rd.ResemError, match=message):
        rd.randomization_test(BALANCED, DATA, outcome=SMOOTH, treatment=ACCEPTABLE[0], **options)


def test_a_survey_alone_has_nothing_to_test():
    with pytest.raises(rd.DesignError, match="no Assign"):
        rd.randomization_test("Survey(SRS(5))", DATA, outcome=SMOOTH)
