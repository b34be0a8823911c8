"""A derivation's formulas, evaluated on a known population."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from resem_dsl.arrays import Floats
from resem_dsl.compiler.program import Stage
from resem_dsl.display.by_effect import ByEffect
from resem_dsl.display.result import Result, number
from resem_dsl.drawing.sampler import Sampler
from resem_dsl.laws.limit import LimitLaw, law_of
from resem_dsl.laws.predicted_interval import PredictedInterval, SmallSample
from resem_dsl.laws.region import Narrowed, Region
from resem_dsl.population.potential_outcomes import Estimand
from resem_dsl.symbolic.complex_population import population_of
from resem_dsl.symbolic.evaluation import Evaluator
from resem_dsl.symbolic.population import Population
from resem_dsl.symbolic.solution import Solution, formulas
from resem_dsl.symbolic.tier_terms import tiers_of
from resem_dsl.terms.roles import ROLES

_SHARES = ("R2_S", "R2_T", "R2_E", "R2_C")
_GAINS = ("reduction", "gain_from_design", "gain_from_analysis")


@attrs.frozen(eq=False, repr=False)
class Theory(Result):
    """What large-sample theory says about a design on one population.

    `V` and the R squared values describe the unadjusted estimator. `variance` and `distribution`
    are those of sqrt(n) (estimate - tau) for the design's own estimator, where `n` counts clusters
    in a clustered design. The variance that `analyze` estimates tends to `variance + excess`.
    The greedy design has no `distribution`, and its `variance` is that of complete randomization.

    `by_stage` splits `variance` among the stages. In a complex sample, `beta` and `gamma` are the
    fixed coefficients that would minimise it.
    """

    tau: float
    n: float
    V: float
    R2_S: float
    R2_T: float
    R2_E: float
    R2_C: float
    variance: float
    excess: float
    reduction: float
    gain_from_design: float
    gain_from_analysis: float
    beta: Floats
    beta_names: tuple[str, ...]
    gamma: Floats
    gamma_names: tuple[str, ...]
    distribution: LimitLaw | None
    notes: tuple[str, ...] = ()
    by_stage: Mapping[str, float] = attrs.Factory(dict)
    _small: SmallSample = attrs.Factory(SmallSample)

    _KEYS = (
        *("tau", "n", "V", *_SHARES, "variance", "sd", "excess", *_GAINS),
        *("beta", "beta_names", "gamma", "gamma_names", "by_stage", "notes"),
    )

    @property
    def sd(self) -> float:
        """The standard deviation of the estimate."""
        return math.sqrt(self.variance / self.n)

    @property
    def _interval(self) -> PredictedInterval:
        assert self.distribution is not None
        return PredictedInterval(self.distribution, self.excess, self.n, self._small)

    def _title(self) -> str:
        return "Theory on this population"

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("tau", number(self.tau, 5)), ("V", number(self.V, 5))]
        rows += [(name, number(getattr(self, name))) for name in _SHARES if getattr(self, name)]
        rows.append(("variance", number(self.variance, 5)))
        for name, part in self.by_stage.items() if len(self.by_stage) > 1 and self.variance else ():
            rows.append((f"  from {name}", f"{number(part, 5)} ({part / self.variance:.0%})"))
        rows.append(("reduction", f"{self.reduction:.1%}"))
        return [*rows, ("sd of the estimate", number(self.sd))]


@attrs.frozen(eq=False, repr=False)
class Theories(ByEffect[Theory]):
    """A `Theory` for each effect."""

    def _title(self) -> str:
        return "Theory on this population"

    def _rows(self) -> list[Any]:
        names = ["tau", "V", *(x for x in _SHARES if any(getattr(t, x) for t in self))]
        names += ["variance", "reduction", "sd"]
        return self._table(names, [[number(getattr(t, name)) for name in names] for t in self])


def theory_of(sampler: Sampler, estimand: Estimand) -> Theory:
    return evaluate(formulas(sampler.program), population_of(sampler, estimand))


def theories_of(solution: Solution, sampler: Sampler, estimands: Sequence[Estimand]) -> Theories:
    theories = tuple(evaluate(solution, population_of(sampler, estimand)) for estimand in estimands)
    return Theories(theories, tuple(estimand.key for estimand in estimands))


def evaluate(solution: Solution, population: Population) -> Theory:
    evaluator, results = Evaluator(solution.notation, population), solution.results
    program = population.program
    figures: dict[str, Any] = {name: evaluator.number(results[name]) + 0.0 for name in _GAINS}
    for name in ("V", "variance", "excess", *_SHARES):
        # Rounding can leave a difference of equal variances just below zero.
        figures[name] = max(0.0, evaluator.number(results[name]))
    for role in ROLES:
        figures[role.coefficient], figures[f"{role.coefficient}_names"] = np.zeros(0), ()
    for stage in program.stages:
        # A difference between subgroups has each subgroup's coefficients, and none of its own.
        if stage.adjustable and (stage.split.drops or len(population.estimand.domains) == 1):
            name = stage.role.coefficient
            figures[name], figures[f"{name}_names"] = _coefficients(stage, results[name], evaluator)

    n = float(population.size().round(9).item())
    notes = population.caveats(n)
    for term in solution.terms:
        part = max(0.0, evaluator.number(term.total - term.saving))
        figures.setdefault("by_stage", {})[term.moments.stage.role.name] = part
    if not program.has_limit_law:
        notes.append(
            "The greedy design has no limit law. The variance shown is that of complete "
            "randomization, which is conservative."
        )
    return Theory(
        tau=population.estimand.value,
        n=n,
        distribution=law(solution, evaluator) if program.has_limit_law else None,
        notes=tuple(notes),
        small=population.small_sample(n),
        **figures,
    )


def _coefficients(
    stage: Stage, optimum: Any, evaluator: Evaluator
) -> tuple[Floats, tuple[str, ...]]:
    """The optimal ones, or the limit of the stage's own regression."""
    population = evaluator.population
    basis, columns = population.adjustable(stage)
    if population.program.is_complex:
        stage = attrs.evolve(stage, slopes="optimal")
    names = stage.coefficient_names(columns)
    if stage.slopes != "optimal":
        slopes = population.regressions(attrs.evolve(stage, coefficients=None))[0][1]
        slopes = population.estimand.weights @ slopes if stage.split.drops else slopes
        program = population.program
        first = stage.split.shares(round(population.size().item()))[0] if program.is_ratio else 0
        return program.reported(stage, slopes.ravel()[: len(names)], columns, first)
    if optimum.is_ZeroMatrix:
        return np.zeros(len(names)), names
    blocks = evaluator.value(optimum)[0, :, 0].reshape(len(stage.split.parts) - 1, len(basis.rows))
    return (blocks @ basis.to_columns.T).ravel(), names


def law(solution: Solution, evaluator: Evaluator) -> LimitLaw:
    balanced, population = dict[str, tuple[float, Region]](), evaluator.population
    for at, term in enumerate(solution.terms):
        letter = term.moments.stage.role.letter
        if term.bounded != 0 and not term.tiers:
            balanced[letter] = max(0.0, evaluator.number(term.balanced)), population.region(at)
        for own, symbols in zip(term.tiers, tiers_of(term.moments), strict=False):
            if own.reached != 0:
                tier, loadings = population.tier(at, symbols.at, evaluator.value(symbols.gram)[0])
                region = tier.region.along(loadings @ evaluator.value(own.cross)[0, :, 0])
                region = region if own.left != 0 else Narrowed(0.0)
                balanced[symbols.label] = max(0.0, evaluator.number(own.reached)), region
    return law_of(evaluator.number(solution.results["gaussian"]), balanced)
