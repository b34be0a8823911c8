"""Awkward but ordinary studies, generated from real populations. The effects are invented."""

import contextlib
import functools
import operator
import warnings

import attrs
import numpy as np
import pandas as pd

import resem_dsl as rd


@attrs.frozen
class Source:
    """Each outcome is a column, or for a 0/1 outcome a column and the share above its cut."""

    outcomes: dict
    covariates: list
    groups: list
    clusters: str | None = None


SOURCES = {
    "schools": Source(
        {"continuous": ["api00"], "skewed": ["enroll"], "binary": [("api00", 0.4), ("ell", 0.1)]},
        ["meals", "api99", "college", "level"],
        ["level", "county"],
        "district",
    ),
    "star": Source(
        {"continuous": ["math"], "binary": [("math", 0.25)]},
        ["reading", "born", "gender", "lunch"],
        ["school", "lunch"],
        "school",
    ),
    "pupils": Source(
        {"continuous": ["math"], "binary": [("math", 0.5)]},
        ["ses", "sex", "minority"],
        ["school", "minority"],
        "school",
    ),
    "nsw": Source(
        {"skewed": ["re78"], "binary": [("re78", 0.65)]},
        ["age", "educ", "re75", "married"],
        ["educ", "nodegr"],
    ),
    "resumes": Source(
        {"skewed": ["experience"], "binary": [("call", None)]},
        ["quality", "gender", "name"],
        ["city", "gender"],
    ),
}


@attrs.frozen(eq=False)
class Study:
    """`outcomes` has a row for each arm, and `dropout` is each individual's chance of a gap.

    With `as_weighted`, that design analyses the sampled rows and their list's weights.
    """

    about: str
    design: rd.Design
    data: pd.DataFrame
    outcomes: np.ndarray
    dropout: float
    as_weighted: rd.Design | None = None

    @property
    def arms(self):
        return list("abcd"[: len(self.outcomes)])


@functools.cache
def population(name):
    return rd.example_data(name).dropna().reset_index(drop=True)


def generate(seed, number, is_complex=False):
    """A criterion on a few categories may be impossible to meet, and another study is then made."""
    rng = np.random.default_rng([seed, number])
    while True:
        study = (_complex_candidate if is_complex else _candidate)(rng)
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(rd.NoAcceptableDraw):
            rd.compile_design(study.design, study.data).draws(200, 0, workers=1, max_tries=5000)
            return study


def _candidate(rng):
    def one_of(choices, weights=None):
        return list(choices)[rng.choice(len(choices), p=weights)]

    name = one_of(SOURCES, [0.3, 0.2, 0.2, 0.15, 0.15])
    source, data = SOURCES[name], population(name)
    clusters = source.clusters if rng.random() < 0.35 else None
    units = data[clusters] if clusters else data.index.to_series()
    is_sampled, n_arms = rng.random() < 0.5, one_of([2, 3, 4], [0.5, 0.3, 0.2])
    n = round(12 * (min(1000, units.nunique() / (1 + is_sampled)) / 12) ** rng.random())
    if not is_sampled:
        data = data[units.isin(rng.choice(units.unique(), n, replace=False))]
    data = data.reset_index(drop=True)

    shares = np.ones(n_arms)
    shares[0] += one_of([0, 1, 3], [0.6, 0.3, 0.1]) * (n >= 12 * n_arms)
    shares /= shares.sum()
    blocks = strata = None
    if rng.random() < 0.5:
        least = 1 / shares.min() * (len(units.unique()) / n if is_sampled else 1)
        data = data.assign(group=_groups(data, one_of(source.groups), clusters, least))
        blocks = "group" if not is_sampled or rng.random() < 0.6 else None
        strata = "group" if is_sampled else None
    n_groups = data["group"].nunique() if blocks else 1
    room = int((n * shares.min() - n_groups) // 3)  # As many columns as a careful user would take.
    covariates = list(rng.permutation(source.covariates)[: min(rng.integers(1, 5), room)].tolist())

    assigner = rd.CRE(
        arms=dict(zip("abcd", shares, strict=False)), blocks=blocks, clusters=clusters
    )
    sampler = rd.SRS(n, strata=strata, clusters=clusters)
    if covariates and rng.random() < 0.5:
        distance = rd.mahalanobis(
            covariates, on=one_of(["means", "totals"]) if clusters else "totals"
        )
        assigner = assigner | distance <= rd.accept(one_of([0.1, 0.01]) if n > 30 else 0.2)
        if rng.random() < 0.5:
            sampler = sampler | rd.mahalanobis(covariates[:1]) <= rd.accept(0.1)
    design = rd.Survey(sampler) >> rd.Assign(assigner) if is_sampled else rd.Assign(assigner)
    if covariates and rng.random() < 0.5:
        design = design >> rd.Adjust(covariates)

    kind = one_of(source.outcomes)
    outcome = one_of(source.outcomes[kind])
    outcomes = _outcomes(rng, population(name), data, kind, outcome, n_arms)
    dropout = one_of([0.05, 0.15]) if rng.random() < 0.2 else 0.0
    about = f"{name}, {kind} {outcome}, {n} {'clusters' if clusters else 'units'}"
    about += f", {n_groups} blocks" * bool(blocks) + f", dropout {dropout}" * bool(dropout)
    return Study(about, design, data, outcomes, dropout)


def _complex_candidate(rng):
    """PPS, two stages or unlike units, analysed as drawn or by the weights alone."""

    def one_of(choices, weights=None):
        return list(choices)[rng.choice(len(choices), p=weights)]

    name = one_of(["schools", "star", "pupils"], [0.4, 0.3, 0.3])
    source, data, n_arms = SOURCES[name], population(name), one_of([2, 3], [0.7, 0.3])
    c, kind = source.clusters, one_of(source.outcomes)
    data = data.assign(size=rng.lognormal(0, one_of([0.3, 0.6, 1]), len(data)))
    m = round(16 * (min(150, data[c].nunique() / 1.5) / 16) ** rng.random())
    n, each = round(60 * 15 ** rng.random()), one_of([3, 6, 12])
    family = one_of(
        ["PPS, then SRS", "SRS, then SRS", "PPS", "SRS, then clusters"], [0.45, 0.2, 0.25, 0.1]
    )
    samplers = {
        "PPS, then SRS": [rd.PPS(m, clusters=c), rd.SRS(each=each, strata=c)],
        "SRS, then SRS": [rd.SRS(m, clusters=c), rd.SRS(each=each, strata=c)],
        "PPS": [rd.PPS(n, size="size")],
        "SRS, then clusters": [rd.SRS(n)],
    }[family]
    how = one_of(["clusters", "blocks", "freely"]) if len(samplers) == 2 else "freely"
    how = "clusters" if family == "SRS, then clusters" else how
    options = {"clusters": {"clusters": c}, "blocks": {"blocks": c, "small_blocks": "merge"}}
    assigner = rd.CRE(arms=list("abc"[:n_arms]), **options.get(how, {}))
    room = (m if how == "clusters" else min(n, m * each)) // (4 * n_arms)
    covariates = rng.permutation(source.covariates)[: min(rng.integers(1, 4), room)].tolist()
    weighted = rd.Survey(rd.Weighted("weight", clusters=samplers[0].clusters))
    is_weighted = family != "SRS, then clusters" and rng.random() < 0.3
    if covariates and rng.random() < 0.4:
        assigner = assigner | rd.mahalanobis(covariates, on="means") <= rd.accept(0.1)
        if not is_weighted:
            samplers[0] = samplers[0] | rd.mahalanobis(covariates[:1], on="means") <= rd.accept(0.2)
    rest = rd.Assign(assigner)
    if covariates and rng.random() < 0.5:
        rest >>= rd.Adjust(covariates)
    design = functools.reduce(operator.rshift, [*map(rd.Survey, samplers), rest])
    outcome = one_of(source.outcomes[kind])
    about = f"{name}, {kind} {outcome}, {family}, {m if len(samplers) == 2 else n} first, {how}"
    dropout = 0.1 * (rng.random() < 0.15)
    about += ", as weighted" * is_weighted + f", dropout {dropout}" * bool(dropout)
    outcomes = _outcomes(rng, data, data, kind, outcome, n_arms)
    return Study(about, design, data, outcomes, dropout, weighted >> rest if is_weighted else None)


def _groups(data, column, clusters, least):
    """The column's own uneven groups. Those with under `least` units join the next larger one."""
    labels = data[column].astype(str)
    if clusters == column:
        labels = (data.groupby(clusters)[clusters].transform("size") // 15).astype(str)
    elif clusters:
        labels = labels.groupby(data[clusters]).transform("first")
    units = data[clusters] if clusters else data.index.to_series()
    sizes = units.groupby(labels).nunique().sort_values(kind="stable")
    merged, held, code = {}, 0, 0
    for label, size in sizes.items():
        merged[label], held = code, held + size
        if held >= least + 1e-9 * (least % 1 > 1e-9):
            held, code = 0, code + 1
    return labels.map(merged).clip(upper=max(code - 1, 0))


def _outcomes(rng, everyone, data, kind, outcome, n_arms):
    """Effects vary between units, and raise a skewed outcome or a rate in proportion."""
    steps = np.arange(n_arms)[:, None] / (n_arms - 1)
    if kind == "binary":
        column, share = outcome
        y = data[column].to_numpy(float)
        if share is None:
            return 1.0 * ((y > 0) | (rng.random(len(y)) < 0.02 * steps))
        return 1.0 * (y > np.quantile(everyone[column], 1 - share * (1 + 0.15 * steps)))
    y = data[outcome].to_numpy(float)
    if kind == "skewed":
        return y * (1 + 0.2 * steps)
    return y + steps * y.std() * (0.3 + 0.2 * rng.normal(size=len(y)))
