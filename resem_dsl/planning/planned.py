"""A scenario from planning values."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from resem_dsl import arguments
from resem_dsl.arrays import Floats
from resem_dsl.compiler.program import Stage
from resem_dsl.display.by_effect import ByEffect, Key
from resem_dsl.errors import DesignError, ResemError, warn
from resem_dsl.laws.limit import law_of
from resem_dsl.laws.predicted_interval import PredictedInterval, SmallSample, evenness_of
from resem_dsl.laws.region import Region
from resem_dsl.mechanisms.arms import arm_index
from resem_dsl.mechanisms.sizes import Each, Share
from resem_dsl.planning.scenario import Scenario
from resem_dsl.terms.covariates import MAX_COLUMNS, ClusterSize, Covariates, Named
from resem_dsl.terms.labels import columns_of


@attrs.frozen(eq=False)
class Planned(Scenario):
    def _targets(self) -> ByEffect:
        program = self.program
        if program.by or any(stage.split.is_by_group for stage in self._described):
            raise DesignError(
                "Planning values cannot describe subgroups, or strata or blocks with rates of "
                "their own. Give a pilot population, as data= with its outcomes."
            )
        keys = tuple(Key(None, None, effect.name) for effect in program.effects)
        return ByEffect(tuple(np.array(effect.weights) for effect in program.effects), keys)

    @property
    def _described(self) -> list[Stage]:
        """The stages whose sizes and criteria the planning values speak of."""
        return [stage for stage in self.program.stages if stage.number == 1]

    def _interval(self, n: int, target: Floats) -> PredictedInterval:
        factor = arguments.finite("design_effect", self.given.get("design_effect", 1), 1e-6)
        V, excess = (factor * part for part in self._variance(n, target))
        shares = {name: sum(self._shares(name)) for name in ("R2_S", "R2_T")}
        explained, parts = 0.0, dict[str, Any]()
        for stage in self._described:
            role = stage.role
            balanced = shares[f"R2_{role.letter}"]
            if stage.is_adjusted:
                if stage.coefficients is not None or not stage.is_contained:
                    raise DesignError(
                        "Planning values cover only estimated coefficients on covariates that "
                        "contain the criterion's. Give a pilot population, as data=."
                    )
                explained += self._share(f"R2_{role.adjusted}", balanced)
            elif stage.is_constrained and not stage.is_round:
                tiers = self._by_tier(stage, target, n)
                explained += sum(share for share, _ in tiers)
                parts |= {
                    f"{role.letter}.{at}": (V * x, region) for at, (x, region) in enumerate(tiers)
                }
            elif stage.is_constrained:
                explained += balanced
                parts[role.letter] = V * balanced, stage.region(self._rank(stage))
        if explained > 1 + 1e-12:
            raise ResemError(
                "The R2 values are shares of one variance. Make them sum to 1 or less."
            )
        law = law_of(V * (1 - explained), parts)
        return PredictedInterval(law, excess, n, self._small_sample(n, target))

    def _small_sample(self, n: int, weights: Floats) -> SmallSample:
        last, shares = self.program.stages[-1], np.array(self.shares(n))
        terms = [term for term in self.program.regressors if not isinstance(term, ClusterSize)]
        columns: float = max(len(terms), self._rank(last) if last.role.rank in self.given else 0)
        columns /= len(shares) if last.slopes == "shared" else 1
        evenness = evenness_of(self._clustering[1], n * shares.min())
        variances = (weights * self._sds()) ** 2 / shares
        return SmallSample.of(
            n * shares, evenness, variances, 1, columns, columns * last.is_adjusted
        )

    @cached_property
    def _clustering(self) -> tuple[float, Floats]:
        """A cluster's sd over an individual's, and the clusters' typical sizes."""
        sizes, icc = self._taken, self.given.get("icc", 1)
        evenness = sizes.mean() ** 2 / (sizes**2).mean()
        return math.sqrt(icc / evenness + (1 - icc) / sizes.mean()), sizes

    @cached_property
    def _taken(self) -> Floats:
        """The typical numbers of individuals in the study's clusters."""
        icc, sizes = self.given.get("icc"), self._cluster_sizes
        if icc is None and sizes is None:
            return np.ones(1)
        if icc is None or sizes is None or self.program.stages[0].mechanism.clusters is None:
            raise ResemError("icc= and cluster_size= go together, in a design with clusters=.")
        arguments.finite("icc", icc, 0, 1)
        return np.array(
            [arguments.finite("cluster_size", x, 1) for x in np.ravel(sizes).tolist() or [0]]
        )

    @property
    def _cluster_sizes(self) -> Any:
        return self.given.get("cluster_size")

    @property
    def cluster_size(self) -> float | None:
        return None if self._cluster_sizes is None else float(np.mean(self._cluster_sizes))

    def _fraction(self, n: int) -> float:
        return n / self.population if self.program.samplings else 1.0

    def _variance(self, n: int, weights: Floats) -> tuple[float, float]:
        """V, and the excess of its estimate."""
        spreads = np.abs(weights) * self._sds() * self._clustering[0]
        f = self._fraction(n)
        if not self.program.has_arms:
            return (1 - f) * float(spreads[0]) ** 2, 0.0
        # If one arm's spread outweighs the others', the effects must vary by the difference.
        least, most = max(0.0, 2 * spreads.max() - spreads.sum()), spreads.sum()
        spread = arguments.finite("effect_sd", self.given.get("effect_sd", least), least, most)
        V = float((spreads**2 / self.shares(n)).sum()) - f * spread**2
        return V, f * spread**2 * (1 - self._share("R2_effect", 0.0))

    def _sds(self) -> Floats:
        """By arm."""
        if "sd" not in self.given:
            raise ResemError("Give the outcome's standard deviation with sd=, or a pilot as data=.")
        arms, given = self.program.arms, self.given["sd"]
        if isinstance(given, Mapping):
            by_arm = {arm_index(arms, arm, "sd"): sd for arm, sd in given.items()}
            values = [by_arm[at] for at in sorted(by_arm)] if len(given) == len(arms) else []
            is_whole = len(values) == len(arms)
        else:
            values = np.ravel(given).tolist()[::-1]
            is_whole = len(values) == 1 or len(values) == len(arms) == 2
        sds = [arguments.finite("sd", sd, 0) for sd in values]
        if not is_whole or not any(sds):
            raise ResemError(
                "sd must be above 0: one number, a pair for treated and control, or a mapping with "
                "one for each arm."
            )
        return np.array(sds)

    def _by_tier(self, stage: Stage, weights: Floats, n: int) -> list[tuple[float, Region]]:
        """The share of V that each tier reaches, with uncorrelated covariates of equal weight."""
        tiers, terms, count = stage.criterion._tiers, stage.balanced, self._rank(stage)
        if count != len(terms) and (len(tiers) > 1 or count > MAX_COLUMNS):
            raise DesignError(
                f"Planning values cannot say how many of the {count:,} columns each tier has. Name "
                "each column, or give a pilot population, as data=."
            )
        owners = np.arange(count) % len(terms)
        first = np.array(
            [[terms[x] in tier.covariates for tier in tiers].index(True) for x in owners]
        )
        given = np.array(self._shares(f"R2_{stage.role.letter}"))
        first = first * (len(given) > 1)
        if len(given) != first.max() + 1:
            raise ResemError(
                f"R2_{stage.role.letter} takes one share, or one for each tier with covariates of "
                "its own."
            )
        by_column = given[first] / np.bincount(first)[first]
        root: Floats = np.ones((1, 1))
        loadings: Floats = np.ones(1)
        if not stage.split.drops:
            inverses = 1 / np.array(self.shares(n))
            root = np.linalg.cholesky(np.diag(inverses[1:]) + inverses[0])
            loadings = np.linalg.solve(root, (weights * inverses)[1:] - weights[0] * inverses[0])
        loadings = np.kron(np.sqrt(by_column), loadings / (np.linalg.norm(loadings) or 1))
        differences = np.kron(np.eye(count), root).reshape(count, len(root), -1)
        own = (
            (tier.basis @ loadings, tier.region)
            for tier in stage.shape(differences, owners.tolist()).tiers
        )
        return [(float(b @ b), region.along(b)) for b, region in own]

    def _shares(self, name: str) -> list[float]:
        """One, or one for each tier."""
        shares = np.ravel(self.given.get(name, 0)).tolist()
        own = (stage for stage in self._described if name == f"R2_{stage.role.letter}")
        if len(shares) > max((len(stage.criterion._tiers) for stage in own), default=1):
            raise ResemError(f"{name} takes one share, or one for each tier of the criterion.")
        return [arguments.finite(name, x, 0, 1) for x in shares]

    def _share(self, name: str, default: float) -> float:
        return arguments.finite(name, self.given.get(name, default), 0, 1)

    def _rank(self, stage: Stage) -> int:
        name = stage.role.rank
        if name in self.given:
            return arguments.whole(name, self.given[name], 1, 100_000)
        for term in stage.balanced:
            if isinstance(term, Covariates) or (isinstance(term, Named) and term.is_categorical):
                raise DesignError(f"{term} stands for an unknown number of columns. Give {name}=.")
        return len(stage.balanced)


@attrs.frozen(eq=False)
class PlannedInStages(Planned):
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
    def _cluster_sizes(self) -> Any:
        """The numbers of individuals that clusters give."""
        given = self.given.get("cluster_size")
        for stage in self.program.samplings[1:]:
            each = stage.split.sizes[-1].most  # type: ignore[union-attr]
            return each if given is None else np.minimum(self._whole_sizes, each)
        return given

    @cached_property
    def _whole_sizes(self) -> Floats:
        sizes = np.ravel(self.given.get("cluster_size", 1e12)).tolist() or [0]
        return np.array([arguments.finite("cluster_size", size, 1) for size in sizes])

    @cached_property
    def _parts(self) -> tuple[float, float]:
        """The variance of a cluster's weighted mean, for a variance of 1 between or within."""
        whole, taken = self._whole_sizes, self._taken
        if self.program.stages[0].mechanism.clusters is None:
            return 1.0, 1.0
        # With equal chances a cluster weighs by its size. Under PPS it is drawn by its size.
        weights = whole / whole.mean()
        weights = weights**2 if self.program.stages[0].mechanism._is_even else weights
        return float(weights.mean()), float((weights / taken).mean())

    @cached_property
    def _clustering(self) -> tuple[float, Floats]:
        sizes, icc = self._taken, self.given.get("icc", 1)
        is_even = self.program.stages[0].mechanism._is_even
        weights = self._whole_sizes if is_even and "cluster_size" in self.given else 1 + 0 * sizes
        return math.sqrt(icc * self._parts[0] + (1 - icc) * self._parts[1]), weights

    def _fraction(self, n: int) -> float:
        return 0.0 if self.program.stages[0].mechanism._is_given else n / self.population

    def shares(self, n: int) -> list[float]:
        split = self.program.stages[-1].split
        if self.assigns_its_units or not self.program.has_arms or split.symbols:
            return super().shares(n)
        among = split.whole or (self.own_size or n) * (self.cluster_size or 1)
        if not isinstance(split.sizes[-1], Share) and (split.drawn or 0) >= among:
            raise DesignError(f"Treating {split.drawn:,} of {among:,.0f} leaves no controls.")
        return split.shares(among)

    def _variance(self, n: int, weights: Floats) -> tuple[float, float]:
        """Where individuals are assigned, `effect_sd` is that of the clusters' average effects."""
        first, last = self.program.stages[0].mechanism, self.program.stages[-1].mechanism
        f, icc, (between, within) = self._fraction(n), self.given.get("icc", 1), self._parts
        if not self.program.has_arms:
            inner = f * float((self._taken / self._whole_sizes).mean()) if first.clusters else 0
            V = (1 - f) * icc * between + (1 - inner) * (1 - icc) * within
            return V * float(self._sds()[0]) ** 2, 0.0
        if self.assigns_its_units:
            return super()._variance(n, weights)
        arms = float(((weights * self._sds()) ** 2 / self.shares(n)).sum())
        spread = arguments.finite("effect_sd", self.given.get("effect_sd", 0), 0)
        V = arms * within * (1 - icc * last._is_within(first)) + (1 - f) * spread**2 * between
        return V, 0.0

    def _small_sample(self, n: int, weights: Floats) -> SmallSample:
        if self.assigns_its_units or not self.program.has_arms:
            return super()._small_sample(n, weights)
        return SmallSample(max((n - 1) * evenness_of(self._clustering[1], n), 1))
