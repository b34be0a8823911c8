"""The Euclidean distance: a weighted sum of squared standardized differences."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from resem_dsl.arguments import is_number
from resem_dsl.arrays import Floats
from resem_dsl.criteria.criterion import Distance, covariates_for
from resem_dsl.errors import DesignError, listed, shown, suggestion
from resem_dsl.terms.covariates import Term, Terms

if TYPE_CHECKING:
    from resem_dsl.laws.region import Numerical


@attrs.frozen(repr=False, order=False)
class Euclidean(Distance):
    weights: tuple[float, ...] | None = None  # One for each covariate.
    _name = "euclidean"
    _set = "an ellipsoid"

    @property
    def _numerical(self) -> type["Numerical"]:
        from resem_dsl.laws.ellipsoid import Ellipsoid

        return Ellipsoid

    def _measured(self, rows: Floats, basis: Floats, terms: Sequence[Term], parts: int) -> Floats:
        by_term = dict(zip(self.covariates, self.weights or (), strict=False))
        # Equal arms have parts / 2 pairs for each independent difference.
        share = 2 / parts if self.effects == "all" else 1
        weights = np.array([share * by_term.get(term, 1.0) for term in terms])
        return super()._measured(rows, basis, terms, parts) * np.sqrt(weights)[:, None]

    def _in_words(self, sides: str, covariates: str) -> str:
        weighted = "weighted " * (self.weights is not None)
        return (
            f"the {weighted}sum of squared standardized differences between {sides} on {covariates}"
        )

    @property
    def _options(self) -> dict[str, Any]:
        return {"weights": self.weights and list(self.weights)} | super()._options


def euclidean(
    *covariates: Any, weights: Any = None, on: str = "totals", effects: str = "all"
) -> Euclidean:
    """The sum of the squared differences in means, each over its variance under the design.

    `weights` is a list with one for each covariate, or a mapping by name in which the rest have 1.
    Unlike `mahalanobis`, whose options it has, it does not allow for correlations.

    >>> from resem_dsl import accept
    >>> euclidean("baseline", "age", weights={"baseline": 4}) <= accept(0.01)
    euclidean(baseline, age, weights=[4.0, 1.0]) <= accept(0.01)
    """
    terms = covariates_for("euclidean", covariates)
    return Euclidean(terms, on, effects, None if weights is None else _weights(weights, terms))


def _weights(given: Any, terms: Terms) -> tuple[float, ...]:
    names = [term.name for term in terms]
    if hasattr(given, "items"):
        by_name: Mapping[str, Any] = {str(name): weight for name, weight in given.items()}
        for name in [name for name in by_name if name not in names][:1]:
            raise DesignError(
                f"weights= names {shown(name)}, which is not among {listed(names)}."
                + suggestion(name, names)
            )
        given = [by_name.get(name, 1) for name in names]
    values = given.tolist() if hasattr(given, "tolist") else given
    is_listed = isinstance(values, list | tuple) and len(values) == len(terms)
    if not is_listed or not all(
        is_number(x) and 1e-9 <= x <= 1e9 and math.isfinite(x) for x in values
    ):
        raise DesignError(
            f"weights= needs a number from 1e-9 to 1e9 for each of {listed(names)}, not "
            f"{shown(given)}. To give a covariate no weight, leave it out."
        )
    return tuple(map(float, values))
