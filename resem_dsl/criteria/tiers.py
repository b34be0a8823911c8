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
        """To shave a floor, the best draw pushes the earlier tiers to their bounds."""
        return self._best_of > 1

    @property
    def _credited(self) -> tuple[Criterion, ...]:
        """None is, if the best draw's distance is beyond 1, the most that theory expects."""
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


def tiers(*criteria: Any) -> Criterion:
    """A draw must meet every criterion. Each measures what the earlier ones leave unexplained.

    >>> from resem_dsl import accept, mahalanobis
    >>> tiers(mahalanobis("baseline") <= accept(0.01), mahalanobis("age", "sex") <= accept(0.2))
    tiers(mahalanobis(baseline) <= accept(0.01), mahalanobis(age, sex) <= accept(0.2))
    """
    for wrong in [x for x in criteria or [None] if not isinstance(x, Criterion)][:1]:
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
            "Only one tier can pick the best draw. Give the others accept(p) or a number."
        )
    return own[0] if len(own) == 1 else Tiers(own[0]._distance, math.inf, own)._with_tiers(own)
