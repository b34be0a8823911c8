"""Randomization tests, conditional on the sample."""

import math
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from resem_dsl import arguments
from resem_dsl.arrays import Floats
from resem_dsl.compiler.lowering import lower
from resem_dsl.compiler.program import Program
from resem_dsl.display.result import Result, number
from resem_dsl.errors import DesignError, warn
from resem_dsl.estimation.analysis import too_many_covariates
from resem_dsl.language.design import Design
from resem_dsl.randomization.inversion import outermost
from resem_dsl.randomization.redraws import Redraws
from resem_dsl.randomization.statistics import (
    TIE,
    Custom,
    Difference,
    Null,
    Prepivoted,
    statistic_of,
)
from resem_dsl.runtime.streams import seed_or_new
from resem_dsl.studies.from_table import find_study
from resem_dsl.studies.study import Study


@attrs.frozen(eq=False, repr=False)
class RandomizationTest(Result):
    """A two-sided test that each unit's effect is `effect` (None if it was a vector).

    If it is `exact`, `draws` is the number of acceptable assignments. `observed` is the statistic,
    and `distribution` holds its value under each redraw.
    """

    effect: float | None
    statistic: str
    notes: tuple[str, ...]
    _null: Null
    _scorer: Difference | Prepivoted | Custom
    _redraws: Redraws
    _summaries: Floats  # The observed assignment's, then the redraws'.

    _KEYS = (
        "p_value",
        "exact",
        "mc_error",
        "draws",
        "seed",
        "effect",
        "statistic",
        "observed",
        "notes",
    )

    @cached_property
    def p_value(self) -> float:
        return self._p_value(0.0)

    @property
    def exact(self) -> bool:
        return self._redraws.listed is not None

    @property
    def mc_error(self) -> float:
        """The Monte Carlo standard error of the p-value."""
        return 0.0 if self.exact else math.sqrt(self.p_value * (1 - self.p_value) / self.draws)

    @property
    def draws(self) -> int:
        return self._redraws.size

    @property
    def seed(self) -> int:
        return self._redraws.seed

    @property
    def observed(self) -> float:
        return float(self._scorer.value(self._summaries[:1])[0])

    @property
    def distribution(self) -> Floats:
        return self._scorer.value(self._summaries[1:])

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """The range of constant effects that this test, on the same redraws, does not reject."""
        alpha = 1 - arguments.probability("level", level)
        if self.effect is None:
            raise DesignError("conf_int ranges over constant effects. Test with a single effect=.")
        statistic = self._scorer
        if isinstance(statistic, Custom):
            statistic = statistic_of("difference", self._null)
            summaries = statistic.summary(self._redraws.observed[None])
        else:
            summaries = self._summaries
        centre = summaries[0, 0] / (summaries[0, 1] or 1)
        spread = np.nanstd(summaries[:, :2] @ [1, -centre])
        step = spread or self._null.base[self._null.study.units.rows].std() / 10 or 1.0

        def is_kept(shift: float) -> bool:
            return self._p_value(shift) > alpha + 1e-12

        low, high = (float(self.effect + outermost(is_kept, centre, x)) for x in (-step, step))
        if math.isinf(low) or math.isinf(high):
            warn(
                f"The {100 * level:g}% confidence set is unbounded: even an enormous effect is not "
                "rejected, because there are too few assignments to compare with. Lower the level, "
                "raise draws=, or use the interval of analyze."
            )
        return low, high

    def _on_plot_scale(self) -> tuple[float, Floats]:
        """The prepivoted statistic is uniform and piles up at 1, so a plot shows its z score."""
        if not isinstance(self._scorer, Prepivoted):
            return self.observed, self.distribution
        scores = self._scorer.score(self._summaries, 0.0)
        return float(scores[0]), scores[1:]

    def _p_value(self, shift: float) -> float:
        summaries = self._summaries
        if isinstance(self._scorer, Custom) and shift:
            summaries = _summaries(attrs.evolve(self._scorer, shift=shift), self._redraws)[0]
        scores = self._scorer.score(summaries, shift)
        hits = int((scores[1:] >= scores[0] - TIE * max(1, abs(scores[0]))).sum())
        # A list of all assignments holds the observed one, unless that broke the design.
        return max(hits, 1) / self.draws if self.exact else (1 + hits) / (1 + self.draws)

    def _title(self) -> str:
        effect = "the given unit effects" if self.effect is None else f"effect {self.effect:g}"
        return f"Randomization test of {effect}"

    def _rows(self) -> list[tuple[str, str]]:
        how = "exact" if self.exact else f"Monte Carlo error {number(self.mc_error, 2)}"
        redraws = f"all {self.draws:,}" if self.exact else f"{self.draws:,}, with seed {self.seed}"
        return [
            ("p-value", f"{number(self.p_value)} ({how})"),
            ("statistic", self.statistic),
            ("assignments", redraws),
        ]


def randomization_test(
    design: Design | str,
    data: Any = None,
    *,
    outcome: Any = None,
    treatment: Any = None,
    effect: Any = 0,
    statistic: Any = "prepivoted",
    draws: int = 10_000,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    max_tries: int | None = None,
    N: Any = None,
    M: Any = None,
    treated_label: Any = None,
    sampled: Any = None,
    id: str | None = None,
) -> RandomizationTest:
    """Test that each unit's effect is `effect`, by redrawing the design's own assignments.

    `effect` is a number, or a column or array of unit effects. The default statistic is exact
    under that null, and in large samples it is also valid when only the average effect is
    `effect`. `statistic` may also be "difference", or a function `f(outcome, treated)` of arrays,
    whose outcomes have the null's mean effect removed and whose large values are extreme.

    `data` may be the sampled rows alone. Only a stratified sample can then need `N` (and `M`).

    >>> data = {"y": [9, 7, 8, 6, 1, 2, 4, 3], "t": [1, 1, 1, 1, 0, 0, 0, 0]}
    >>> test = randomization_test("Assign(CRE(4))", data, outcome="y", treatment="t")
    >>> test.exact, test.p_value == 2 / 70
    (True, True)
    """
    study = find_study(
        testable(lower(design)),
        data,
        outcome,
        treatment,
        id=id,
        sampled=sampled,
        treated_label=treated_label,
        missing="error",
        N=N,
        M=M,
        is_conditional=True,
    )
    return run_test(study, effect, statistic, draws, seed, workers, executor, max_tries)


def testable(program: Program) -> Program:
    if not program.has_arms:
        raise DesignError(
            "A randomization test redraws the assignment, and this design has no Assign. "
            "Use analyze for a survey."
        )
    return program


def run_test(
    study: Study,
    effect: Any,
    statistic: Any,
    draws: int,
    seed: int | None,
    workers: int | None,
    executor: Any,
    max_tries: int | None,
) -> RandomizationTest:
    draws = arguments.whole("draws", draws, most=10**8)
    max_tries = arguments.tries_limit(max_tries)
    table, constant = study.units.table, None
    if isinstance(effect, str) or np.ndim(effect):
        study.units.outcome("effect", effect, "Give each sampled unit's effect under the null.")
        effects = table.column("effect", effect).numbers()
    else:
        constant = arguments.finite("effect", effect)
        effects = np.full(len(table), constant)
    null = Null.of(study, effects)
    chosen = statistic_of(statistic, null)
    if isinstance(chosen, Prepivoted) and np.isnan(chosen.summary(study.arms[None])).any():
        raise too_many_covariates(study, chosen.model, "pass statistic='difference'")
    redraws = Redraws.of(study, draws, seed_or_new(seed), max_tries, workers, executor)
    summaries, repeats = _summaries(chosen, redraws)

    notes = []
    is_listed = redraws.listed is not None
    least = max(repeats, 1) / redraws.size if is_listed else (1 + repeats) / (1 + redraws.size)
    if least > 0.05:
        notes.append(
            f"So few assignments are {'acceptable' if is_listed or repeats else 'redrawn'} that "
            f"the p-value cannot fall below {least:.3g}, and the test cannot reject at the 5% "
            "level. A looser threshold, more units or more draws= would give it power."
        )
        warn(notes[0])
    name = statistic if isinstance(statistic, str) else getattr(statistic, "__name__", "custom")
    return RandomizationTest(constant, name, tuple(notes), null, chosen, redraws, summaries)


def _summaries(statistic: Difference | Prepivoted | Custom, redraws: Redraws) -> tuple[Floats, int]:
    others, repeats = redraws.map(statistic.summary)
    return np.concatenate([statistic.summary(redraws.observed[None]), others]), repeats
