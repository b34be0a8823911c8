"""A scenario from a pilot population."""

import math
from functools import cached_property

import attrs

from resem_dsl.compiler.program import Program
from resem_dsl.display.by_effect import ByEffect
from resem_dsl.drawing.complex_sampler import sampler_of
from resem_dsl.drawing.sampler import Sampler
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
        if self.program.stages[0].mechanism._is_given:
            return math.inf
        return self.N or len(self.first_units)

    @cached_property
    def first_units(self) -> Units:
        return self.units.in_clusters(self.program.stages[0].mechanism.clusters)

    @cached_property
    def sampler(self) -> Sampler:
        sampler = sampler_of(self.analysed, self.units)
        sampler.require_listed()
        return sampler.with_floors()

    @property
    def own_size(self) -> int | None:
        if self.program.is_complex and not self.program.stages[0].split.symbols:
            return round(self.sampler.first.quotas.expected[:, 1].sum())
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
        return None if len(self.program.samplings) > 1 else self.first_units.mean_size

    def effects(self, effect: float | None) -> list[float]:
        return [x.value for x in self.targets] if effect is None else super().effects(effect)

    def _targets(self) -> ByEffect:
        given = (self.given.get(name) for name in ("y1", "y0", "y"))
        estimands = PotentialOutcomes.of(self.analysed, self.sampler.population, *given).estimands
        return ByEffect(tuple(estimands), tuple(estimand.key for estimand in estimands))

    def _interval(self, n: int, target: Estimand) -> PredictedInterval:
        from resem_dsl.symbolic.complex_population import population_of
        from resem_dsl.symbolic.evaluation import Evaluator
        from resem_dsl.symbolic.population import Resizing
        from resem_dsl.symbolic.solution import formulas
        from resem_dsl.symbolic.theory import law

        program, solution = self.program, formulas(self.analysed)
        shares = () if program.is_complex else self.shares(n)
        sizes = Resizing(n, self.population if program.samplings else n, shares)
        population = population_of(self.sampler, target, sizes)
        if program.is_complex and population.caveats(n):
            warn(
                "One first-stage unit would carry much of the sample's weight if drawn, so this "
                "power may be far off. Check it with simulate."
            )
        evaluator, units = Evaluator(solution.notation, population), population.size().item()
        excess = max(0.0, evaluator.number(solution.results["excess"]))
        return PredictedInterval(
            law(solution, evaluator), excess, units, population.small_sample(n)
        )
