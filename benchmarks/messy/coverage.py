"""How often our 95% intervals hold the estimand, when a study is carried out again and again.

Each redraw has a new sample, a new assignment and new responses.
"""

import itertools

import attrs
import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.messy.fieldwork import Fieldwork
from benchmarks.messy.population import potential
from benchmarks.messy.response import estimand_weights
from benchmarks.messy.study import Study

NOMINAL, Z = 0.95, stats.norm.ppf(0.975)
LEAST_FOR_ONE_ESTIMATE = 0.93  # The limit that docs/validation.md sets for any single interval.
MONTE_CARLO_ERRORS = 3
SECOND_LOOK = 60  # Fresh redraws for a suspect. They expose a coverage of 0.75 most of the time.


@attrs.frozen
class Coverage:
    """`shares` has, for each redraw, the share of its intervals that held their estimands."""

    shares: tuple[float, ...]

    @property
    def rate(self) -> float:
        return float(np.mean(self.shares))

    @property
    def monte_carlo_error(self) -> float:
        """Redraws are independent, though the intervals of one redraw are not."""
        return float(stats.sem(self.shares))

    @property
    def is_below_nominal(self) -> bool:
        return self.rate + MONTE_CARLO_ERRORS * self.monte_carlo_error < NOMINAL

    def __str__(self) -> str:
        return f"{self.rate:.3f} ({self.monte_carlo_error:.3f})" if len(self.shares) > 1 else "-"


@attrs.frozen(eq=False)
class Redraws:
    """`scores` has a row for each redraw that was analysed, and a column for each estimate.

    A score is the estimand's distance from the middle of the interval, scaled so that the ends are
    at 1.96. It is about standard normal if the interval is right, and infinite if there is none.
    """

    scores: pd.DataFrame
    refusals: tuple[str, ...]

    @property
    def shares(self) -> tuple[float, ...]:
        return tuple((self.scores.abs() <= Z).mean(axis=1))

    def suspect(self) -> tuple | None:
        """The estimate with the largest scores, if a chi-square test finds them too large.

        Intervals that are too short and too long cancel in an average coverage. And in a few
        redraws the scores show a short interval far better than the count of misses does.
        """
        if self.scores.empty:
            return None
        squares = (self.scores**2).sum()
        p_value = len(squares) * stats.chi2.sf(squares.max(), len(self.scores))
        return squares.idxmax() if p_value < 0.02 else None


@attrs.frozen
class SecondLook:
    """A suspect's coverage in fresh redraws. The first ones, being selected, are left out."""

    estimate: tuple
    hits: int
    redraws: int

    @property
    def covers_too_little(self) -> bool:
        return stats.binom.cdf(self.hits, self.redraws, LEAST_FOR_ONE_ESTIMATE) < 0.001

    def __str__(self) -> str:
        return f"{self.estimate} is covered in {self.hits} of {self.redraws} redraws"


def redrawn(fieldwork: Fieldwork, redraws: range) -> Redraws:
    truth, scores, refusals = estimands(fieldwork.study, fieldwork.frame), [], []
    for redraw in redraws:
        analysis = fieldwork.analyse(fieldwork.collect(redraw))
        if analysis.table is None:
            refusals.append(analysis.refusal)
            continue
        intervals = analysis.table.reindex(truth.index)
        middle, reach = (intervals.high + intervals.low) / 2, (intervals.high - intervals.low) / 2
        scores.append((Z * (truth - middle) / reach).fillna(np.inf))
    return Redraws(pd.DataFrame(scores, columns=truth.index), tuple(refusals))


def second_look(fieldwork: Fieldwork, first: Redraws) -> SecondLook | None:
    if (suspect := first.suspect()) is None:
        return None
    start = 1 + len(first.scores) + len(first.refusals)
    scores = redrawn(fieldwork, range(start, start + SECOND_LOOK)).scores[suspect]
    return SecondLook(suspect, int((scores.abs() <= Z).sum()), len(scores))


def estimands(study: Study, people: pd.DataFrame) -> pd.Series:
    """The true value of each estimate, by outcome, subgroup and effect, from potential outcomes."""
    weights = estimand_weights(study, people)
    groups = people[study.by].to_numpy() if study.by else np.full(len(people), "")
    present, truth = sorted(set(groups[weights > 0])), {}
    for outcome, (effect, contrast) in itertools.product(study.outcomes, _contrasts(study).items()):
        values = people[[potential(outcome, x) for x in range(len(contrast))]].to_numpy() @ contrast
        means = {x: np.average(values, weights=weights * (groups == x)) for x in present}
        first = min(groups)
        if first in present:
            means |= {f"{x} - {first}": means[x] - means[first] for x in present[1:]}
        truth |= {(outcome, group, effect): mean for group, mean in means.items()}
    return pd.Series(truth)


def _contrasts(study: Study) -> dict[str, np.ndarray]:
    if study.assignment is None:
        return {"mean": np.ones(1)}
    if study.assignment.arms == "factorial":
        letter, fee = np.array([-1, -1, 1, 1]), np.array([-1, 1, -1, 1])
        return {
            "letter[yes]": letter / 2,
            "fee[high]": fee / 2,
            "letter[yes]:fee[high]": letter * fee,
        }
    if study.assignment.arms == "two":
        return {"treated": np.array([-1, 1])}
    means = dict(zip(study.assignment.labels, np.eye(3), strict=True))
    if study.effects == "means":
        return means
    if study.effects == "pairwise":
        return {f"{b} - {a}": means[b] - means[a] for a, b in itertools.combinations(means, 2)}
    return {arm: means[arm] - means["control"] for arm in ("sms", "visit")}
