"""GreedyPairSwitch: complete randomization, and then a descent on the distance."""

import math
from collections.abc import Mapping
from typing import Any, NoReturn

import attrs
import numpy as np

from resem_dsl.arrays import Array, Floats
from resem_dsl.criteria.criterion import Criterion
from resem_dsl.criteria.mahalanobis import Mahalanobis
from resem_dsl.errors import DesignError
from resem_dsl.inputs import Number
from resem_dsl.mechanisms.arms import Arms
from resem_dsl.mechanisms.assignment import Assignment
from resem_dsl.mechanisms.complete import CRE
from resem_dsl.mechanisms.sizes import Size, count_of, written
from resem_dsl.terms.covariates import CovariatesLike, Terms, terms_of, terms_text
from resem_dsl.terms.node import call_text


@attrs.frozen(repr=False, init=False)
class GreedyPairSwitch(Assignment):
    """Greedy pair switching: randomize, and then swap units until balance stops improving.

    Each step swaps the treated unit and the control whose swap most lowers the Mahalanobis distance
    between the two arms. It takes no balance criterion, blocks or clusters.

    Parameters
    ----------
    n1 : int
        The number of units to treat.
    *covariates : str, list, array-like or data frame
        The covariates to balance, as for `mahalanobis`.

    Attributes
    ----------
    n1 : int
        The number of units to treat.
    covariates : tuple
        The covariates to balance.
    clusters : None
        Always None, because this mechanism assigns single units.

    Notes
    -----
    The estimate has no known asymptotic distribution under this design. `randomization_test` does
    not need one.

    References
    ----------
    Krieger, A. M., Azriel, D. and Kapelner, A. (2019). Nearly random designs with greatly improved
    balance. *Biometrika*, 106, 695-701.

    Examples
    --------
    >>> import resem_dsl as rd
    >>> rd.Assign(rd.GreedyPairSwitch(50, ["age", "income"]))
    Assign(GreedyPairSwitch(50, [age, income]))
    """

    n1: Size
    covariates: Terms
    clusters = None
    _has_asymptotic_theory = False

    def __init__(self, n1: Number, *covariates: CovariatesLike) -> None:
        terms = terms_of(covariates)
        if not terms:
            raise DesignError("GreedyPairSwitch needs covariates: GreedyPairSwitch(50, ['age']).")
        self.__attrs_init__(count_of(n1, "The number treated"), terms)

    def __or__(self, other: object) -> NoReturn:
        raise DesignError(
            "GreedyPairSwitch balances its covariates by itself and takes no criterion. "
            "For a threshold, use CRE(...) | mahalanobis(...) <= accept(p)."
        )

    def __str__(self) -> str:
        return call_text("GreedyPairSwitch", self.n1, terms_text(self.covariates))

    @property
    def _treated(self) -> Size:
        return self.n1

    @property
    def _own_criterion(self) -> Criterion:
        return Criterion(Mahalanobis(self.covariates), math.inf)

    def _with_values(self, values: Mapping[str, Any]) -> "GreedyPairSwitch":
        return GreedyPairSwitch(written(self.n1, values), self.covariates)

    def _with_arms(self, arms: Arms) -> CRE:
        return CRE(arms=arms)

    def _improved(self, values: Floats, chosen: Array, distances: Floats) -> Floats:
        from resem_dsl.kernels.pair_switching import improve

        return np.array([improve(values, row) for row in chosen])

    def _balance_in_words(self, criterion: Criterion, sides: str, covariates: str) -> str:
        return (
            "Then keep swapping the treated unit and the control whose swap most lowers the "
            f"Mahalanobis distance between the arms on {covariates}, until no swap lowers it."
        )
