"""Balance criteria, and the operators that attach one to a mechanism."""

from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

import attrs

from resem_dsl.arguments import is_number
from resem_dsl.errors import DesignError, shown
from resem_dsl.language.covariates import Terms, terms_of
from resem_dsl.language.node import Node, Unknown, call_text, scalar_of

if TYPE_CHECKING:
    from resem_dsl.language.mechanisms import Mechanism

ONE_CRITERION = (
    "A stage takes one criterion. Python reads `m | c1 <= a | c2 <= b` as a chained comparison, "
    "which could drop one silently. Put all the covariates into one mahalanobis(...)."
)


@attrs.frozen(repr=False)
class Accept(Node):
    probability: float

    def __str__(self) -> str:
        return call_text("accept", self.probability)


Threshold: TypeAlias = float | Accept | Unknown


def accept(p: float) -> Accept:
    """The threshold that a share `p` of draws meet in large samples: a chi-square quantile.

    >>> accept(0.01)
    accept(0.01)
    """
    if not is_number(p) or not 0 < p <= 1:
        raise DesignError(
            f"accept takes a probability above 0 and at most 1, not {shown(p)}. "
            "To keep the best 1% of draws, write accept(0.01)."
        )
    return Accept(float(p))


def _threshold(value: Any) -> Threshold:
    if isinstance(value, Accept):
        return value
    threshold = scalar_of(value, "A threshold, unless it is accept(p),")
    if not isinstance(threshold, Unknown) and threshold <= 0:
        raise DesignError(
            f"A threshold must be above 0, not {shown(value)}. Try accept(0.01), or use strata= "
            "or blocks= for exact balance on categories."
        )
    return threshold


class _Comparison(Node):
    """Refuses every operator that could lose a criterion or turn it round."""

    __slots__ = ()

    def __or__(self, other: object) -> NoReturn:
        raise DesignError(ONE_CRITERION)

    __ror__ = __and__ = __rand__ = __or__

    def __le__(self, other: object) -> Any:
        raise DesignError(ONE_CRITERION)

    def __lt__(self, other: object) -> NoReturn:
        raise DesignError("A criterion is an upper bound, written `mahalanobis(...) <= threshold`.")

    __gt__ = __ge__ = __lt__

    def __bool__(self) -> bool:
        raise DesignError(f"A criterion is neither true nor false. {ONE_CRITERION}")


@attrs.frozen(repr=False, order=False)
class Mahalanobis(_Comparison):
    """A distance that still needs its threshold. It holds the mechanism, once it has met one."""

    covariates: Terms
    mechanism: "Mechanism | None" = None

    def __le__(self, threshold: object) -> Any:
        criterion = Criterion(self.covariates, _threshold(threshold))
        return criterion if self.mechanism is None else Balanced(self.mechanism, criterion)

    def __str__(self) -> str:
        distance = call_text("mahalanobis", *self.covariates)
        return distance if self.mechanism is None else f"{self.mechanism} | {distance}"


@attrs.frozen(repr=False, order=False)
class Criterion(_Comparison):
    covariates: Terms
    threshold: Threshold

    def __str__(self) -> str:
        return f"{Mahalanobis(self.covariates)} <= {self.threshold}"


@attrs.frozen(repr=False, order=False)
class Balanced(_Comparison):
    """A mechanism restricted to the draws that meet a criterion."""

    mechanism: "Mechanism"
    criterion: Criterion

    def __str__(self) -> str:
        return f"{self.mechanism} | {self.criterion}"


def mahalanobis(*covariates: Any) -> Mahalanobis:
    """The Mahalanobis distance of a draw's covariate means from perfect balance.

    >>> mahalanobis("age", "income") <= accept(0.01)
    mahalanobis(age, income) <= accept(0.01)
    """
    terms = terms_of(covariates)
    if not terms:
        raise DesignError("mahalanobis needs at least one covariate. Name one, or leave it out.")
    return Mahalanobis(terms)
