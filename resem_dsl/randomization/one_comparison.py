"""The randomization test of one outcome in one pair of arms, conditional on the sample."""

import math
from functools import cached_property

import attrs
import numpy as np

from resem_dsl import arguments
from resem_dsl.arrays import Floats
from resem_dsl.display.result import Result, number
from resem_dsl.errors import DesignError, warn
from resem_dsl.randomization.inversion import outermost
from resem_dsl.randomization.redraws import Redrawn, Redraws
from resem_dsl.randomization.statistics import (
    Custom,
    Null,
    Prepivoted,
    Statistic,
    at_least,
    statistic_of,
)


@attrs.frozen(eq=False, repr=False)
class RandomizationTest(Redrawn, Result):
    """A two-sided test that each unit's effect is `effect` (None if it was a vector).

    If it is `exact`, `draws` is the number of acceptable assignments. `observed` is the statistic,
    and `distribution` holds its value under each redraw.
    """

    effect: float | None
    statistic: str
    notes: tuple[str, ...]
    _null: Null
    _scorer: Statistic
    _redraws: Redraws
    _summaries: Floats  # The observed assignment's, then the redraws'.
    _pair: str | None = None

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
        step = spread or np.nanstd(self._null.base[self._null.study.units.rows]) / 10 or 1.0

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
            summaries = self._redraws.map(attrs.evolve(self._scorer, shift=shift).summary)[0]
        scores = self._scorer.score(summaries, shift)
        return self._redraws.p_value(at_least(scores[1:], scores[0]))

    def _title(self) -> str:
        effect = "the given unit effects" if self.effect is None else f"effect {self.effect:g}"
        return f"Randomization test of {effect}" + (f" for {self._pair}" if self._pair else "")

    def _rows(self) -> list[tuple[str, str]]:
        how, redraws = self._redraws.in_words(self.p_value)
        return [
            ("p-value", f"{number(self.p_value)} ({how})"),
            ("statistic", self.statistic),
            ("assignments", redraws),
        ]
