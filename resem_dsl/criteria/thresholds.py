"""What may follow <= in a criterion: a number, a symbol, accept(p) or best_of(m)."""

from typing import Any, TypeAlias

import attrs

from resem_dsl.arguments import is_number
from resem_dsl.errors import DesignError, shown
from resem_dsl.terms.node import Node, Unknown, call_text, scalar_of


@attrs.frozen(repr=False)
class Accept(Node):
    """A threshold given by its acceptance probability, as `accept` returns it.

    Attributes
    ----------
    probability : float
        The share of draws that meet the threshold in large samples.

    Examples
    --------
    >>> import resem_dsl as rd
    >>> rd.accept(0.01).probability
    0.01
    """

    probability: float

    def __str__(self) -> str:
        return call_text("accept", self.probability)


@attrs.frozen(repr=False)
class BestOf(Node):
    """The rule to keep the best of several draws, as `best_of` returns it.

    Attributes
    ----------
    draws : int
        The number of draws to compare.
    reached : float
        The distance that the best draw had, if an analysis knows it, and otherwise 0.
    among : int
        The number of draws of which `reached` was the best.

    Examples
    --------
    >>> import resem_dsl as rd
    >>> rd.best_of(1000).draws
    1000
    """

    draws: int
    reached: float = 0.0
    among: int = 1

    def __str__(self) -> str:
        return call_text("best_of", self.draws)


Threshold: TypeAlias = float | Accept | BestOf | Unknown


def accept(p: float) -> Accept:
    """Set a balance criterion's threshold by its acceptance probability.

    Parameters
    ----------
    p : float
        The share of draws that meet the threshold in large samples, above 0 and at most 1. A
        smaller `p` gives closer balance, and takes about 1 / `p` tries.

    Returns
    -------
    Accept
        A threshold, to write after `<=`.

    See Also
    --------
    threshold_advice : What each acceptance probability gains and costs.

    Notes
    -----
    For `mahalanobis`, the threshold is the `p` quantile of a chi-square distribution. Its degrees
    of freedom are the rank of the covariates, times the number of arms less one.

    Examples
    --------
    >>> import resem_dsl as rd
    >>> design = rd.Survey(rd.SRS(400) | rd.mahalanobis("meals", "ell") <= rd.accept(0.01))
    >>> draw = rd.compile_design(design, rd.example_data("schools")).draw(seed=1)
    >>> round(draw.a_S, 4)  # the 1% quantile of chi-square on 2 degrees of freedom
    0.0201
    """
    if not is_number(p) or not 0 < p <= 1:
        raise DesignError(
            f"accept takes a probability above 0 and at most 1, not {shown(p)}. "
            "To keep the best 1% of draws, write accept(0.01)."
        )
    return Accept(float(p))


def best_of(m: int) -> BestOf:
    """Keep the best balanced of `m` independent draws, instead of setting a threshold.

    Unlike a threshold, this cannot fail to be met, and it makes all `m` draws whatever `max_tries`
    is. With continuous covariates, its balance is about that of `accept(2 / m)`.

    Parameters
    ----------
    m : int
        The number of draws to compare, from 1 to 10**12.

    Returns
    -------
    BestOf
        A rule to write after `<=`, in place of a threshold.

    Notes
    -----
    A rare category, or the indicator of a single missing value, can never be balanced well. Under
    `max_t`, the best draws then tie on its t statistic, and the other covariates are held only to
    that. The draw warns, and the analysis accounts only for the distance that was reached. It does
    not account for the criterion at all in `tiers`, or when it has only the sampled rows, with no
    population or record to show that distance.

    With more than two arms, a randomization test of one `pair` depends on its seed, and says so.

    Examples
    --------
    >>> import resem_dsl as rd
    >>> rd.max_t("age", "income") <= rd.best_of(1000)
    max_t(age, income) <= best_of(1000)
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
