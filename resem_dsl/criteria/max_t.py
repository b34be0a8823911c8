"""max_t: the rule of a balance table, that no t statistic is large."""

from typing import TYPE_CHECKING, Any

import attrs

from resem_dsl.criteria.criterion import Distance, covariates_for

if TYPE_CHECKING:
    from resem_dsl.laws.region import Numerical


@attrs.frozen(repr=False, order=False)
class MaxT(Distance):
    _name = "max_t"
    _is_largest = True
    _set = "a box"

    @property
    def _numerical(self) -> type["Numerical"]:
        from resem_dsl.laws.box import Box

        return Box

    def _in_words(self, sides: str, covariates: str) -> str:
        return f"the largest difference between {sides} on {covariates}, in standard errors,"


def max_t(*covariates: Any, on: str = "totals", effects: str = "all") -> MaxT:
    """The largest absolute difference in means, over its standard deviation under the design.

    With more than two arms, every pair counts. The options are those of `mahalanobis`.

    >>> max_t("age", "income") <= 1
    max_t(age, income) <= 1
    """
    return MaxT(covariates_for("max_t", covariates), on, effects)
