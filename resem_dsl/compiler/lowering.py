"""From a design to its lowered form."""

from collections.abc import Collection

import attrs

from resem_dsl.compiler.checks import check_adjustment, check_effects, check_stages
from resem_dsl.compiler.contrasts import effects_of
from resem_dsl.compiler.program import Program, Stage
from resem_dsl.criteria.mahalanobis import NO_CRITERION
from resem_dsl.errors import DesignError, shown
from resem_dsl.language.design import Adjust, Design, Splitting
from resem_dsl.language.effects import Effects
from resem_dsl.mechanisms.sizes import Each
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
    stages = _stages([node for node in design.stages if isinstance(node, Splitting)])
    adjust = next((node for node in design.stages if isinstance(node, Adjust)), None)
    check_stages(stages)
    if adjust is not None:
        check_adjustment(stages, adjust)
    is_complex = _is_complex(stages)
    stages = [
        attrs.evolve(
            stage,
            criterion=NO_CRITERION if stage.mechanism._role.name in ignore else stage.criterion,
            is_weighed=is_complex and at > 0,
            is_subsampled=any(
                later.split.drops and later.mechanism.clusters != stage.mechanism.clusters
                for later in stages[at + 1 : at + 2]
            ),
        )
        for at, stage in enumerate(stages)
    ]
    node = next((node for node in design.stages if isinstance(node, Effects)), None)
    is_plural, node = node is not None or stages[-1].mechanism._arms is not None, node or Effects()
    adjusted = _adjusted(stages, adjust, bool(node.by), is_complex)
    effects, is_joint = effects_of(stages[-1], node), design.is_single_stage
    program = Program(design, adjusted, effects, is_joint, node.by, is_plural, False, is_complex)
    check_effects(program)
    return program.on_ratios() if is_complex else program


def _stages(nodes: list[Splitting]) -> list[Stage]:
    stages: list[Stage] = []
    for node in nodes:
        criterion = node.mechanism._own_criterion if node.criterion is None else node.criterion
        number = 1 + sum(stage.mechanism._role is node.mechanism._role for stage in stages)
        stages.append(Stage(node.mechanism, criterion, number=number, search=node.search))
    return stages


def _is_complex(stages: list[Stage]) -> bool:
    first, last = stages[0].mechanism, stages[-1].mechanism
    if stages[-1].number > 1 or len(stages) > 2 or first.clusters != last.clusters:
        return True
    if not first._is_even or first._is_given or isinstance(first._split.sizes[-1], Each):
        return True
    is_nested = set(first._groups) <= set(last._groups) and not last._merges_groups
    return first is not last and first._split.is_by_group and not is_nested


def _adjusted(
    stages: list[Stage], adjust: Adjust | None, has_subgroups: bool, is_complex: bool
) -> tuple[Stage, ...]:
    """Each stage adjusts for what `adjust` names for it, and for what it names for those before.

    By default, that is what the criteria up to that stage balance. The first sampling stage adjusts
    for them all, since only the whole population's means are known.
    """
    options, adjusted = adjust or Adjust(), []
    size: Terms = () if stages[-1].mechanism.clusters is None or is_complex else (ClusterSize(),)
    balanced: Terms = ()
    # Without a Survey the population is the sample, so what is known of it serves the assignment.
    earlier: Terms = options.population or ()
    for stage in stages:
        role, balanced = stage.role, union(balanced, stage.balanced)
        if stage.number > 1:
            adjusted.append(stage)
            continue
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
        own = {"adjustable": terms, "is_adjusted": is_adjusted, "coefficients": coefficients}
        adjusted.append(attrs.evolve(stage, slopes=slopes, **own))
    return tuple(adjusted)
