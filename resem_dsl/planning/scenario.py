"""What power calculations start from: planning values, or a pilot population."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from resem_dsl import arguments
from resem_dsl.arrays import Floats
from resem_dsl.compiler.checks import require_numbers, total
from resem_dsl.compiler.lowering import lower
from resem_dsl.compiler.outcomes import known_outcomes, true_value
from resem_dsl.compiler.program import Program, Stage
from resem_dsl.compiler.units import Units
from resem_dsl.errors import DesignError, ResemError, listed, shown, suggestion, warn
from resem_dsl.language.covariates import Covariates, Named
from resem_dsl.language.design import Design
from resem_dsl.language.mechanisms import Allocation, Share
from resem_dsl.laws.limit import LimitLaw, threshold_value
from resem_dsl.planning.prospect import Prospect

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
        return total(self.program.sampling.size) if self.program.sampling else self.N

    @property
    def least_size(self) -> int:
        return 2 if self.program.assignment is None else 4

    @property
    def most_size(self) -> int:
        return int(min(self.population if self.program.sampling else math.inf, 10**12))

    def size(self, n: int | None) -> int:
        if n is None and self.own_size is None:
            raise DesignError("The design does not say how many units take part. Give it with n=.")
        return arguments.whole("n", self.own_size if n is None else n, 2, self.most_size)

    def effect(self, effect: float | None) -> float:
        if effect is None:
            raise ResemError("Give the average effect to plan for, with effect=.")
        return arguments.finite("effect", effect)

    def share_treated(self, n: int) -> float:
        size: Any = self.program.stages[-1].size
        if isinstance(size, Share):
            return size.value if isinstance(size.value, float) else 0.5
        # A count is out of the Survey's size. With no Survey, out of the n asked about.
        among = self.own_size if self.program.sampling or self.is_resized else n
        among = among or (None if self.is_resized else n)
        treated = total(size)
        if treated is None or among is None:
            return 0.5
        if treated >= among:
            raise DesignError(f"Treating {treated:,} of {among:,} leaves no controls. Raise n=.")
        return treated / among

    def prospect(self, n: int) -> Prospect:
        raise NotImplementedError


@attrs.frozen(eq=False)
class _Planned(Scenario):
    def prospect(self, n: int) -> Prospect:
        program = self.program
        if any(isinstance(stage.size, Allocation) for stage in program.stages):
            raise DesignError(
                "Planning values cannot describe strata or blocks with rates of their own. "
                "Give a pilot population, as data= with its outcomes."
            )
        V, excess = self._variance(n)
        shares = {name: self._share(name, 0.0) for name in ("R2_S", "R2_T")}
        explained, parts = 0.0, {"sampling": (0.0, 0, math.inf), "assignment": (0.0, 0, math.inf)}
        for stage in program.stages:
            letters = stage.letters
            balanced = shares[f"R2_{letters.stage}"]
            if stage.is_adjusted:
                if stage.coefficients is not None or not stage.is_contained:
                    raise DesignError(
                        "Planning values cover only estimated coefficients on covariates that "
                        "contain the criterion's. Give a pilot population, as data=."
                    )
                explained += self._share(f"R2_{letters.adjusted}", balanced)
            elif stage.is_constrained:
                rank = self._rank(stage)
                parts[stage.role] = (balanced, rank, threshold_value(stage.threshold, rank))
        (S, J, a_S), (T, K, a_T) = parts.values()
        left = 1 - explained
        if left + 1e-12 < S + T:
            raise ResemError(
                "The R2 values are shares of one variance. Make them sum to 1 or less."
            )
        law = LimitLaw(
            S / (left or 1), T / (left or 1), J, K, a_S, a_T, math.sqrt(V * max(left, 0))
        )
        return Prospect(law, excess, n)

    def _variance(self, n: int) -> tuple[float, float]:
        """V, and the excess of its estimate."""
        if "sd" not in self.given:
            raise ResemError("Give the outcome's standard deviation with sd=, or a pilot as data=.")
        sds = [arguments.finite("sd", sd, 0) for sd in np.ravel(self.given["sd"]).tolist()]
        if len(sds) > (2 if self.program.assignment else 1) or not any(sds):
            raise ResemError("sd must be above 0: one number, or a pair for treated and control.")
        f = n / self.population if self.program.sampling else 1.0
        if self.program.assignment is None:
            return (1 - f) * sds[0] ** 2, 0.0
        one, zero, r1 = sds[0], sds[-1], self.share_treated(n)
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
        name = stage.letters.rank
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
        from resem_dsl.planning.plan import units_of

        return units_of(self.program, self.given.get("data"), self.given.get("id"))

    @cached_property
    def outcomes(self) -> dict[str, Floats]:
        given = (self.given.get(name) for name in ("y1", "y0", "y"))
        return known_outcomes(self.program, self.units, *given)

    @property
    def population(self) -> float:
        return self.N or len(self.units)

    @property
    def own_size(self) -> int | None:
        return super().own_size if self.program.sampling else int(self.population)

    def effect(self, effect: float | None) -> float:
        return super().effect(true_value(self.outcomes) if effect is None else effect)

    def prospect(self, n: int) -> Prospect:
        from resem_dsl.sampling.sampler import Sampler
        from resem_dsl.symbolic.evaluation import Evaluator
        from resem_dsl.symbolic.population import Population, Resizing
        from resem_dsl.symbolic.solution import formulas
        from resem_dsl.symbolic.theory import law

        solution, sampler = formulas(self.program), Sampler(self.program, self.units)
        treated = self.share_treated(n) if self.program.assignment else 1.0
        sizes = Resizing(n, self.population if self.program.sampling else n, treated)
        evaluator = Evaluator(solution.notation, Population(sampler, self.outcomes, sizes))
        excess = max(0.0, evaluator.number(solution.results["excess"]))
        return Prospect(law(solution, evaluator), excess, n)
