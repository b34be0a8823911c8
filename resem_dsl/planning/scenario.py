"""What power calculations start from: planning values, or a pilot population."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from resem_dsl import arguments
from resem_dsl.compiler.checks import require_numbers
from resem_dsl.compiler.lowering import lower
from resem_dsl.compiler.program import Program, Stage
from resem_dsl.errors import DesignError, ResemError, listed, shown, suggestion, warn
from resem_dsl.language.design import Design
from resem_dsl.laws.limit import law_of
from resem_dsl.laws.predicted_interval import PredictedInterval
from resem_dsl.mechanisms.sizes import Share
from resem_dsl.population.potential_outcomes import Estimand, estimand_of
from resem_dsl.population.units import Units
from resem_dsl.terms.covariates import Covariates, Named

_VALUES = ("sd", "R2_S", "R2_T", "R2_E", "R2_C", "N", "effect_sd", "R2_effect", "J", "K")
_PILOT = ("data", "y1", "y0", "y", "id", "N")


def scenario(
    design: Design | str, given: Mapping[str, Any], *, is_resized: bool = False
) -> "Scenario":
    program = lower(design)
    require_numbers(program, sizes=False)
    given = {name: value for name, value in given.items() if value is not None}
    is_pilot = bool(given.keys() & set(_PILOT) - {"N"})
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
    return (_Pilot if is_pilot else _Planned)(program, given, N, is_resized)


@attrs.frozen(eq=False)
class Scenario:
    program: Program
    given: Mapping[str, Any]
    N: int | None
    is_resized: bool  # Whether n varies, so that a count of treated units alone fixes no share.

    @property
    def population(self) -> float:
        return self.N or math.inf

    @property
    def own_size(self) -> int | None:
        return self.program.sample_size if self.program.samplings else self.N

    @property
    def least_size(self) -> int:
        return 2 * len(self.program.arms)

    @property
    def most_size(self) -> int:
        return int(min(self.population if self.program.samplings else math.inf, 10**12))

    def size(self, n: int | None) -> int:
        if n is None and self.own_size is None:
            raise DesignError("The design does not say how many units take part. Give it with n=.")
        return arguments.whole("n", self.own_size if n is None else n, 2, self.most_size)

    def effect(self, effect: float | None) -> float:
        if effect is None:
            raise ResemError("Give the average effect to plan for, with effect=.")
        return arguments.finite("effect", effect)

    def shares(self, n: int) -> list[float]:
        """Each arm's share of a study of `n`: the design's, or equal ones if it fixes none."""
        split, arms = self.program.stages[-1].split, len(self.program.arms)
        # A count is out of the Survey's size. With no Survey, out of the n asked about.
        among = self.own_size if self.program.samplings or self.is_resized else n
        among = among or (None if self.is_resized else n)
        if arms == 1 or split.symbols or not (among or isinstance(split.sizes[-1], Share)):
            return [1 / arms] * arms
        if among and (split.drawn or 0) >= among:
            raise DesignError(
                f"Treating {split.drawn:,} of {among:,} leaves no controls. Raise n=."
            )
        return split.shares(among or n)

    def interval(self, n: int) -> PredictedInterval:
        raise NotImplementedError


@attrs.frozen(eq=False)
class _Planned(Scenario):
    def interval(self, n: int) -> PredictedInterval:
        program = self.program
        if any(stage.split.is_by_group for stage in program.stages):
            raise DesignError(
                "Planning values cannot describe strata or blocks with rates of their own. "
                "Give a pilot population, as data= with its outcomes."
            )
        V, excess = self._variance(n)
        shares = {name: self._share(name, 0.0) for name in ("R2_S", "R2_T")}
        explained, parts = 0.0, {}
        for stage in program.stages:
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
        return PredictedInterval(law_of(V * (1 - explained), parts), excess, n)

    def _variance(self, n: int) -> tuple[float, float]:
        """V, and the excess of its estimate."""
        if "sd" not in self.given:
            raise ResemError("Give the outcome's standard deviation with sd=, or a pilot as data=.")
        sds = [arguments.finite("sd", sd, 0) for sd in np.ravel(self.given["sd"]).tolist()]
        if len(sds) > len(self.program.arms) or not any(sds):
            raise ResemError("sd must be above 0: one number, or a pair for treated and control.")
        f = n / self.population if self.program.samplings else 1.0
        if not self.program.has_arms:
            return (1 - f) * sds[0] ** 2, 0.0
        one, zero, r1 = sds[0], sds[-1], self.shares(n)[1]
        # Unequal spreads force the effects to vary by at least their difference.
        least = abs(one - zero)
        spread = arguments.finite(
            "effect_sd", self.given.get("effect_sd", least), least, one + zero
        )
        V = one**2 / r1 + zero**2 / (1 - r1) - f * spread**2
        return V, f * spread**2 * (1 - self._share("R2_effect", 0.0))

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

    @cached_property
    def estimand(self) -> Estimand:
        given = (self.given.get(name) for name in ("y1", "y0", "y"))
        return estimand_of(self.program, self.units, *given)

    @property
    def population(self) -> float:
        return self.N or len(self.units)

    @property
    def own_size(self) -> int | None:
        return super().own_size if self.program.samplings else int(self.population)

    def effect(self, effect: float | None) -> float:
        return super().effect(self.estimand.value if effect is None else effect)

    def interval(self, n: int) -> PredictedInterval:
        from resem_dsl.drawing.sampler import Sampler
        from resem_dsl.symbolic.evaluation import Evaluator
        from resem_dsl.symbolic.population import Population, Resizing
        from resem_dsl.symbolic.solution import formulas
        from resem_dsl.symbolic.theory import law

        solution, sampler = formulas(self.program), Sampler(self.program, self.units)
        sizes = Resizing(n, self.population if self.program.samplings else n, self.shares(n))
        evaluator = Evaluator(solution.notation, Population(sampler, self.estimand, sizes))
        excess = max(0.0, evaluator.number(solution.results["excess"]))
        return PredictedInterval(law(solution, evaluator), excess, n)
