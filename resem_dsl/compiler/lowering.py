"""From a design to its lowered form."""

from collections.abc import Collection

from resem_dsl.compiler.checks import check_adjustment, check_effects, check_stages
from resem_dsl.compiler.contrasts import effects_of
from resem_dsl.compiler.program import Program, Stage
from resem_dsl.errors import DesignError, shown
from resem_dsl.language.design import Adjust, Design, Splitting
from resem_dsl.language.effects import Effects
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
    node = next((node for node in design.stages if isinstance(node, Effects)), None)
    is_plural, node = node is not None or stages[-1].mechanism._arms is not None, node or Effects()
    effects, adjusted = effects_of(stages[-1], node), _adjusted(stages, adjust, bool(node.by))
    program = Program(design, adjusted, effects, design.is_single_stage, node.by, is_plural)
    check_effects(program)
    return program


def _stage(node: Splitting) -> Stage:
    own = node.mechanism._own_criterion
    return Stage(node.mechanism, own if node.criterion is None else node.criterion)


def _adjusted(stages: list[Stage], adjust: Adjust | None, has_subgroups: bool) -> tuple[Stage, ...]:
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
        is_adjusted, slopes = adjust is not None and bool(terms), stage.slopes
        if options.slopes == "shared" and stage.split.drops:
            is_adjusted = False  # Arms with one slope have effects that no covariate explains.
        elif options.slopes == "shared":
            slopes = "shared"
        elif has_subgroups and not stage.split.drops:
            slopes = "separate"
        slopes = slopes if is_adjusted else "optimal"
        adjusted.append(
            Stage(stage.mechanism, stage.criterion, terms, is_adjusted, coefficients, slopes)
        )
    return tuple(adjusted)
