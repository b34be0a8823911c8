"""Any criterion, once its covariates are known: the coordinates that it measures, tier by tier.

The sampler, the estimator and the formulas each whiten a stage's imbalance in their own way. They
give each difference in terms of their own coordinates, and get the criterion's in the same terms.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import attrs
import numpy as np

from resem_dsl.arrays import Floats
from resem_dsl.criteria.criterion import Criterion
from resem_dsl.errors import DesignError
from resem_dsl.laws.ball import Ball
from resem_dsl.laws.best_of import Best
from resem_dsl.laws.region import Region
from resem_dsl.linalg.fixed_order import orthonormal_rows, product, unexplained

if TYPE_CHECKING:
    from resem_dsl.mechanisms.arms import Arms

MOST_ROWS = 2000


@attrs.frozen(eq=False)
class Tier:
    """It measures `rows`, which lie in the span of `basis`. Its region is in that basis."""

    criterion: Criterion
    rows: Floats
    basis: Floats

    @cached_property
    def region(self) -> Region:
        if not len(self.basis):
            return Ball()
        return self.criterion._region_of(product(self.rows, self.basis.T))

    @property
    def is_largest(self) -> bool:
        return self.criterion._distance._is_largest

    @property
    def is_ranked(self) -> bool:
        return isinstance(self.region, Best)

    @property
    def limit(self) -> float:
        """The most that its distance can be, or for a best draw is at all likely to be."""
        region = self.region
        return (region.plausible if isinstance(region, Best) else region).threshold

    @cached_property
    def weights(self) -> Floats:
        """Those of the chi-squares whose sum is its distance, unless it is the largest."""
        return np.linalg.svd(self.rows, compute_uv=False)[: len(self.basis)] ** 2

    def distance(self, imbalance: Floats) -> Floats:
        """For the whitened imbalance in each column."""
        measured = self.rows @ imbalance
        return np.abs(measured).max(0, initial=0) if self.is_largest else (measured**2).sum(0)


@attrs.frozen(eq=False)
class Shape:
    tiers: tuple[Tier, ...]

    @classmethod
    def of(
        cls, criterion: Criterion, differences: Floats, owners: Sequence[int], arms: "Arms | None"
    ) -> "Shape":
        """`differences` is by encoded column, part less the first part, and whitened coordinate.

        Each column's entry in `owners` is the place of its term among the criterion's covariates.
        """
        terms = [criterion.covariates[owner] for owner in owners]
        _, others, size = differences.shape
        tiers, earlier = [], np.zeros((0, size))
        for own in criterion._credited:
            distance = own._distance
            contrasts = distance._contrasts(others + 1, arms)[:, 1:]
            columns = [at for at, term in enumerate(terms) if term in distance.covariates]
            if len(columns) * len(contrasts) > MOST_ROWS:
                raise DesignError(
                    f"{distance} has {len(columns) * len(contrasts):,} differences to measure, and "
                    f"the limit is {MOST_ROWS:,}. Balance fewer covariates."
                )
            rows = [np.zeros((0, size)), *(product(contrasts, differences[at]) for at in columns)]
            new = unexplained(np.vstack(rows), earlier)
            basis, named = orthonormal_rows(new), [terms[x] for x in columns for _ in contrasts]
            measured = distance._measured(new, basis, named, others + 1)
            # Rounding must not make a row depend on covariates that come after its own.
            measured = measured * (
                np.abs(measured) > 1e-13 * np.abs(measured).max(1, initial=0)[:, None]
            )
            tiers.append(Tier(own, measured[measured.any(1)], basis))
            earlier = np.vstack([earlier, basis])
        return cls(tuple(tiers))

    def narrowing(self) -> Floats:
        """Takes an error's loadings on the imbalance to some with the variance that is left."""
        matrix = np.eye(self.tiers[0].basis.shape[1])
        for tier in self.tiers:
            values, axes = np.linalg.eigh(tier.region.covariance)
            axes = tier.basis.T @ axes
            matrix -= axes * (1 - np.sqrt(np.maximum(values, 0))) @ axes.T
        return matrix
