"""A criterion is a distance and a threshold. These are its nodes, and the operators that join them.

A new kind of distance is a subclass of `Distance` in a file of its own.
"""

import math
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

import attrs

from resem_dsl.arguments import is_number
from resem_dsl.errors import DesignError, shown
from resem_dsl.terms.covariates import Terms
from resem_dsl.terms.node import Node, Unknown, call_text, scalar_of

if TYPE_CHECKING:
    from resem_dsl.arrays import Floats
    from resem_dsl.kernels.metric import Layout, Metric
    from resem_dsl.laws.ball import Ball
    from resem_dsl.mechanisms.mechanism import Mechanism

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
class Distance(_Comparison):
    """How far a draw is from balance on `covariates`. Clusters count `on` "totals" or "means"."""

    covariates: Terms
    on: str = attrs.field(default="totals")

    @on.validator
    def _is_known(self, _: object, on: object) -> None:
        if not isinstance(on, str) or on not in ("totals", "means"):
            raise DesignError(f'on= is "totals" or "means", not {shown(on)}.')

    def __le__(self, threshold: object) -> Any:
        return Criterion(self, _threshold(threshold))

    def _metric(self, layout: "Layout", values: "Floats") -> "Metric":
        """How the kernels measure a draw. It may overwrite `values`, the encoded covariates."""
        raise NotImplementedError

    def _region(self, threshold: Threshold, dimension: int) -> "Ball":
        """Where the threshold keeps a standardized imbalance, and so what it does to the law."""
        raise NotImplementedError

    def _in_words(self, sides: str, covariates: str) -> str:
        raise NotImplementedError


@attrs.frozen(repr=False, order=False)
class Criterion(_Comparison):
    _distance: Distance
    threshold: Threshold

    @property
    def covariates(self) -> Terms:
        return self._distance.covariates

    @property
    def _is_binding(self) -> bool:
        return self.threshold not in (math.inf, Accept(1.0))

    def _region(self, dimension: int) -> "Ball":
        return self._distance._region(self.threshold, dimension)

    def _in_words(self, sides: str, covariates: str) -> str:
        if self._distance.on == "means":
            covariates = f"the individuals' means of {covariates}"
        distance = self._distance._in_words(sides, covariates)
        if not self._is_binding:
            return f"Accept the draw whatever {distance}."
        bound = f"at most {self.threshold}"
        if isinstance(self.threshold, Accept):
            bound = f"as small as in the best {100 * self.threshold.probability:.6g}% of draws"
        return f"Draw again until {distance} is {bound}."

    def __str__(self) -> str:
        return f"{self._distance} <= {self.threshold}"


@attrs.frozen(repr=False, order=False)
class Unbounded(_Comparison):
    """`mechanism | distance`, which Python makes before it sees the threshold."""

    mechanism: "Mechanism"
    distance: Distance

    @property
    def covariates(self) -> Terms:
        return self.distance.covariates

    def __le__(self, threshold: object) -> Any:
        return Balanced(self.mechanism, self.distance <= threshold)

    def __str__(self) -> str:
        return f"{self.mechanism} | {self.distance}"


@attrs.frozen(repr=False, order=False)
class Balanced(_Comparison):
    """A mechanism restricted to the draws that meet a criterion."""

    mechanism: "Mechanism"
    criterion: Criterion

    def __str__(self) -> str:
        return f"{self.mechanism} | {self.criterion}"
