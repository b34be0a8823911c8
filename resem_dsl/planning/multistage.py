"""A scenario from planning values, for a weighted or two-stage sample."""

import math
from functools import cached_property

import attrs
import numpy as np

from resem_dsl import arguments
from resem_dsl.arrays import Floats
from resem_dsl.display.by_effect import ByEffect
from resem_dsl.errors import DesignError, ResemError, warn
from resem_dsl.laws.predicted_interval import SmallSample, evenness_of
from resem_dsl.mechanisms.sizes import Each, Share
from resem_dsl.planning.from_values import FromValues
from resem_dsl.planning.scenario import checked_sizes
from resem_dsl.terms.labels import columns_of


@attrs.frozen(eq=False)
class MultistageFromValues(FromValues):
    """A first stage, perhaps the same number of individuals from each cluster, and any arms.

    `cluster_size` is that in the population, and `N` counts the first stage's units.
    """

    def _targets(self) -> ByEffect:
        first, *later = (stage.mechanism for stage in self.program.samplings)
        is_described = len(later) < 2 and self.program.clusters in (None, first.clusters)
        for inner in later:
            is_described &= isinstance(inner._split.sizes[-1], Each) and inner.clusters is None
            is_described &= set(inner._groups) == set(columns_of(first.clusters))
        if not is_described:
            raise DesignError(
                "Planning values can describe a sample of clusters, and then the same number of "
                "individuals from each. For other stages, give a pilot population, as data= with "
                "its outcomes."
            )
        if first.clusters is not None and "icc" not in self.given:
            raise ResemError("Give the intraclass correlation with icc=, or a pilot as data=.")
        is_even = first._is_even or (bool(later) and first.clusters is not None)
        if "design_effect" not in self.given and (first._is_given or not is_even):
            warn(
                "This takes the weights to be equal. Give what they cost with design_effect=, "
                "which is 1 plus their squared coefficient of variation, or give a pilot."
            )
        return super()._targets()

    @property
    def _stated_sizes(self) -> float | Floats | None:
        given = self.given.get("cluster_size")
        if len(self.program.samplings) == 1:
            return given
        each = self.program.samplings[1].split.sizes[-1]
        assert isinstance(each, Each)
        return each.most if given is None else np.minimum(self._population_sizes, each.most)

    @cached_property
    def _population_sizes(self) -> Floats:
        """The typical sizes of the population's clusters, which are very large unless given."""
        return checked_sizes(self.given.get("cluster_size", 1e12))

    @cached_property
    def _variance_factors(self) -> tuple[float, float]:
        """The variance of a cluster's weighted mean, per unit of variance between and within."""
        first = self.program.stages[0].mechanism
        sizes, sampled = self._population_sizes, self._sampled_sizes
        if first.clusters is None:
            return 1.0, 1.0
        # With equal probabilities a cluster is weighted by its size. PPS draws it by its size.
        weights = sizes / sizes.mean()
        if first._is_even:
            weights = weights**2
        return float(weights.mean()), float((weights / sampled).mean())

    @cached_property
    def _cluster_sd(self) -> float:
        between, within = self._variance_factors
        icc = self.given.get("icc", 1)
        return math.sqrt(icc * between + (1 - icc) * within)

    @property
    def _within_variance(self) -> float:
        is_blocked = self.program.assignment.mechanism._is_within(self.program.stages[0].mechanism)
        unblocked = 1 - self.given["icc"] if is_blocked and self.program.has_arms else 1
        return self._variance_factors[1] * unblocked

    @property
    def _cluster_weights(self) -> Floats:
        if self.program.stages[0].mechanism._is_even and "cluster_size" in self.given:
            return self._population_sizes
        return np.ones_like(self._sampled_sizes)

    def _fraction(self, n: int) -> float:
        return 0.0 if self.program.stages[0].mechanism._is_given else n / self.population

    @property
    def _fraction_within(self) -> float:
        if self.program.stages[0].mechanism.clusters is None:
            return 1.0
        return float((self._sampled_sizes / self._population_sizes).mean())

    def shares(self, n: int) -> list[float]:
        split = self.program.assignment.split
        if self.assigns_its_units or not self.program.has_arms or split.symbols:
            return super().shares(n)
        among = split.whole or (self.own_size or n) * (self.cluster_size or 1)
        if not isinstance(split.sizes[-1], Share) and (split.drawn or 0) >= among:
            raise DesignError(f"Treating {split.drawn:,} of {among:,.0f} leaves no controls.")
        return split.shares(among)

    def _variance(self, n: int, weights: Floats) -> tuple[float, float]:
        """V and its excess. If individuals are assigned, `effect_sd` is between the clusters."""
        first, last = self.program.stages[0].mechanism, self.program.assignment.mechanism
        f, icc = self._fraction(n), self.given.get("icc", 1)
        between, within = self._variance_factors
        if not self.program.has_arms:
            inner = f * self._fraction_within if first.clusters else 0
            V = (1 - f) * icc * between + (1 - inner) * (1 - icc) * within
            return V * float(self._sds()[0]) ** 2, 0.0
        if self.assigns_its_units:
            return super()._variance(n, weights)
        arms = float(((weights * self._sds()) ** 2 / self.shares(n)).sum())
        spread = arguments.finite("effect_sd", self.given.get("effect_sd", 0), 0)
        unblocked = 1 - icc if last._is_within(first) else 1
        V = arms * within * unblocked + (1 - f) * spread**2 * between
        return V, 0.0

    def _small_sample(self, n: int, weights: Floats) -> SmallSample:
        if self.assigns_its_units or not self.program.has_arms:
            return super()._small_sample(n, weights)
        return SmallSample(max((n - 1) * evenness_of(self._cluster_weights, n), 1))
