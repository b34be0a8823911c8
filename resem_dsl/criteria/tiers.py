"""Tiers: criteria in order of importance, each on what the earlier ones leave unexplained."""

import math
from typing import Any

import attrs

from resem_dsl.criteria.criterion import Criterion, Distance
from resem_dsl.criteria.thresholds import BestOf
from resem_dsl.errors import DesignError, shown
from resem_dsl.terms.covariates import union
from resem_dsl.terms.labels import joined
from resem_dsl.terms.node import call_text

MOST_TIERS = 20


@attrs.frozen(repr=False, order=False)
class Tiers(Criterion):
    """Its own distance only holds every tier's covariates, and how clusters count."""

    criteria: tuple[Criterion, ...]

    @property
    def _tiers(self) -> tuple[Criterion, ...]:
        return self.criteria

    def _with_tiers(self, tiers: tuple[Criterion, ...]) -> Criterion:
        covariates = union(*(tier.covariates for tier in tiers))
        return Tiers(Distance(covariates, tiers[0]._distance.on), math.inf, tiers)

    @property
    def _may_tie(self) -> bool:
        """Whether a tier picks the best draw, which may push the earlier tiers to their bounds."""
        return self._best_of > 1

    @property
    def _tiers_in_analysis(self) -> tuple[Criterion, ...]:
        """The tiers, without thresholds if the best draw is further out than theory expects."""
        if any(getattr(tier.threshold, "reached", 0) > 1.001 for tier in self.criteria):
            return tuple(Criterion(tier._distance, math.inf) for tier in self.criteria)
        return self._with_best(reached=0.0)._tiers

    def _in_words(self, sides: str, covariates: str) -> str:
        texts = [
            tier._in_words(sides, f"({', '.join(map(str, tier.covariates))})")[:-1]
            for tier in self.criteria
        ]
        rest = [f"in tier {at}, {text[0].lower()}{text[1:]}" for at, text in enumerate(texts, 1)]
        return (
            f"Balance {covariates} in tiers, each on what the earlier ones leave unexplained: "
            f"{joined(rest)}."
        )

    def __le__(self, other: object) -> Any:
        raise DesignError("Each tier has its own threshold, so tiers(...) takes none.")

    def __str__(self) -> str:
        return call_text("tiers", *self.criteria)


def tiers(*criteria: Criterion) -> Criterion:
    """Combine balance criteria in order of importance, so that a draw must meet them all.

    Each tier measures what the earlier tiers leave unexplained: the residuals of its covariates,
    after regression on theirs. Give the covariates that matter most the first tier and the
    strictest threshold.

    Parameters
    ----------
    *criteria : Criterion
        Up to 20 criteria, each with its threshold. All must have the same `on`. One may use
        `best_of`, which then picks among the draws that meet the others.

    Returns
    -------
    Criterion
        One criterion, to write after `|`. It takes no threshold of its own.

    Notes
    -----
    A draw's `M_S` or `M_T` is then the largest ratio of a tier's distance to its threshold, and
    `a_S` or `a_T` is 1. `Draw.tiers` has each tier's own figures.

    Since a later tier measures residuals, its `max_t` does not bound the raw t statistics. In power
    calculations, `R2_T` may list the share of variance that each tier adds.

    References
    ----------
    Morgan, K. L. and Rubin, D. B. (2015). Rerandomization to balance tiers of covariates. *Journal
    of the American Statistical Association*, 110, 1412-1421.

    Examples
    --------
    >>> import resem_dsl as rd
    >>> first = rd.mahalanobis("baseline") <= rd.accept(0.01)
    >>> rd.tiers(first, rd.mahalanobis("age", "sex") <= rd.accept(0.2))
    tiers(mahalanobis(baseline) <= accept(0.01), mahalanobis(age, sex) <= accept(0.2))
    """
    if not criteria or not all(isinstance(x, Criterion) for x in criteria):
        wrong = next((x for x in criteria if not isinstance(x, Criterion)), None)
        raise DesignError(
            "tiers takes criteria with their thresholds, as in tiers(mahalanobis(X1) <= "
            f"accept(0.01), mahalanobis(X2) <= accept(0.1)), not {shown(wrong)}."
        )
    own = tuple(tier for criterion in criteria for tier in criterion._tiers)
    if len(own) > MOST_TIERS:
        raise DesignError(f"There may be at most {MOST_TIERS} tiers. Merge the later ones.")
    if len({tier._distance.on for tier in own}) > 1:
        raise DesignError('Give every tier the same on=, either "totals" or "means".')
    if sum(isinstance(tier.threshold, BestOf) for tier in own) > 1:
        raise DesignError(
            "Only one tier can have best_of(m). Give the others accept(p) or a number."
        )
    return own[0] if len(own) == 1 else Tiers(own[0]._distance, math.inf, own)._with_tiers(own)
