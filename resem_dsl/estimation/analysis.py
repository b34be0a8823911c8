"""`analyze`: an estimate, a standard error, an interval and a p-value."""

from typing import Any

from resem_dsl import arguments
from resem_dsl.compiler.lowering import lower
from resem_dsl.errors import DataError
from resem_dsl.estimation.family import estimates_of
from resem_dsl.language.design import Design
from resem_dsl.studies.from_table import find_studies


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
    incomplete_blocks: str = "error",
    treated_label: Any = None,
    sampled: Any = None,
    id: str | None = None,
    y: Any = None,
    in_sample: bool = False,
) -> Any:
    """Analyse a study that followed `design`.

    The result is an `Estimate`. With named arms, `Effects`, or a list of outcomes, it is
    `Estimates`. For a factorial, `treatment` is the factors' columns, by default of their names.

    `data` is the whole population, with gaps for the units not sampled. Or it is the sampled rows,
    with the population's size `N` (by stratum, if stratified), its number of clusters `M`, and the
    `means` of the covariates that `Adjust` has for the population. For a sample in stages, `N` is a
    list of what each stage drew from, and a column may give a count.

    `method` is "corrected", or "paper" for section 5.2 of the paper to the letter. `conservative`
    is "sampling", "assignment" or True for both, and takes no credit for that stage's criterion, so
    its covariates are not needed. `missing="drop"` analyses the complete cases, in the blocks that
    still have every arm. `incomplete_blocks="drop"` leaves out those that never had.
    `treated_label` says which value of `treatment` means treated, and `sampled` marks the sample
    where gaps do not. `id` names rows in messages. `y` is another name for `outcome`.
    `in_sample=True` adds the effect in the sample itself, without weights.

    >>> from resem_dsl import example_data
    >>> result = analyze("Assign(CRE(185))", example_data("nsw"), outcome="re78", treatment="treat")
    >>> print(f"{result.estimate:.2f} ({result.std_error:.2f})")
    1794.34 (671.00)
    """
    if y is not None and outcome is not None:
        raise DataError("y= is another name for outcome=. Give only one of them.")
    ignored = ignored_roles(conservative)
    found = find_studies(
        lower(design, ignored),
        data,
        y if outcome is None else outcome,
        treatment,
        id=id,
        sampled=sampled,
        treated_label=treated_label,
        missing=missing,
        incomplete_blocks=incomplete_blocks,
        N=N,
        M=M,
        means=means,
    )
    return estimates_of(found, level, method, ignored, in_sample)


def ignored_roles(conservative: bool | str) -> tuple[str, ...]:
    if not isinstance(conservative, bool):
        arguments.one_of("conservative", conservative, ("sampling", "assignment", "both"))
    if conservative in (True, "both"):
        return ("sampling", "assignment")
    return (str(conservative),) if conservative else ()
