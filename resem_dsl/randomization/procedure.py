"""`randomization_test`: which null is tested, on which redraws."""

from typing import Any

import attrs
import numpy as np

from resem_dsl import arguments
from resem_dsl.compiler.lowering import lower
from resem_dsl.compiler.program import Effect, Program
from resem_dsl.display.by_effect import Key
from resem_dsl.errors import DesignError, ResemError, shown, warn
from resem_dsl.estimation.outcome import too_few_units
from resem_dsl.language.design import Design
from resem_dsl.mechanisms.arms import arm_index
from resem_dsl.population.frame import as_analysed
from resem_dsl.population.subgroups import Subgroups
from resem_dsl.randomization.all_comparisons import FamilyTest, Scores
from resem_dsl.randomization.one_comparison import RandomizationTest
from resem_dsl.randomization.redraws import Redraws
from resem_dsl.randomization.statistics import Null, Prepivoted, Statistic, statistic_of
from resem_dsl.runtime.streams import seed_or_new
from resem_dsl.studies.from_table import find_studies
from resem_dsl.studies.study import Studies, Study
from resem_dsl.terms.labels import joined


def randomization_test(
    design: Design | str,
    data: Any = None,
    *,
    outcome: Any = None,
    treatment: Any = None,
    pair: Any = None,
    effect: Any = 0,
    statistic: Any = "prepivoted",
    draws: int = 10_000,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    max_tries: int | None = None,
    N: Any = None,
    M: Any = None,
    missing: str = "error",
    incomplete_blocks: str = "error",
    treated_label: Any = None,
    sampled: Any = None,
    id: str | None = None,
) -> Any:
    """Test that each unit's effect is `effect`, by redrawing the design's own assignments.

    `effect` is a number, or a column or array of unit effects. The default statistic is exact
    under that null, and in large samples it is also valid when only the average effect is
    `effect`. `statistic` may also be "difference", or a function `f(outcome, treated)` of arrays,
    whose outcomes have the null's mean effect removed and whose large values are extreme.

    With more arms, a list of outcomes or subgroups, the null is that no arm differs on any outcome,
    and the result also has each comparison's p-value, adjusted over them all. `pair=("sms",
    "control")` tests the first arm against the second, and holds the other arms' members fixed.

    `data` may be the sampled rows alone. Only a stratified sample can then need `N` (and `M`).
    With `missing="drop"`, the null also says that the arm does not decide who has an outcome.

    >>> data = {"y": [9, 7, 8, 6, 1, 2, 4, 3], "t": [1, 1, 1, 1, 0, 0, 0, 0]}
    >>> test = randomization_test("Assign(CRE(4))", data, outcome="y", treatment="t")
    >>> test.exact, test.p_value == 2 / 70
    (True, True)
    """
    found = find_studies(
        redrawable(lower(design)),
        data,
        outcome,
        treatment,
        id=id,
        sampled=sampled,
        treated_label=treated_label,
        missing=missing,
        incomplete_blocks=incomplete_blocks,
        N=N,
        M=M,
        is_conditional=True,
    )
    return run_test(found, pair, effect, statistic, draws, seed, workers, executor, max_tries)


def redrawable(program: Program) -> Program:
    if not program.has_arms:
        raise DesignError(
            "A randomization test redraws the assignment, and this design has no Assign. "
            "Use analyze for a survey."
        )
    return program


def run_test(
    found: Studies,
    pair: Any,
    effect: Any,
    statistic: Any,
    draws: int,
    seed: int | None,
    workers: int | None,
    executor: Any,
    max_tries: int | None,
) -> RandomizationTest | FamilyTest:
    draws = arguments.whole("draws", draws, most=10**8)
    if found.whole.program.is_complex:  # Given the sample, only its weights matter.
        by_outcome = {name: study.experiment for name, study in found.by_outcome.items()}
        found = attrs.evolve(found, whole=found.whole.experiment, by_outcome=by_outcome)
    max_tries, whole = arguments.tries_limit(max_tries), found.whole
    arms = _pair_of(whole.program, pair)
    program = as_analysed(whole.program, whole.units, "corrected")
    program = attrs.evolve(program, effects=_comparisons(program, arms))
    subgroups = Subgroups.of(program, whole.units)
    subgroups.targets(program, len(found.by_outcome))  # Which refuses too many.
    is_single = arms is not None and len(found.by_outcome) == 1 and not program.by
    constant, effects = _null_effects(whole, effect)
    if not is_single and (constant != 0 or callable(statistic)):
        raise ResemError(
            "effect=, or a function as the statistic, is for one outcome in one pair of arms. Name "
            "the arms with pair=, and leave out other outcomes and subgroups."
        )
    keys, statistics = [], []
    for name, study in found.by_outcome.items():
        study = attrs.evolve(study, program=program)
        for at, group in enumerate(subgroups.labels):
            null = Null.of(
                study, arms or (1, 0), effects, group, subgroups.members(at, study.is_seen)
            )
            statistics.append(_checked(statistic_of(statistic, null), null))
            keys += [Key(name, group, each.name) for each in program.effects]

    redraws = Redraws.of(whole, arms, draws, seed_or_new(seed), max_tries, workers, executor)
    summaries, repeats = redraws.map(statistics[0].summary if is_single else Scores(statistics))
    notes = (*_too_few(redraws, repeats), *whole.remarks, *_attrition_notes(found))
    if arms and len(program.arms) > 2 and program.stages[-1].criterion._is_ranked:
        notes += (
            "Under best_of, a pair's redraws must beat a second best draw, which the seed picks. "
            "The test keeps its level, but its p-value varies with the seed by more than its Monte "
            "Carlo error. Fix the seed beforehand.",
        )
    name = statistic if isinstance(statistic, str) else getattr(statistic, "__name__", "custom")
    if not is_single:
        return FamilyTest.of(keys, summaries, name, notes, redraws)
    compared = program.effects[0].name if pair is not None else None
    return RandomizationTest(
        constant, name, notes, null, statistics[0], redraws, summaries, compared
    )


def _pair_of(program: Program, pair: Any) -> tuple[int, int] | None:
    if pair is None:
        return (1, 0) if len(program.arms) == 2 else None
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise ResemError(f'pair= takes two arms, as in pair=("sms", "control"), not {shown(pair)}.')
    first, second = (arm_index(program.arms, arm, "pair") for arm in pair)
    if first == second:
        raise ResemError("pair= names the same arm twice. Name two different arms.")
    return first, second


def _comparisons(program: Program, pair: tuple[int, int] | None) -> tuple[Effect, ...]:
    """The design's effects that the null makes zero, or else each arm against the first."""
    arms, unit = program.arms, np.eye(len(program.arms))

    def versus(first: int, second: int) -> Effect:
        return Effect(
            f"{arms[first]} - {arms[second]}", tuple((unit[first] - unit[second]).tolist())
        )

    if pair is not None:
        return (versus(*pair),)
    contrasts = tuple(effect for effect in program.effects if not effect.total)
    return contrasts or tuple(versus(at, 0) for at in range(1, len(arms)))


def _null_effects(study: Study, effect: Any) -> tuple[float | None, Any]:
    """The constant effect, if it is one, and each row's."""
    if isinstance(effect, str) or np.ndim(effect):
        cure = "Give each sampled unit's effect under the null."
        return None, study.units.numbers("effect", effect, cure)
    constant = arguments.finite("effect", effect)
    return constant, np.full(len(study.units.table), constant)


def _checked(statistic: Statistic, null: Null) -> Statistic:
    study = null.study
    if isinstance(statistic, Prepivoted) and np.isnan(statistic.summary(study.arms[None])).any():
        raise too_few_units(study, statistic.model, null.group, "pass statistic='difference'")
    return statistic


def _too_few(redraws: Redraws, repeats: int) -> list[str]:
    least = redraws.p_value(repeats)
    if least <= 0.05:
        return []
    cures = ["more units", *["more draws="] * (not redraws.is_exact)]
    cures += ["a looser threshold"] * redraws.search.stage.is_constrained
    note = (
        f"So few assignments are {'acceptable' if redraws.is_exact or repeats else 'redrawn'} that "
        f"the p-value cannot fall below {least:.3g}, and the test cannot reject at the 5% "
        f"level. {joined(cures, 'or').capitalize()} would give it power."
    )
    warn(note)
    return [note]


def _attrition_notes(found: Studies) -> list[str]:
    return [
        f"{sum(study.dropped.values()):,} units have no {shown(name)} and count in no mean. The "
        "test is exact only if the arm does not decide who has an outcome."
        for name, study in found.by_outcome.items()
        if study.dropped
    ]
