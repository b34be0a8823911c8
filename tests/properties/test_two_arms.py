"""Invariants, over generated designs and populations of every family."""

import pickle

import attrs
import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st

import resem_dsl as rd
from tests import reference
from tests.designs import DOUBTED
from tests.strategies import COVARIATES, Study, studies, written_designs

pytestmark = [DOUBTED, pytest.mark.filterwarnings("ignore:The greedy design")]
seeds = st.integers(0, 10**6)


def analysed(study, data=None):
    data = study.data if data is None else data
    draw = rd.compile_design(study.design(), data, id="id").draw(study.seed)
    return draw, rd.analyze(study.design(), data, **study.observed(data, draw))


def theory_of(study, method="corrected", **adjustment):
    plan = rd.compile_design(study.design(**adjustment), study.data)
    return plan.theory(**study.outcomes, method=method)


@given(written_designs())
def test_printing_then_parsing_is_the_identity(design):
    assert rd.parse(str(design)) == design == pickle.loads(pickle.dumps(design))


@given(studies())
def test_each_draw_has_the_right_counts_and_meets_its_criteria(study):
    data = study.data
    draw = rd.compile_design(study.design(), data).draw(study.seed)
    by_unit = data.assign(sampled=draw.sampled, treated=draw.treated).groupby("unit")
    assert (by_unit[["sampled", "treated"]].nunique() == 1).all(axis=None)
    units = by_unit.first().assign(**by_unit[COVARIATES].sum())
    sample = units[units.sampled]
    assert len(sample) == study.n
    assert not (units.treated & ~units.sampled).any()
    if study.strata:
        due = [40, 22, 30] if study.strata == "given" else units.groupby("group").size() * 92 / 240
        assert (np.abs(sample.groupby("group").size() - due) < 1).all()
    if study.stages != "assign" and study.p_S:
        strata = units.group if study.strata else None
        M_S = reference.distance(
            units[["w1", "w2"]], units.sampled.to_numpy(), strata, is_sample=True
        )
        assert pytest.approx(M_S, abs=1e-10) == draw.M_S
        assert draw.a_S >= draw.M_S
    if study.stages == "survey":
        return
    assert sample.treated.sum() == study.n1
    blocks = sample[study.blocks] if study.blocks else np.zeros(len(sample))
    due = sample.groupby(blocks).size() * study.n1 / study.n
    assert (np.abs(sample.groupby(blocks).treated.sum() - due) < 1).all()
    if study.p_T or study.variant == "greedy":
        shares = (
            units.group.value_counts(normalize=True)
            if study.strata and study.blocks == "group"
            else None
        )
        M_T = reference.distance(
            sample[["w1", "x1"]], sample.treated.to_numpy(), blocks, shares=shares
        )
        assert pytest.approx(M_T, abs=1e-10) == draw.M_T
        assert draw.a_T >= draw.M_T


@given(
    seeds,
    st.sampled_from(
        [([7], [5], [2]), ([6], [6], [2]), ([4, 5], [3, 3], [1, 2]), ([4, 4], [2, 4], [1, 2])]
    ),
    st.booleans(),
)
def test_exact_moments_over_all_draws_equal_the_derived_ones(seed, shape, is_clustered):
    rng, (sizes, sampled, treated) = np.random.default_rng(seed), shape
    stratum, n = np.repeat(range(len(sizes)), sizes), sum(sampled)
    unit = np.repeat(range(len(stratum)), rng.integers(1, 4, len(stratum)) if is_clustered else 1)
    data = dict(zip(["w", "x", "y1", "y0"], rng.normal(size=(4, len(unit))), strict=True))
    w, x, y1, y0 = (
        np.bincount(unit, column) * len(stratum) / len(unit) for column in data.values()
    )
    data |= {"unit": unit, "g": stratum[unit]}

    rows = []
    for sample in reference.choices(stratum, dict(enumerate(sampled))):
        for arm in reference.choices(np.where(sample, stratum, -1), dict(enumerate(treated))):

            def mean(values, chosen):
                means = [values[chosen & (stratum == g)].mean() for g in range(len(sizes))]
                return np.average(means, weights=sizes)

            control = sample & ~arm
            rows.append(
                (
                    mean(y1, arm) - mean(y0, control),
                    mean(w, sample),
                    mean(x, arm) - mean(x, control),
                )
            )
    estimate, on_w, on_x = np.array(rows).T

    clusters, is_grouped = "unit" if is_clustered else None, len(sizes) > 1
    counts = [dict(enumerate(x)) if is_grouped else x[0] for x in (sampled, treated)]
    groups = "g" if is_grouped else None
    design = rd.Survey(
        rd.SRS(counts[0], strata=groups, clusters=clusters) | rd.mahalanobis("w") <= 9
    )
    design >>= rd.Assign(
        rd.CRE(counts[1], blocks=groups, clusters=clusters) | rd.mahalanobis("x") <= 9
    )
    theory = rd.compile_design(design, data).theory(y1="y1", y0="y0", method="paper")
    assert (theory.tau, theory.V) == pytest.approx((estimate.mean(), n * estimate.var()))
    assert pytest.approx(np.corrcoef(estimate, on_x)[0, 1] ** 2) == theory.R2_T
    R2_S = np.corrcoef(estimate, on_w)[0, 1] ** 2 if on_w.var() > 1e-20 else 0
    assert pytest.approx(R2_S) == theory.R2_S


@given(studies())
def test_the_explained_shares_sum_to_at_most_one(study):
    theory, estimate = theory_of(study), analysed(study)[1]
    for shares in (
        (theory.R2_S, theory.R2_T),
        (theory.R2_E, theory.R2_C),
        (estimate.R2_S, estimate.R2_T),
    ):
        assert min(shares) >= 0
        assert sum(shares) <= 1 + 1e-12
    assert theory.variance <= theory.V * (1 + 1e-12)
    assert theory.distribution is None or theory.distribution.var() == pytest.approx(
        theory.variance
    )


@given(
    studies(adjusts=("", "more")), st.floats(1e-6, 1), st.floats(1e-6, 1), st.floats(0.51, 0.999)
)
def test_a_tighter_threshold_never_widens_a_quantile_range(study, by_S, by_T, q):
    assume(study.variant != "greedy")
    tighter = attrs.evolve(study, p_S=(study.p_S or 1) * by_S, p_T=(study.p_T or 1) * by_T)
    wide, narrow = (theory_of(x).distribution.ppf(q) for x in (study, tighter))
    assert narrow <= wide * (1 + 1e-9)


@given(studies(adjusts=("default", "more", "fewer")), st.floats(1e-3, 3))
def test_no_coefficients_beat_the_chosen_ones(study, size):
    """The default for uneven clusters gives up a little of the optimum, for steadier slopes."""
    best, rng = theory_of(study, "paper"), np.random.default_rng(study.seed)
    chosen = {name: getattr(best, name) for name in ("beta", "gamma") if len(getattr(best, name))}
    assert theory_of(study, "paper", **chosen).variance == pytest.approx(best.variance)
    other = {name: x + size * rng.normal(size=len(x)) for name, x in chosen.items()}
    assert theory_of(study, "paper", **other).variance >= best.variance * (1 - 1e-12)


@given(studies())
def test_an_affine_change_of_covariates_changes_neither_distances_nor_the_interval(study):
    data, rng = study.data, np.random.default_rng(study.seed)
    # Each set keeps its span. A shift would add a multiple of size to a cluster's total.
    scales, shifts = (
        10 ** rng.uniform(-4, 4, 4),
        rng.normal(size=4) * 100 * (not study.is_clustered),
    )
    mixed = data.assign(w2=data.w2 - 3 * data.w1, x1=data.x1 + 2 * data.w1)
    mixed[COVARIATES] = (mixed[COVARIATES] + shifts) * scales
    (draw, result), (same_draw, same) = analysed(study, data), analysed(study, mixed)
    assert draw == same_draw
    assert pytest.approx((same_draw.M_S, same_draw.M_T), abs=1e-9) == (draw.M_S, draw.M_T)
    assert result.conf_int == pytest.approx(same.conf_int, abs=1e-8)


@given(studies(), st.floats(-1e3, 1e3), st.floats(1e-3, 1e3))
def test_shifting_and_scaling_the_outcome(study, shift, scale):
    shift *= not study.is_clustered or bool(study.adjust)
    data = study.data
    before = analysed(study)[1]
    after = analysed(
        study, data.assign(y1=scale * (data.y1 + shift), y0=scale * (data.y0 + shift))
    )[1]
    moved = np.array([before.estimate, *before.conf_int]) + shift * (study.stages == "survey")
    assert [after.estimate, *after.conf_int] == pytest.approx(scale * moved, abs=1e-7 * scale)


@given(studies(), st.sampled_from(["corrected", "paper"]))
def test_swapping_the_arms_negates_the_interval(study, method):
    assume(study.stages != "survey")
    data, design = study.data, study.design()
    observed = study.observed(data, rd.compile_design(design, data).draw(study.seed))
    swapped = str(design).replace(f"({study.n1}", f"({study.n - study.n1}")
    one = rd.analyze(design, data, **observed, method=method)
    two = rd.analyze(swapped, data, **observed, treated_label=0, method=method)
    assert (-one.conf_int[1], -one.conf_int[0], one.p_value) == pytest.approx(
        (*two.conf_int, two.p_value), abs=1e-9
    )


@given(studies(), st.sampled_from(["corrected", "paper"]))
@example(Study(0, "assign", "", "group", False, 0.05, 0.05, "", ""), "corrected")  # Lots differ.
def test_a_simulation_analyses_each_draw_as_analyze_does(study, method):
    data, design = study.data, study.design()
    plan = rd.compile_design(design, data)
    simulated = plan.simulate(**study.outcomes, reps=64, seed=study.seed, method=method, workers=1)
    result = rd.analyze(
        design, data, **study.observed(data, plan.draw(study.seed, index=3)), method=method
    )
    figures = (result.estimate, result.std_error, result.conf_int[1] - result.conf_int[0])
    assert (simulated.estimates[3], simulated.std_errors[3], simulated.lengths[3]) == pytest.approx(
        figures
    )


@given(seeds, st.integers(1, 4), st.integers(12, 28))
def test_the_regression_identities_of_the_appendix(seed, width, n1):
    rng = np.random.default_rng(seed)
    Z, plain = rng.normal(size=(200, width)), rd.Survey(rd.SRS(40)) >> rd.Assign(rd.CRE(n1))
    y = np.exp(Z[:, 0]) + rng.normal(size=200)
    draw = rd.compile_design(plain, {"y": y}).draw(seed)
    s, treatment = draw.sampled, np.where(draw.sampled, draw.treated, np.nan)
    for E, centre in (([], Z[s].mean(0)), (Z, Z.mean(0))):
        result = rd.analyze(plain >> rd.Adjust(Z, E), {"y": y}, outcome="y", treatment=treatment)
        assert result.estimate == pytest.approx(
            reference.interacted_ols(y[s], draw.treated[s], Z[s] - centre)[0]
        )
    lin = rd.analyze(
        plain.stages[1] >> rd.Adjust(Z[s]), {"y": y[s]}, outcome="y", treatment=draw.treated[s]
    )
    assert (lin.estimate, lin.std_error) == pytest.approx(
        reference.interacted_ols(y[s], draw.treated[s], Z[s] - Z[s].mean(0))
    )


def test_the_general_regression_identity_holds_in_the_limit():
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(200_000, 2)) @ [[1, 0.5], [0, 1]]
    design = rd.Survey(rd.SRS(40_000)) >> rd.Assign(rd.CRE(15_000)) >> rd.Adjust(Z, Z[:, 0])
    draw = rd.compile_design(design).draw(1)
    s, t = draw.sampled, draw.treated
    y = Z @ [1, 1] * (1 + t) + rng.normal(size=len(Z))
    result = rd.analyze(design, {"y": y}, outcome="y", treatment=np.where(s, t, np.nan))
    residual = Z[s, 1] - np.polyval(np.polyfit(Z[s, 0], Z[s, 1], 1), Z[s, 0])
    centred = np.column_stack([residual, Z[s, 0] - Z[:, 0].mean()])
    regressors = np.column_stack([np.ones(40_000), t[s], centred, t[s, None] * centred])
    assert result.estimate == pytest.approx(
        np.linalg.lstsq(regressors, y[s])[0][1], abs=0.05 * result.std_error
    )
