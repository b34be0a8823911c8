"""`analyze`: an estimate, a standard error, an interval and a p-value."""

from typing import Any

import numpy as np

from resem_dsl import arguments
from resem_dsl.compiler.lowering import lower
from resem_dsl.errors import DataError, warn
from resem_dsl.estimation.batch import Batch
from resem_dsl.estimation.covariate_model import Model
from resem_dsl.estimation.estimate import Estimate
from resem_dsl.estimation.intervals import METHODS, ErrorLaw, fits_of
from resem_dsl.language.design import Design
from resem_dsl.population.cluster_sizes import cluster_warnings
from resem_dsl.studies.from_table import find_study
from resem_dsl.studies.study import Study
from resem_dsl.terms.roles import ROLES


def analyze(
    design: Design | str,
    data: Any = None,
    *,
    outcome: Any = None,
    treatment: Any = None,
    N: Any = None,
    M: Any = None,
    means: Any = None,
    level: float = 0.95,
    method: str = "corrected",
    conservative: bool | str = False,
    missing: str = "error",
    treated_label: Any = None,
    sampled: Any = None,
    id: str | None = None,
    y: Any = None,
) -> Estimate:
    """Analyse a study that followed `design`.

    `data` is the whole population, with gaps for the units not sampled. Or it is the sampled rows,
    with the population's size `N` (by stratum, if stratified), its number of clusters `M`, and the
    `means` of the covariates that `Adjust` has for the population.

    `method` is "corrected", or "paper" for section 5.2 of the paper to the letter. `conservative`
    is "sampling", "assignment" or True for both, and takes no credit for that stage's criterion, so
    its covariates are not needed. `missing="drop"` analyses the complete cases. `treated_label`
    says which value of `treatment` means treated, and `sampled` marks the sample where gaps do not.
    `id` names rows in messages. `y` is another name for `outcome`.

    >>> from resem_dsl import example_data
    >>> result = analyze("Assign(CRE(185))", example_data("nsw"), outcome="re78", treatment="treat")
    >>> print(f"{result.estimate:.2f} ({result.std_error:.2f})")
    1794.34 (671.00)
    """
    if y is not None and outcome is not None:
        raise DataError("y= is another name for outcome=. Give only one of them.")
    ignored = ignored_roles(conservative)
    study = find_study(
        lower(design, ignored),
        data,
        y if outcome is None else outcome,
        treatment,
        id=id,
        sampled=sampled,
        treated_label=treated_label,
        missing=missing,
        N=N,
        M=M,
        means=means,
    )
    return estimate_of(study, level, method, ignored)


def ignored_roles(conservative: bool | str) -> tuple[str, ...]:
    if not isinstance(conservative, bool):
        arguments.one_of("conservative", conservative, ("sampling", "assignment", "both"))
    if conservative in (True, "both"):
        return ("sampling", "assignment")
    return (str(conservative),) if conservative else ()


def estimate_of(study: Study, level: float, method: str, ignored: tuple[str, ...]) -> Estimate:
    level = arguments.probability("level", level)
    arguments.one_of("method", method, METHODS)
    program, n = study.program, len(study.units)
    model = Model.of(program, study.units)
    (fit,) = fits_of(model, Batch.of(study, model.z, study.outcome), study.regions, method)
    if fit.is_saturated[0]:
        raise too_many_covariates(
            study, model, "pass conservative=True to leave out the criteria's"
        )
    law, value = ErrorLaw.of(fit, study.regions), float(fit.estimate[0, 0])
    half, V = float(law.half_width(level)[0]), float((law.gaussian + sum(law.balanced))[0])

    by_stage: dict[str, Any] = {}
    for role in ROLES:
        by_stage |= {f"R2_{role.letter}": 0.0, f"M_{role.letter}": None}
        by_stage |= {role.coefficient: np.zeros(0), f"{role.coefficient}_names": ()}
    for at, stage in enumerate(model.stages):
        role, coefficients = stage.stage.role, fit.coefficients[at]
        by_stage[f"R2_{role.letter}"] = float(law.balanced[at][0]) / V if V else 0.0
        by_stage[f"M_{role.letter}"] = study.distances.get(at)
        if coefficients is not None:
            by_stage[role.coefficient] = coefficients[0]
            by_stage[f"{role.coefficient}_names"] = stage.adjusted.names
    return Estimate(
        estimate=value,
        std_error=float(law.std_error[0]),
        conf_int=(value - half, value + half),
        p_value=law.p_value(value),
        level=level,
        method=method,
        df=float(fit.df[0]),
        n=n,
        n1=int(np.count_nonzero(study.arms)) if program.has_arms else None,
        V=n * V,
        dropped=dict(study.dropped),
        notes=_notes(study, ignored),
        **by_stage,
    )


def too_many_covariates(study: Study, model: Model, other_cure: str) -> DataError:
    n, n1, word = len(study.units), int(study.arms.sum()), study.program.unit_word
    sizes = f"arms of {n1:,} and {n - n1:,} {word}" if study.program.has_arms else f"{n:,} {word}"
    if not len(model.z):
        return DataError(f"A variance cannot be estimated from {sizes}. An arm needs two or more.")
    return DataError(
        f"There are more covariates than an arm can fit: {len(model.z)} covariate columns, with "
        f"{sizes}, leave no residuals to estimate a variance from. An arm needs more units "
        "than columns and blocks together, and pairs need twice the columns and two more. Adjust "
        f"for fewer covariates, or {other_cure}."
    )


def _notes(study: Study, ignored: tuple[str, ...]) -> tuple[str, ...]:
    """What the reader of the result must know. What casts doubt on it is also a warning."""
    program, doubts, notes = study.program, [], []
    if not program.has_limit_law:
        doubts.append(
            "The greedy design has no limit law, so this is the conservative interval of complete "
            "randomization. randomization_test takes the design into account."
        )
    if program.clusters is not None:
        smaller = max(program.smallest_arm(len(study.units)), 1)
        known = study.frame.cluster_sizes
        doubts += cluster_warnings(program, known or study.units.cluster_sizes, smaller)
    for doubt in doubts:
        warn(doubt)
    for role in (stage.role.name for stage in program.stages if stage.role.name in ignored):
        notes.append(f"Conservative: the interval takes no credit for balance at {role}.")
    return (*doubts, *notes, *study.notes)
