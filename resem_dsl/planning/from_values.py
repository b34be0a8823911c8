"""A scenario from planning values, such as the outcome's standard deviation.

See equations (58) and (59) of docs/methods.md.
"""

import math
from collections.abc import Mapping
from functools import cached_property, partial

import attrs
import numpy as np

from resem_dsl import arguments
from resem_dsl.arrays import Floats
from resem_dsl.compiler.stage import Stage
from resem_dsl.display.by_effect import ByEffect, Key
from resem_dsl.errors import DesignError, ResemError
from resem_dsl.laws.arm_rates import ArmRates, monotone_covariance
from resem_dsl.laws.asymptotic import law_of
from resem_dsl.laws.predicted_interval import PredictedInterval, SmallSample, evenness_of
from resem_dsl.laws.region import Region
from resem_dsl.mechanisms.arms import arm_index
from resem_dsl.planning.binary import BinaryPower
from resem_dsl.planning.scenario import Scenario, checked_sizes
from resem_dsl.population.effect_scale import EffectScale
from resem_dsl.population.matched_df import as_matched
from resem_dsl.simulation.binary_interval import BinaryInterval
from resem_dsl.terms.covariates import MAX_COLUMNS, ClusterSize, Covariates, Named


@attrs.frozen(eq=False)
class FromValues(Scenario):
    """For the paper's designs. An effect's target is its weights on the arms."""

    def _targets(self) -> ByEffect:
        program = self.program
        if program.by or any(stage.split.is_by_group for stage in self._planned_stages):
            raise DesignError(
                "Planning values cannot describe subgroups, or strata or blocks with rates of "
                "their own. Give a pilot population, as data= with its outcomes."
            )
        keys = tuple(Key(None, None, effect.name) for effect in program.effects)
        return ByEffect(tuple(np.array(effect.weights) for effect in program.effects), keys)

    def _scale(self, target: Floats) -> EffectScale:
        scale = self.program.scale
        if scale == "difference":
            return EffectScale()
        if scale == "total":
            raise DesignError(
                'Planning values cannot describe scale="total". Plan for the mean, or give a pilot '
                "population, as data=."
            )
        if "rate" in self.given:
            rate = arguments.probability("rate", self.given["rate"])
            is_standardized = scale == "standardized"
            return EffectScale(scale, math.sqrt(rate * (1 - rate)) if is_standardized else rate)
        if scale == "standardized":
            return EffectScale(scale, arguments.finite("sd", self._sds()[0], 1e-300))
        if scale == "odds_ratio":
            raise ResemError("To plan for an odds ratio, give the reference arm's rate as rate=.")
        if not arguments.finite("mean", self.given.get("mean", 0)):
            raise ResemError(
                "To plan for a ratio or a percent, give the reference arm's mean as mean=, which "
                "cannot be 0. For a 0/1 outcome, give rate=."
            )
        return EffectScale(scale, float(self.given["mean"]))

    @property
    def _planned_stages(self) -> list[Stage]:
        """The first sampling stage and the assignment, which the planning values describe."""
        return [stage for stage in self.program.stages if stage.number == 1]

    def _interval(self, n: int, target: Floats) -> PredictedInterval | BinaryPower:
        if "rate" not in self.given:
            return self._asymptotic_interval(n, target)
        arms = self._arm_rates(n, target).thinned(self.response)
        return BinaryPower(arms, partial(self._at_rates, n, target, arms))

    def _arm_rates(self, n: int, weights: Floats) -> ArmRates:
        """The arms with a weight in an effect, all at the baseline rate."""
        rate = arguments.finite("rate", self.given["rate"], 0, 1)
        if self.program.stages[0].mechanism.clusters is not None and "icc" not in self.given:
            raise ResemError(
                "rate= is the individuals' rate, so with clusters it needs icc= and cluster_size=. "
                "Give those too, or give the spread of the clusters' rates as sd=."
            )
        used, sizes = np.flatnonzero(weights), self._sampled_sizes
        each, is_survey = np.ones(len(used)), not self.program.has_arms
        is_clustered = is_survey or self.assigns_its_units
        fraction = self._fraction(n) * self._fraction_within
        population = n * sizes.mean() / fraction if fraction else math.inf
        individuals = n * sizes.mean() * np.array(self.shares(n))[used]
        weighting = max(self._design_effect, 1)
        return ArmRates(
            weights=weights[used],
            rates=rate * each,
            is_reference=used == 0,
            kish_sizes=individuals / weighting,
            individuals=individuals,
            weighting=weighting * each,
            clustering=(sizes**2).mean() / sizes.mean() * each if is_clustered else each,
            icc=self.given.get("icc", 0) * each,
            n_arms=len(weights),
            shared_cluster_size=1.0 if is_clustered else float(sizes.mean()),
            unsampled=1 - fraction if is_survey else 1.0,
            subgroups=() if is_survey else ((slice(None), population),),
        )

    def _at_rates(self, n: int, weights: Floats, arms: ArmRates, own: Floats) -> BinaryInterval:
        """The interval from the `sd` and `effect_sd` that the `arms`' `own` rates imply."""
        rates = np.full(len(weights), float(self.given["rate"]))
        rates[weights != 0] = own
        sds = np.maximum(np.sqrt(rates * (1 - rates)), 1e-50)
        given = dict(self.given)
        if self.program.has_arms:
            given["sd"] = dict(zip(self.program.arms, sds.tolist(), strict=True))
            if self.assigns_its_units:
                given["effect_sd"] = self._binary_effect_sd(weights, rates, sds)
        else:
            given["sd"] = float(sds[0])
        large_sample = attrs.evolve(self, given=given)._asymptotic_interval(n, weights)
        return BinaryInterval(large_sample, attrs.evolve(arms, rates=own))

    def _binary_effect_sd(self, weights: Floats, rates: Floats, sds: Floats) -> float:
        """The given `effect_sd`, but at least that of monotone effects, and what `rates` allow."""
        scale, sizes = self._cluster_sd, self._sampled_sizes
        least, most = _effect_sd_range(np.abs(weights) * sds * scale)
        within = (1 - self.given["icc"]) / sizes.mean() if "icc" in self.given else 1.0
        monotone = max(float(weights @ monotone_covariance(rates) @ weights), 0)
        default = math.sqrt(least**2 * max(1 - within / scale**2, 0) + monotone * within)
        given = arguments.finite("effect_sd", self.given.get("effect_sd", default), 0)
        return min(max(given, default, least), most)

    @property
    def _design_effect(self) -> float:
        return arguments.finite("design_effect", self.given.get("design_effect", 1), 1e-6)

    @property
    def _fraction_within(self) -> float:
        """The share of a sampled cluster's individuals that the study takes."""
        return 1.0

    def _asymptotic_interval(self, n: int, target: Floats) -> PredictedInterval:
        V, excess = (self._design_effect * part for part in self._variance(n, target))
        shares = {name: sum(self._R2_by_tier(name)) for name in ("R2_S", "R2_T")}
        explained, parts = 0.0, dict[str, tuple[float, Region]]()
        for stage in self._planned_stages:
            role = stage.role
            balanced = shares[f"R2_{role.letter}"]
            if stage.is_adjusted:
                if stage.coefficients is not None or not stage.is_contained:
                    raise DesignError(
                        "With planning values, Adjust must estimate its coefficients and include "
                        "the criterion's covariates. Give a pilot population, as data=."
                    )
                explained += self._R2(f"R2_{role.adjusted}", balanced)
            elif stage.matching:
                explained += balanced
            elif stage.is_constrained and not stage.is_round:
                tiers = self._tier_regions(stage, target, n)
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
        law = law_of(V * (1 - explained) + self._nonresponse(n, target), parts)
        small = self.among_respondents(self._small_sample(n, target))
        return PredictedInterval(law, excess, n, small)

    def _nonresponse(self, n: int, weights: Floats) -> float:
        """What it adds to V. Adjusting individuals lowers that too, and no criterion does."""
        if self.response == 1:
            return 0.0
        last, clusters = self._planned_stages[-1], self.program.stages[0].mechanism.clusters
        if clusters is not None and "icc" not in self.given:
            raise ResemError(
                "response= is the individuals' rate, so with clusters it needs icc= and "
                "cluster_size=. Give those too."
            )
        left = 1.0 if clusters is None else self._within_variance
        if last.is_adjusted and last.mechanism.clusters is None:
            balanced = sum(self._R2_by_tier(f"R2_{last.role.letter}"))
            left *= 1 - self._R2(f"R2_{last.role.adjusted}", balanced)
        kept = self.response
        if (
            last.matching
            and self.program.has_arms
            and not (clusters or self.program.response_covariates)
        ):
            # A group is left out once it has lost an arm, and the others stay matched.
            kept, left = kept ** len(weights), min(left, 1 - sum(self._R2_by_tier("R2_T")))
        arms = float(((weights * self._sds()) ** 2 / self.shares(n)).sum())
        return self._design_effect * (1 / kept - 1) * arms * left

    @property
    def _within_variance(self) -> float:
        """The variance of a cluster's weighted mean if its individuals were independent.

        Who responds also changes the clusters' sizes, so the variance between them counts too.
        """
        return 1 / float(self._sampled_sizes.mean())

    def _small_sample(self, n: int, weights: Floats) -> SmallSample:
        last, shares = self.program.assignment, np.array(self.shares(n))
        terms = [term for term in self.program.regressors if not isinstance(term, ClusterSize)]
        columns: float = max(len(terms), self._rank(last) if last.role.rank in self.given else 0)
        columns /= len(shares) if last.slopes == "shared" else 1
        evenness = evenness_of(self._cluster_weights, n * shares.min())
        variances = (weights * self._sds()) ** 2 / shares
        slopes = columns if last.is_adjusted else 0
        small = SmallSample.of(n * shares, evenness, variances, 1, columns, slopes)
        return as_matched(small, last, n * shares, evenness, columns)

    @cached_property
    def _cluster_sd(self) -> float:
        """The standard deviation of a cluster's weighted mean, over an individual's."""
        sizes, icc = self._sampled_sizes, self.given.get("icc", 1)
        evenness = sizes.mean() ** 2 / (sizes**2).mean()
        return math.sqrt(icc / evenness + (1 - icc) / sizes.mean())

    @property
    def _cluster_weights(self) -> Floats:
        """The typical clusters' relative weights in the estimate."""
        return self._sampled_sizes

    @cached_property
    def _sampled_sizes(self) -> Floats:
        """The typical numbers of individuals in the study's clusters, or 1 without clusters."""
        icc, sizes = self.given.get("icc"), self._stated_sizes
        if icc is None and sizes is None:
            return np.ones(1)
        if icc is None or sizes is None or self.program.stages[0].mechanism.clusters is None:
            raise ResemError("icc= and cluster_size= go together, in a design with clusters=.")
        arguments.finite("icc", icc, 0, 1)
        return checked_sizes(sizes)

    @property
    def _stated_sizes(self) -> float | Floats | None:
        """The numbers of individuals that the study takes from a cluster, if they are stated."""
        return self.given.get("cluster_size")

    @property
    def cluster_size(self) -> float | None:
        return None if self._stated_sizes is None else float(np.mean(self._stated_sizes))

    def _fraction(self, n: int) -> float:
        return n / self.population if self.program.samplings else 1.0

    def _variance(self, n: int, weights: Floats) -> tuple[float, float]:
        """V, and the amount by which the limit of its estimate is too large."""
        spreads = np.abs(weights) * self._sds() * self._cluster_sd
        f = self._fraction(n)
        if not self.program.has_arms:
            return (1 - f) * float(spreads[0]) ** 2, 0.0
        least, most = _effect_sd_range(spreads)
        spread = arguments.finite("effect_sd", self.given.get("effect_sd", least), least, most)
        V = float((spreads**2 / self.shares(n)).sum()) - f * spread**2
        return V, f * spread**2 * (1 - self._R2("R2_effect", 0.0))

    def _sds(self) -> Floats:
        """The outcome's standard deviation in each arm."""
        if "sd" not in self.given:
            raise ResemError(
                "Give the outcome's standard deviation with sd=, a 0/1 outcome's baseline rate "
                "with rate=, or a pilot as data=."
            )
        arms, given = self.program.arms, self.given["sd"]
        if isinstance(given, Mapping):
            by_arm = {arm_index(arms, arm, "sd"): sd for arm, sd in given.items()}
            values = [by_arm[at] for at in sorted(by_arm)] if len(given) == len(arms) else []
            is_complete = len(values) == len(arms)
        else:
            values = np.ravel(given).tolist()[::-1]
            is_complete = len(values) == 1 or len(values) == len(arms) == 2
        sds = [arguments.finite("sd", sd, 0) for sd in values]
        if not is_complete or not any(sds):
            raise ResemError(
                "sd must be above 0: one number, a pair for treated and control, or a mapping with "
                "one for each arm."
            )
        return np.array(sds)

    def _tier_regions(self, stage: Stage, weights: Floats, n: int) -> list[tuple[float, Region]]:
        """Each tier's share of V and acceptance region, if the covariates are uncorrelated.

        Those with one R squared between them explain equal parts of it.
        """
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
        given = np.array(self._R2_by_tier(f"R2_{stage.role.letter}"))
        if len(given) <= 1:
            first = np.zeros_like(first)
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

    def _R2_by_tier(self, name: str) -> list[float]:
        """The R squared called `name`: one value, or one for each tier of its stage."""
        shares = np.ravel(self.given.get(name, 0)).tolist()
        own = (stage for stage in self._planned_stages if name == f"R2_{stage.role.letter}")
        if len(shares) > max((len(stage.criterion._tiers) for stage in own), default=1):
            raise ResemError(f"{name} takes one share, or one for each tier of the criterion.")
        return [arguments.finite(name, x, 0, 1) for x in shares]

    def _R2(self, name: str, default: float) -> float:
        return arguments.finite(name, self.given.get(name, default), 0, 1)

    def _rank(self, stage: Stage) -> int:
        name = stage.role.rank
        if name in self.given:
            return arguments.whole(name, self.given[name], 1, 100_000)
        for term in stage.balanced:
            if isinstance(term, Covariates) or (isinstance(term, Named) and term.is_categorical):
                raise DesignError(f"{term} stands for an unknown number of columns. Give {name}=.")
        return len(stage.balanced)


def _effect_sd_range(spreads: Floats) -> tuple[float, float]:
    """The least and greatest standard deviations of a sum of variables with these `spreads`."""
    return max(0.0, 2 * spreads.max() - spreads.sum()), spreads.sum()
