"""The Mahalanobis distance: the squared length of the imbalance, in its own covariance."""

import math
from collections.abc import Sequence
from typing import Any

import attrs

from resem_dsl.arrays import Floats
from resem_dsl.criteria.criterion import Criterion, Distance, covariates_for
from resem_dsl.terms.covariates import Term


@attrs.frozen(repr=False, order=False)
class Mahalanobis(Distance):
    _name = "mahalanobis"
    _is_round = True
    _set = "a ball"

    def _measured(self, rows: Floats, basis: Floats, terms: Sequence[Term], parts: int) -> Floats:
        return basis

    def _in_words(self, sides: str, covariates: str) -> str:
        return f"the Mahalanobis distance between {sides} on {covariates}"


NO_CRITERION = Criterion(Mahalanobis(()), math.inf)


def mahalanobis(*covariates: Any, on: str = "totals", effects: str = "all") -> Mahalanobis:
    """The Mahalanobis distance of a draw's covariate means from perfect balance.

    With clusters, it is that of their totals, or with `on="means"` of the individuals' means.
    In a factorial, `effects="main"` measures only the main effects.

    >>> from resem_dsl import accept
    >>> mahalanobis("age", "income") <= accept(0.01)
    mahalanobis(age, income) <= accept(0.01)
    """
    return Mahalanobis(covariates_for("mahalanobis", covariates), on, effects)
