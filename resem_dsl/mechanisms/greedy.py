"""GreedyPairSwitch: complete randomization, and then a descent on the distance."""

import math
from typing import Any

import attrs
import numpy as np

from resem_dsl.arrays import Array, Floats
from resem_dsl.criteria.criterion import Criterion
from resem_dsl.criteria.mahalanobis import Mahalanobis
from resem_dsl.errors import DesignError
from resem_dsl.mechanisms.arms import Arms
from resem_dsl.mechanisms.assignment import Assignment
from resem_dsl.mechanisms.complete import CRE
from resem_dsl.mechanisms.sizes import Size, count_of
from resem_dsl.terms.covariates import Terms, terms_of, terms_text
from resem_dsl.terms.node import call_text


@attrs.frozen(repr=False, init=False)
class GreedyPairSwitch(Assignment):
    """Randomize, then keep making the swap of two units that most improves the balance.

    This is the design of Krieger, Azriel and Kapelner (2019). It has no known limit law.

    >>> GreedyPairSwitch(50, ["age", "income"])
    GreedyPairSwitch(50, [age, income])
    """

    n1: Size
    covariates: Terms
    clusters = None
    _has_limit_law = False

    def __init__(self, n1: Any, *covariates: Any) -> None:
        terms = terms_of(covariates)
        if not terms:
            raise DesignError("GreedyPairSwitch needs covariates: GreedyPairSwitch(50, ['age']).")
        self.__attrs_init__(count_of(n1, "The number treated"), terms)

    def __or__(self, other: object) -> Any:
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
