"""The Mahalanobis distance: the squared length of the imbalance, in its own covariance."""

import math
from typing import TYPE_CHECKING, Any

import attrs

from resem_dsl.criteria.criterion import Criterion, Distance, Threshold
from resem_dsl.errors import DesignError
from resem_dsl.terms.covariates import terms_of
from resem_dsl.terms.node import call_text, quoted

if TYPE_CHECKING:
    from resem_dsl.arrays import Floats
    from resem_dsl.kernels.metric import Layout, Metric
    from resem_dsl.laws.ball import Ball


@attrs.frozen(repr=False, order=False)
class Mahalanobis(Distance):
    # Writing a design loads neither Numba nor SciPy, so the imports wait until they are needed.

    def _metric(self, layout: "Layout", values: "Floats") -> "Metric":
        from resem_dsl.kernels.metric import whitened

        return whitened(layout, values)

    def _region(self, threshold: Threshold, dimension: int) -> "Ball":
        from resem_dsl.laws.ball import Ball

        return Ball.of(threshold, dimension)

    def _in_words(self, sides: str, covariates: str) -> str:
        return f"the Mahalanobis distance between {sides} on {covariates}"

    def __str__(self) -> str:
        return call_text(
            "mahalanobis", *self.covariates, on=None if self.on == "totals" else quoted(self.on)
        )


NO_CRITERION = Criterion(Mahalanobis(()), math.inf)


def mahalanobis(*covariates: Any, on: str = "totals") -> Mahalanobis:
    """The Mahalanobis distance of a draw's covariate means from perfect balance.

    With clusters, it is that of their totals, or with `on="means"` of the individuals' means.

    >>> from resem_dsl import accept
    >>> mahalanobis("age", "income") <= accept(0.01)
    mahalanobis(age, income) <= accept(0.01)
    """
    terms = terms_of(covariates)
    if not terms:
        raise DesignError("mahalanobis needs at least one covariate. Name one, or leave it out.")
    return Mahalanobis(terms, on)
