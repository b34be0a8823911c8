"""What may follow <= in a criterion: a number, a symbol, accept(p) or best_of(m)."""

from typing import Any, TypeAlias

import attrs

from resem_dsl.arguments import is_number
from resem_dsl.errors import DesignError, shown
from resem_dsl.terms.node import Node, Unknown, call_text, scalar_of


@attrs.frozen(repr=False)
class Accept(Node):
    probability: float

    def __str__(self) -> str:
        return call_text("accept", self.probability)


@attrs.frozen(repr=False)
class BestOf(Node):
    """An analysis may know the distance that the best of `among` draws has `reached`."""

    draws: int
    reached: float = 0.0
    among: int = 1

    def __str__(self) -> str:
        return call_text("best_of", self.draws)


Threshold: TypeAlias = float | Accept | BestOf | Unknown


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


def best_of(m: int) -> BestOf:
    """In place of a threshold: make `m` independent draws, and keep the one of least distance.

    >>> best_of(1000)
    best_of(1000)
    """
    if not is_number(m) or not 1 <= m <= 10**12 or m != int(m):
        raise DesignError(
            f"best_of takes a whole number of draws, from 1 to 10**12, not {shown(m)}. Try 1000."
        )
    return BestOf(int(m))


def threshold_of(value: Any) -> Threshold:
    if isinstance(value, Accept | BestOf):
        return value
    threshold = scalar_of(value, "A threshold, unless it is accept(p) or best_of(m),")
    if not isinstance(threshold, Unknown) and threshold <= 0:
        raise DesignError(
            f"A threshold must be above 0, not {shown(value)}. Try accept(0.01), or use strata= "
            "or blocks= for exact balance on categories."
        )
    return threshold
