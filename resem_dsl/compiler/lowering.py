"""From a design to its lowered form."""

from collections.abc import Collection

import attrs

from resem_dsl.compiler.checks import check_adjustment, check_stages
from resem_dsl.compiler.program import Effect, Program, Stage
from resem_dsl.errors import DesignError, shown
from resem_dsl.language.design import Adjust, Design, Splitting
from resem_dsl.terms.covariates import ClusterSize, Terms, union


def lower(design: Design | str, ignore: Collection[str] = ()) -> Program:
    """Check and lower `design`, as if the stages named in `ignore` had no criterion."""
    if isinstance(design, str):
        from resem_dsl.language.parser import parse

        design = parse(design)
    if not isinstance(design, Design):
        raise DesignError(
            f"Expected a design, such as Survey(SRS(400)) >> Assign(CRE(200)), not {shown(design)}."
        )
    stages = [_stage(node) for node in design.stages if isinstance(node, Splitting)]
    adjust = next((node for node in design.stages if isinstance(node, Adjust)), None)
    check_stages(stages)
    if adjust is not None:
        check_adjustment(stages, adjust)
    stages = [Stage(stage.mechanism) if stage.role.name in ignore else stage for stage in stages]
    effects = _effects(stages[-1].split.kept)
    return Program(design, _adjusted(stages, adjust), effects, design.is_single_stage)


def _stage(node: Splitting) -> Stage:
    own = node.mechanism._own_criterion
    return Stage(node.mechanism, own if node.criterion is None else node.criterion)


def _effects(arms: tuple[str, ...]) -> tuple[Effect, ...]:
    return (Effect("mean", (1.0,)) if len(arms) == 1 else Effect(arms[1], (-1.0, 1.0)),)


def _adjusted(stages: list[Stage], adjust: Adjust | None) -> tuple[Stage, ...]:
    """Each stage adjusts for what `adjust` names for it, and for what it names for those before.

    By default, that is what the criteria up to that stage balance.
    """
    options, adjusted = adjust or Adjust(), []
    size: Terms = () if stages[-1].mechanism.clusters is None else (ClusterSize(),)
    balanced: Terms = ()
    # Without a Survey the population is the sample, so what is known of it serves the assignment.
    earlier: Terms = options.population or ()
    for stage in stages:
        role, balanced = stage.role, union(balanced, stage.balanced)
        named, coefficients = getattr(options, role.option), getattr(options, role.coefficient)
        earlier = union(balanced if named is None else named, earlier)
        terms = union(earlier, size)
        if coefficients not in (None, (), (0.0,)) and not terms:
            raise DesignError(
                f"{role.coefficient}= has no covariates to multiply. Name them with {role.option}=."
            )
        is_adjusted = adjust is not None and bool(terms)
        adjusted.append(
            attrs.evolve(
                stage, adjustable=terms, is_adjusted=is_adjusted, coefficients=coefficients
            )
        )
    return tuple(adjusted)
