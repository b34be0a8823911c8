"""From a design to its lowered form."""

from collections.abc import Collection
from typing import Any

import attrs

from resem_dsl.compiler.checks import check
from resem_dsl.compiler.program import Program, Stage
from resem_dsl.errors import DesignError, shown
from resem_dsl.language.covariates import ClusterSize, Terms, union
from resem_dsl.language.design import Adjust, Assign, Design, Survey
from resem_dsl.language.mechanisms import GreedyPairSwitch


def lower(design: Design | str, ignore: Collection[str] = ()) -> Program:
    """Check and lower `design`, as if the stages named in `ignore` had no criterion."""
    if isinstance(design, str):
        from resem_dsl.language.parser import parse

        design = parse(design)
    if not isinstance(design, Design):
        raise DesignError(
            f"Expected a design, such as Survey(SRS(400)) >> Assign(CRE(200)), not {shown(design)}."
        )
    parts: dict[type, Any] = {type(stage): stage for stage in design.stages}
    survey, assign, adjust = parts.get(Survey), parts.get(Assign), parts.get(Adjust)
    check(survey, assign, adjust)

    sampling = assignment = clusters = None
    if survey is not None:
        clusters = survey.mechanism.clusters
        sampling = Stage("sampling", survey.mechanism.n, survey.mechanism.strata)
        sampling = _constrained(sampling, survey, ignore)
    if assign is not None:
        mechanism = assign.mechanism
        if isinstance(mechanism, GreedyPairSwitch):
            balanced = () if "assignment" in ignore else mechanism.covariates
            assignment = Stage("assignment", mechanism.n1, balanced=balanced, is_greedy=True)
        else:
            clusters = mechanism.clusters
            assignment = Stage("assignment", mechanism.n1, mechanism.blocks)
            assignment = _constrained(assignment, assign, ignore)

    W = sampling.balanced if sampling else ()
    X = assignment.balanced if assignment else ()
    options = adjust or Adjust()
    E = W if options.population is None else options.population
    C = union(W, X) if options.sample is None else options.sample
    size: Terms = () if clusters is None else (ClusterSize(),)
    return Program(
        design,
        sampling and _adjusted(sampling, union(E, size), adjust, options.gamma),
        assignment and _adjusted(assignment, union(C, E, size), adjust, options.beta),
        clusters,
        design.is_single_stage,
    )


def _constrained(stage: Stage, written: Survey | Assign, ignore: Collection[str]) -> Stage:
    criterion = written.criterion
    if criterion is None or stage.role in ignore:
        return stage
    return attrs.evolve(stage, balanced=criterion.covariates, threshold=criterion.threshold)


def _adjusted(stage: Stage, terms: Terms, adjust: Adjust | None, coefficients: Any) -> Stage:
    if coefficients not in (None, (), (0.0,)) and not terms:
        name = stage.letters.coefficient
        option = "population" if stage.role == "sampling" else "sample"
        raise DesignError(f"{name}= has no covariates to multiply. Name them with {option}=.")
    is_adjusted = adjust is not None and bool(terms)
    return attrs.evolve(stage, adjustable=terms, is_adjusted=is_adjusted, coefficients=coefficients)
