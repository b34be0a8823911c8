"""Two spellings of one study agree, on samples that are unrepresentative and incomplete."""

import re
import warnings

import attrs
import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

import resem_dsl as rd

ROWS, VAST = 1200, 10**12  # From a vast population, a sample is as if drawn with replacement.
SHARES = {"high": 0.2, "low": 0.5, "middle": 0.3}
SRS, WEIGHTED = f"SRS({ROWS})", "Weighted(w)"
# Weighted and equal-probability samples allow differently for the noise in the fitted effects, and
# for a sampling fraction under calibration. Both vanish as samples and populations grow.
FITTED_EFFECTS = 0.03


@attrs.frozen
class Panel:
    """A study of 1,200 people, most of them highly educated."""

    seed: int
    arms: tuple[str, ...]  # A survey has none.
    blocks: str | None
    is_adjusted: bool
    is_calibrated: bool
    by: str | None
    outcome: str
    nonresponse: str | None

    @property
    def data(self):
        rng = np.random.default_rng(self.seed)
        level = rng.choice(3, ROWS, p=[0.55, 0.2, 0.25])
        site, x = np.arange(ROWS) % 4, rng.uniform(-1, 1, ROWS)
        arm = np.arange(ROWS) // 4 % max(len(self.arms), 1)
        is_old = rng.random(ROWS) < 0.35 + 0.15 * level
        score = level + site / 2 + x + arm * (1 + level + is_old) / 2 + rng.normal(size=ROWS)
        top_share = {"common": 0.4, "rare": 0.04}.get(self.outcome)
        y = score if top_share is None else 1.0 * (score > np.quantile(score, 1 - top_share))
        is_lost = {
            None: np.zeros(ROWS, dtype=bool),
            "by education": rng.random(ROWS) < 0.1 + 0.15 * level,
            "a block's arm": (site == 3) & (arm == arm.max()),
            "a subgroup": is_old,
        }[self.nonresponse]
        columns = {
            "education": np.array(list(SHARES))[level],
            "age": np.where(is_old, "old", "young"),
            "site": np.array(list("abcd"))[site],
            "arm": np.array(self.arms or ["all"])[arm],
        }
        constants = {"row": range(ROWS), "w": 1.0, "everywhere": "here"}
        return pd.DataFrame(columns | constants | {"x": x, "y": np.where(is_lost, np.nan, y)})

    @property
    def slopes(self):
        """By how many standard errors its estimate can move when it is given weights.

        Weighted arms take their own slopes, and unweighted ones those that minimise the variance.
        These are the same unless the arms' shares differ between blocks.
        """
        has_uneven_blocks = self.arms and self.blocks and self.nonresponse
        is_regressed = self.is_adjusted or self.is_calibrated
        return 0.05 if has_uneven_blocks and is_regressed and not self.by else 0.0

    def design(self, survey, clusters=None):
        stages = [f"Survey({survey})"] if survey else []
        if self.arms:
            options = {"arms": f"[{', '.join(self.arms)}]", "blocks": self.blocks}
            options["clusters"] = clusters
            text = ", ".join(f"{name}={value}" for name, value in options.items() if value)
            stages.append(f"Assign(Bernoulli({text}))")
        adjust = ["sample=x"] if self.is_adjusted and self.arms else []
        adjust += ["population=education"] if self.is_calibrated and survey else []
        stages += [f"Adjust({', '.join(adjust)})"] if adjust else []
        return " >> ".join([*stages, f"Effects(by={self.by})" if self.by else "Effects()"])

    def analyse(self, survey, clusters=None, data=None, shares=SHARES, **sizes):
        """The table of estimates, and the kinds of the warnings."""
        options = {"outcome": "y", "missing": "drop", **sizes}
        options |= {"treatment": "arm"} if self.arms else {}
        options |= {"means": {"education": shares}} if self.is_calibrated and survey else {}
        data = self.data if data is None else data
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", rd.ResemWarning)
            result = rd.analyze(self.design(survey, clusters), data, **options)
        rows = [(x.group, x.estimate, x.std_error) for x in result]
        table = pd.DataFrame(rows, columns=["group", "estimate", "std_error"])
        return table, {kind_of(str(warning.message)) for warning in caught}


def kind_of(message):
    """A message's first two words, without any counts."""
    return " ".join(re.findall(r"[A-Za-z]+", message)[:2])


@st.composite
def panels(draw, arms=((), ("a", "b"), ("a", "b", "c"))):
    def pick(*options):
        return draw(st.sampled_from(options))

    return Panel(
        seed=draw(st.integers(0, 10**6)),
        arms=pick(*arms),
        blocks=pick(None, "site"),
        is_adjusted=pick(False, True),
        is_calibrated=pick(False, True),
        by=pick(None, "age", "education"),
        outcome=pick("score", "score", "common", "rare"),
        nonresponse=pick(None, "by education", "a block's arm", "a subgroup"),
    )


experiments = panels(arms=(("a", "b"), ("a", "b", "c")))


def assert_agree(one, other, correction=1e-8, slopes=0.0):
    """`correction` is the most by which their standard errors may differ, as a share."""
    (table, kinds), (other_table, other_kinds) = one, other
    assert_same_estimates(table, other_table, slopes)
    np.testing.assert_allclose(table.std_error, other_table.std_error, correction, atol=1e-9)
    assert kinds == other_kinds


def assert_same_estimates(table, other, slopes):
    """`slopes` is the most by which they may differ, in standard errors."""
    allowed = 1e-10 + slopes * table.std_error.fillna(0).max()
    np.testing.assert_allclose(table.estimate, other.estimate, rtol=1e-8, atol=allowed)


@given(panels())
def test_weights_of_one_are_a_simple_random_sample_from_a_vast_population(panel):
    assert_agree(panel.analyse(WEIGHTED), panel.analyse(SRS, N=VAST), FITTED_EFFECTS, panel.slopes)


@given(experiments)
def test_weights_of_one_leave_an_experiments_estimates_as_they_are(panel):
    """Without a Survey the effect is the participants' own, so it has no sampling variance."""
    panel = attrs.evolve(panel, is_calibrated=False)
    (weighted, kinds), (plain, plain_kinds) = panel.analyse(WEIGHTED), panel.analyse(None)
    assert_same_estimates(weighted, plain, panel.slopes)
    assert not (weighted.std_error < (1 - FITTED_EFFECTS) * plain.std_error - 1e-9).any()
    if not (panel.blocks or panel.is_adjusted):  # Then no effect is fitted, and none varies.
        assert_agree((weighted, kinds), (plain, plain_kinds))


@given(panels())
def test_pps_with_equal_sizes_is_simple_random_sampling(panel):
    pps = panel.analyse(f"PPS({ROWS}, size=w)", N=20 * ROWS)
    assert_agree(pps, panel.analyse(SRS, N=20 * ROWS), FITTED_EFFECTS, panel.slopes)


@given(panels(), st.sampled_from([None, "row"]))
def test_weighted_clusters_of_one_are_individuals(panel, assigned):
    assert_agree(panel.analyse("Weighted(w, clusters=row)", assigned), panel.analyse(WEIGHTED))


@given(panels())
def test_drawn_clusters_of_one_are_individuals(panel):
    clusters = panel.analyse(f"SRS({ROWS}, clusters=row)", "row", M=VAST)
    assert_agree(clusters, panel.analyse(SRS, N=VAST), FITTED_EFFECTS, panel.slopes)


@given(experiments)
def test_assigned_clusters_of_one_are_individuals(panel):
    assert_agree(panel.analyse(None, "row"), panel.analyse(None), FITTED_EFFECTS, panel.slopes)


@given(experiments, st.sampled_from([None, SRS, WEIGHTED]))
def test_one_block_is_no_blocks(panel, survey):
    one, none = (attrs.evolve(panel, blocks=blocks) for blocks in ("everywhere", None))
    sizes = {"N": VAST} if survey == SRS else {}
    assert_agree(one.analyse(survey, **sizes), none.analyse(survey, **sizes), FITTED_EFFECTS)


@given(panels(), st.sampled_from([SRS, WEIGHTED]))
def test_calibrating_on_a_subgroups_own_column_changes_nothing(panel, survey):
    sizes = {"N": VAST} if survey == SRS else {}
    calibrated, plain = (
        attrs.evolve(panel, by="education", is_calibrated=x).analyse(survey, **sizes)
        for x in (True, False)
    )
    assert_agree(calibrated, plain, FITTED_EFFECTS)


@given(panels(), st.sampled_from([SRS, WEIGHTED]), st.permutations(["p", "q", "r"]))
def test_renaming_labels_changes_nothing(panel, survey, names):
    """The names of education's levels sort in any order, so any of them is the one left out."""
    sizes, education = {"N": VAST} if survey == SRS else {}, dict(zip(SHARES, names, strict=True))
    data = panel.data.replace({"education": education, "site": {"a": "z"}})
    shares = {education[level]: share for level, share in SHARES.items()}
    renamed, kinds = panel.analyse(survey, data=data, shares=shares, **sizes)
    table, original_kinds = panel.analyse(survey, **sizes)
    if panel.by == "education":  # Differences are from the first subgroup, which has changed.
        table = table.assign(group=table.group.map(education)).dropna(subset="group")
        table = table.sort_values("group", kind="stable")
        renamed, kinds = renamed[: len(table)], original_kinds
    assert_agree((renamed, kinds), (table, original_kinds))
