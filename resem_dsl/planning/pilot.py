"""A scenario from a pilot population."""

from functools import cached_property

import attrs

from resem_dsl.compiler.program import Program
from resem_dsl.display.by_effect import ByEffect
from resem_dsl.errors import warn
from resem_dsl.laws.predicted_interval import PredictedInterval
from resem_dsl.planning.scenario import Scenario
from resem_dsl.population.frame import as_analysed
from resem_dsl.population.outsized import is_dominated
from resem_dsl.population.potential_outcomes import Estimand, PotentialOutcomes
from resem_dsl.population.units import Units


@attrs.frozen(eq=False)
class Pilot(Scenario):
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
        if is_dominated(self.units.cluster_sizes):
            warn(
                "The clusters hold very unequal numbers, and the largest dominates, so this power "
                "may be far off. Check it with simulate, or plan to study that cluster apart."
            )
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
