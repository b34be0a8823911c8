"""Hypothesis strategies: designs for their text, and whole studies of every family."""

import math

import attrs
import numpy as np
import pandas as pd
import sympy
from hypothesis import strategies as st

import resem_dsl as rd

names = st.text(min_size=1, max_size=6) | st.sampled_from(["age", "inf", "accept", "a b", "x'"])
symbols = names.map(sympy.Symbol)
counts = st.integers(1, 10**6) | symbols
terms = st.one_of(
    names,
    names.map(rd.categorical),
    names.map(rd.filled),
    names.map(rd.categorical).map(rd.filled),
    names.map(rd.Covariates),
)
sets = st.lists(terms, min_size=1, max_size=3)
thresholds = st.one_of(
    st.floats(0, exclude_min=True), st.floats(0, 1, exclude_min=True).map(rd.accept), symbols
)
finite = st.floats(allow_nan=False, allow_infinity=False)
coefficients = st.none() | st.lists(finite, max_size=3) | st.dictionaries(names, finite, max_size=2)


@st.composite
def _stage(draw, stage, mechanism, option):
    groups = draw(st.lists(names, max_size=2, unique=True))
    clusters = draw(st.none() | names.filter(lambda name: name not in groups))
    size = {"n" if mechanism is rd.SRS else "n1": draw(counts)}
    if groups and draw(st.booleans()):
        labels = st.tuples(*[st.integers(0, 9) | st.sampled_from(["x", 'y"', "é f"])] * len(groups))
        size = dict.fromkeys(size, draw(st.dictionaries(labels, counts, min_size=1, max_size=3)))
    elif mechanism is rd.CRE and draw(st.booleans()):
        size = {"share": draw(st.floats(0, 1, exclude_min=True, exclude_max=True) | symbols)}
    built = mechanism(**size, **{option: groups}, clusters=clusters)
    if draw(st.booleans()):
        built = built | rd.mahalanobis(draw(sets)) <= draw(thresholds)
    return stage(built)


@st.composite
def written_designs(draw):
    """Anything that the language can say, whether or not it has a theory."""
    survey = draw(_stage(rd.Survey, rd.SRS, "strata"))
    greedy = st.builds(rd.GreedyPairSwitch, counts, sets).map(rd.Assign)
    assign = draw(_stage(rd.Assign, rd.CRE, "blocks") | greedy)
    design = draw(
        st.sampled_from([survey, assign, survey >> assign, rd.single_stage(survey >> assign)])
    )
    if draw(st.booleans()):
        maybe = st.none() | st.lists(terms, max_size=2)
        design >>= draw(st.builds(rd.Adjust, maybe, maybe, beta=coefficients, gamma=coefficients))
    return design


COVARIATES = ["w1", "w2", "x1", "c1"]


@attrs.frozen
class Study:
    """The choices that make a design and its population. `attrs.evolve` gives its relatives."""

    seed: int
    stages: str
    strata: str  # "", "proportional" or "given"
    blocks: str  # "", "group", "other" or "pairs"
    is_clustered: bool
    p_S: float | None
    p_T: float | None
    adjust: str  # "", "default", "more" or "fewer"
    variant: str  # "", "greedy" or "joint"
    is_crossed: bool = False  # Whether the groups are named by two columns.

    @property
    def data(self):
        rng = np.random.default_rng(self.seed)
        sizes = rng.integers(1, 4, 240) if self.is_clustered else np.ones(240, int)
        unit = np.repeat(np.arange(240), sizes)
        Z = rng.normal(size=(len(unit), 4)) @ (np.eye(4) + 0.3 * rng.normal(size=(4, 4)))
        group = (unit >= 70) * 1 + (unit >= 150)
        y0 = Z @ rng.normal(size=4) + group + rng.normal(size=len(unit))
        y1 = y0 + 1 + Z @ rng.normal(size=4) * (1 + group) / 2 + rng.normal(size=len(unit))
        labels = {"unit": unit, "group": group, "other": unit % 2, "pairs": unit // 2}
        labels |= {"g1": (group > 0) * 1, "g2": (group > 1) * 1}
        columns = {"id": np.arange(len(unit)), **dict(zip(COVARIATES, Z.T, strict=True))}
        return pd.DataFrame({**columns, **labels, "y0": y0, "y1": y1})

    def design(self, **adjustment):
        clusters, design = "unit" if self.is_clustered else None, None
        group, labels = (
            (["g1", "g2"], [(0, 0), (1, 0), (1, 1)]) if self.is_crossed else ("group", range(3))
        )
        blocks = group if self.blocks == "group" else self.blocks or None
        if self.stages != "assign":
            size = dict(zip(labels, (40, 22, 30), strict=True)) if self.strata == "given" else 92
            sampler = rd.SRS(size, strata=group if self.strata else None, clusters=clusters)
            design = rd.Survey(_balanced(sampler, ["w1", "w2"], self.p_S))
        if self.stages != "survey":
            assigner = rd.CRE(share=0.5, blocks=blocks, clusters=clusters)
            if self.blocks != "pairs":
                assigner = rd.CRE(self.n1, blocks=blocks, clusters=clusters)
            assigner = _balanced(assigner, ["w1", "x1"], self.p_T)
            if self.variant == "greedy":
                assigner = rd.GreedyPairSwitch(self.n1, ["w1", "x1"])
            design = rd.Assign(assigner) if design is None else design >> rd.Assign(assigner)
        if self.variant == "joint":
            design = rd.single_stage(design)
        sets = {"more": (COVARIATES, ["w1", "w2", "c1"]), "fewer": (["c1"], ["c1"])}
        sample, population = sets.get(self.adjust, (None, None))
        sample = None if self.stages == "survey" else sample
        return design >> rd.Adjust(sample, population, **adjustment) if self.adjust else design

    @property
    def n(self):
        return 240 if self.stages == "assign" else 92

    @property
    def n1(self):
        return 120 if self.blocks == "pairs" else math.floor(0.42 * self.n)

    @property
    def outcomes(self):
        return {"y": "y1"} if self.stages == "survey" else {"y1": "y1", "y0": "y0"}

    def observed(self, data, draw):
        """The arguments of `analyze` for a draw."""
        if self.stages == "survey":
            return {"outcome": np.where(draw.sampled, data["y1"], np.nan)}
        outcome = np.where(draw.treated, data["y1"], data["y0"])
        return {"outcome": outcome, "treatment": np.where(draw.sampled, draw.treated, np.nan)}


def _balanced(mechanism, covariates, p):
    return mechanism if p is None else mechanism | rd.mahalanobis(covariates) <= rd.accept(p)


@st.composite
def studies(draw, adjusts=("", "default", "more", "fewer")):
    def pick(*options):
        return draw(st.sampled_from(options))

    stages = pick("both", "both", "both", "survey", "assign")
    strata = "" if stages == "assign" else pick("", "proportional", "given")
    blocks = pick("", "group", "other", *["pairs"] * (stages == "assign"))
    blocks = "" if stages == "survey" else "group" if strata == "given" else blocks
    is_clustered = draw(st.booleans())
    variants = ["joint"] * (stages == "both")
    variants += ["greedy"] * (stages != "survey" and not blocks and not is_clustered)
    chances = (0.05, 0.3, None, 1.0)
    return Study(
        *(draw(st.integers(0, 10**6)), stages, strata, blocks, is_clustered),
        *(pick(*chances), pick(*chances), pick(*adjusts), pick("", "", *variants)),
        draw(st.booleans()),
    )
