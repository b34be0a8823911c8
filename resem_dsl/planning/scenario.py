"""What power calculations start from: planning values, or a pilot population."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from resem_dsl import arguments
from resem_dsl.arrays import Floats
from resem_dsl.compiler.checks import require_numbers
from resem_dsl.compiler.lowering import lower
from resem_dsl.compiler.program import Program, Stage
from resem_dsl.display.by_effect import ByEffect, Key
from resem_dsl.errors import DesignError, ResemError, listed, shown, suggestion, warn
from resem_dsl.language.design import Design
from resem_dsl.laws.limit import law_of
from resem_dsl.laws.predicted_interval import PredictedInterval, SmallSample, evenness_of
from resem_dsl.mechanisms.arms import arm_index
from resem_dsl.mechanisms.sizes import Share
from resem_dsl.population.frame import as_analysed
from resem_dsl.population.potential_outcomes import Estimand, PotentialOutcomes
from resem_dsl.population.units import Units
from resem_dsl.terms.covariates import ClusterSize, Covariates, Named
from resem_dsl.terms.roles import ROLES

_VALUES = (
    "sd",
    "R2_S",
    "R2_T",
    "R2_E",
    "R2_C",
    "N",
    "effect_sd",
    "R2_effect",
    "J",
    "K",
    "of",
    "icc",
    "cluster_size",
)
_PILOT = ("data", "y1", "y0", "y", "id", "N", "of")


def scenario(
    design: Design | str, given: Mapping[str, Any], *, is_resized: bool = False
) -> "Scenario":
    program = lower(design)
    require_numbers(program, sizes=False)
    given = {name: value for name, value in given.items() if value is not None}
    is_pilot = bool(given.keys() & set(_PILOT) - set(_VALUES))
    known = _PILOT if is_pilot else _VALUES
    for name in sorted(given.keys() - set(known))[:1]:
        kind = "With a pilot population" if is_pilot else "With planning values"
        raise ResemError(
            f"{kind}, the arguments are {listed(known, 20)}, and not {shown(name)}."
            + suggestion(name, known)
        )
    if not program.has_limit_law:
        warn("The greedy design has no limit law. This is for complete randomization instead.")
    N = arguments.whole("N", given["N"], 2) if "N" in given else None
    if not is_pilot:
        _warn_of_unused(program, given)
    return (_Pilot if is_pilot else _Planned)(program, given, N, is_resized)


def _warn_of_unused(program: Program, given: Mapping[str, Any]) -> None:
    needs = dict.fromkeys(("effect_sd", "R2_effect"), "" if program.has_arms else "an Assign")
    for role in ROLES:
        stage = next((stage for stage in program.stages if stage.role is role), None)
        is_adjusted, is_constrained = (
            (stage and stage.is_adjusted),
            (stage and stage.is_constrained),
        )
        adjusted, criterion = f"R2_{role.adjusted}", f"a criterion in {role.node}(...)"
        needs[adjusted] = "" if is_adjusted else f"{role.node}(...), and Adjust({role.option}=...)"
        needs[role.rank] = "" if is_adjusted or is_constrained else f"{criterion}, or Adjust"
        needs[f"R2_{role.letter}"] = needs[role.rank]
        if is_adjusted and adjusted in given:
            needs[f"R2_{role.letter}"] = "" if is_constrained else criterion
    for name in (name for name in given if needs.get(name) and given[name]):
        warn(f"{name}= has no effect on this design. It needs {needs[name]}.")


@attrs.frozen(eq=False)
class Scenario:
    """Its lists have an entry for each effect that is planned for: those of `of`, or all."""

    program: Program
    given: Mapping[str, Any]
    N: int | None
    is_resized: bool  # Whether n varies, so that a count of treated units alone fixes no share.

    @property
    def population(self) -> float:
        return self.N or math.inf

    @property
    def own_size(self) -> int | None:
        if self.program.samplings:
            return self.program.sample_size
        return self.program.stages[-1].split.whole or self.N

    @property
    def least_size(self) -> int:
        return 2 * len(self.program.arms)

    @property
    def most_size(self) -> int:
        return int(min(self.population if self.program.samplings else math.inf, 10**12))

    @property
    def cluster_size(self) -> float | None:
        """The mean number of individuals in a cluster, if it is known."""
        raise NotImplementedError

    def whole_arms(self, n: int) -> int:
        """The least size from `n` up that gives each arm a whole number, if one is near."""
        for size in range(n, min(n + max(len(self.program.arms), 10), self.most_size + 1)):
            if all(abs(x * size - round(x * size)) < 1e-6 for x in self.shares(size)):
                return size
        return n

    def size(self, n: int | None) -> int:
        if n is None and self.own_size is None:
            raise DesignError("The design does not say how many units take part. Give it with n=.")
        return arguments.whole("n", self.own_size if n is None else n, 2, self.most_size)

    def effects(self, effect: float | None) -> list[float]:
        if effect is None:
            raise ResemError("Give the average effect to plan for, with effect=.")
        return [arguments.finite("effect", effect)] * len(self.targets)

    def weakest(self, n: int, effect: float | None, level: float) -> tuple[float, float]:
        """The least power of any of the effects, and that effect's size."""
        pairs = zip(self.intervals(n), self.effects(effect), strict=True)
        return min((interval.power(size, level), size) for interval, size in pairs)

    def shares(self, n: int) -> list[float]:
        """Each arm's share of a study of `n`: the design's, or equal ones if it fixes none."""
        split, arms = self.program.stages[-1].split, len(self.program.arms)
        # A count is out of the Survey's size. With no Survey, out of the n asked about.
        among = self.own_size if self.program.samplings or self.is_resized else n
        among = split.whole or among or (None if self.is_resized else n)
        if arms == 1 or split.symbols or not (among or isinstance(split.sizes[-1], Share)):
            return [1 / arms] * arms
        if among and (split.drawn or 0) >= among:
            raise DesignError(
                f"Treating {split.drawn:,} of {among:,} leaves no controls. Raise n=."
            )
        return split.shares(among or n)

    @cached_property
    def targets(self) -> list[Any]:
        found = self._targets()
        names = self.given.get("of", ())
        chosen = found[tuple(names) if isinstance(names, list | tuple) else (names,)]
        return list(chosen) if isinstance(chosen, ByEffect) else [chosen]

    def intervals(self, n: int) -> list[PredictedInterval]:
        return [self._interval(n, target) for target in self.targets]

    def _targets(self) -> ByEffect:
        raise NotImplementedError

    def _interval(self, n: int, target: Any) -> PredictedInterval:
        raise NotImplementedError


@attrs.frozen(eq=False)
class _Planned(Scenario):
    def _targets(self) -> ByEffect:
        program = self.program
        if program.by or any(stage.split.is_by_group for stage in program.stages):
            raise DesignError(
                "Planning values cannot describe subgroups, or strata or blocks with rates of "
                "their own. Give a pilot population, as data= with its outcomes."
            )
        keys = tuple(Key(None, None, effect.name) for effect in program.effects)
        return ByEffect(tuple(np.array(effect.weights) for effect in program.effects), keys)

    def _interval(self, n: int, target: Floats) -> PredictedInterval:
        V, excess = self._variance(n, target)
        shares = {name: self._share(name, 0.0) for name in ("R2_S", "R2_T")}
        explained, parts = 0.0, {}
        for stage in self.program.stages:
            role = stage.role
            balanced = shares[f"R2_{role.letter}"]
            if stage.is_adjusted:
                if stage.coefficients is not None or not stage.is_contained:
                    raise DesignError(
                        "Planning values cover only estimated coefficients on covariates that "
                        "contain the criterion's. Give a pilot population, as data=."
                    )
                explained += self._share(f"R2_{role.adjusted}", balanced)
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
        icc, sizes = self.given.get("icc"), self.given.get("cluster_size")
        if icc is None and sizes is None:
            return 1.0, np.ones(1)
        if icc is None or sizes is None or self.program.clusters is None:
            raise ResemError("icc= and cluster_size= go together, in a design with clusters=.")
        icc = arguments.finite("icc", icc, 0, 1)
        sizes = np.array(
            [arguments.finite("cluster_size", x, 1) for x in np.ravel(sizes).tolist() or [0]]
        )
        evenness = sizes.mean() ** 2 / (sizes**2).mean()
        return math.sqrt(icc / evenness + (1 - icc) / sizes.mean()), sizes

    @property
    def cluster_size(self) -> float | None:
        return float(np.mean(self.given["cluster_size"])) if "cluster_size" in self.given else None

    def _variance(self, n: int, weights: Floats) -> tuple[float, float]:
        """V, and the excess of its estimate."""
        spreads = np.abs(weights) * self._sds() * self._clustering[0]
        f = n / self.population if self.program.samplings else 1.0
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
class _Pilot(Scenario):
    @cached_property
    def units(self) -> Units:
        from resem_dsl.plan import units_of

        return units_of(self.program, self.given.get("data"), self.given.get("id"))

    @property
    def population(self) -> float:
        return self.N or len(self.units)

    @property
    def own_size(self) -> int | None:
        return super().own_size if self.program.samplings else super().own_size or len(self.units)

    @cached_property
    def analysed(self) -> Program:
        return as_analysed(self.program, self.units, "corrected")

    @property
    def cluster_size(self) -> float | None:
        return self.units.mean_size

    def effects(self, effect: float | None) -> list[float]:
        return [x.value for x in self.targets] if effect is None else super().effects(effect)

    def _targets(self) -> ByEffect:
        given = (self.given.get(name) for name in ("y1", "y0", "y"))
        estimands = PotentialOutcomes.of(self.analysed, self.units, *given).estimands
        return ByEffect(tuple(estimands), tuple(estimand.key for estimand in estimands))

    def _interval(self, n: int, target: Estimand) -> PredictedInterval:
        from resem_dsl.drawing.sampler import Sampler
        from resem_dsl.symbolic.evaluation import Evaluator
        from resem_dsl.symbolic.population import Population, Resizing
        from resem_dsl.symbolic.solution import formulas
        from resem_dsl.symbolic.theory import law

        solution, sampler = formulas(self.analysed), Sampler(self.analysed, self.units)
        sizes = Resizing(n, self.population if self.program.samplings else n, self.shares(n))
        evaluator = Evaluator(solution.notation, Population(sampler, target, sizes))
        excess = max(0.0, evaluator.number(solution.results["excess"]))
        small = evaluator.population.small_sample(n)
        return PredictedInterval(law(solution, evaluator), excess, n, small)
