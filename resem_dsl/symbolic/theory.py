"""A derivation's formulas, evaluated on a known population."""

import math
from typing import Any

import attrs
import numpy as np

from resem_dsl.arrays import Floats
from resem_dsl.display.result import Result, number
from resem_dsl.drawing.sampler import Sampler
from resem_dsl.laws.limit import LimitLaw, law_of
from resem_dsl.population.cluster_sizes import theory_caveats
from resem_dsl.population.potential_outcomes import Estimand
from resem_dsl.symbolic.evaluation import Evaluator
from resem_dsl.symbolic.population import Population
from resem_dsl.symbolic.solution import Solution, formulas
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

    _KEYS = (
        *("tau", "n", "V", *_SHARES, "variance", "sd", "excess", *_GAINS),
        *("beta", "beta_names", "gamma", "gamma_names", "notes"),
    )

    @property
    def sd(self) -> float:
        """The standard deviation of the estimate."""
        return math.sqrt(self.variance / self.n)

    def _title(self) -> str:
        return "Theory on this population"

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("tau", number(self.tau, 5)), ("V", number(self.V, 5))]
        rows += [(name, number(getattr(self, name))) for name in _SHARES if getattr(self, name)]
        rows += [("variance", number(self.variance, 5)), ("reduction", f"{self.reduction:.1%}")]
        return [*rows, ("sd of the estimate", number(self.sd))]


def theory_of(sampler: Sampler, estimand: Estimand) -> Theory:
    return evaluate(formulas(sampler.program), Population(sampler, estimand))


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
        if stage.adjustable:
            name = stage.role.coefficient
            basis, figures[f"{name}_names"] = population.basis(stage.adjustable)
            figures[name] = np.zeros(len(basis.to_columns))
            if not results[name].is_ZeroMatrix:
                figures[name] = basis.to_columns @ evaluator.value(results[name])[0, :, 0]

    n = float(population.size().round(9).item())
    notes = theory_caveats(program, population.units.cluster_sizes, program.smallest_arm(n))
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
        **figures,
    )


def law(solution: Solution, evaluator: Evaluator) -> LimitLaw:
    balanced = {
        term.moments.stage.role.letter: (
            max(0.0, evaluator.number(term.balanced)),
            evaluator.population.region(at),
        )
        for at, term in enumerate(solution.terms)
        if term.bounded != 0
    }
    return law_of(evaluator.number(solution.results["gaussian"]), balanced)
