"""The test that no arm differs on any outcome, with p-values adjusted over its comparisons."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NoReturn, Self

import attrs
import numpy as np

from resem_dsl.arrays import Floats, Ints
from resem_dsl.display.by_effect import ByEffect, Key
from resem_dsl.display.result import Result, number
from resem_dsl.errors import ResemError
from resem_dsl.randomization.redraws import Redrawn, Redraws
from resem_dsl.randomization.statistics import Statistic, at_least


@attrs.frozen(eq=False)
class Scores:
    """Every comparison's score, by assignment."""

    statistics: Sequence[Statistic]

    def __call__(self, arms: Ints) -> Floats:
        return np.hstack([statistic.scores(arms) for statistic in self.statistics])  # type: ignore[union-attr]


@attrs.frozen(repr=False)
class Comparison(Result):
    """One effect's `observed` score, its own p-value, and that p-value adjusted over the family."""

    observed: float
    p_value: float
    adjusted_p_value: float

    _KEYS = ("observed", "p_value", "adjusted_p_value")

    def _title(self) -> str:
        return "One comparison of a randomization test"

    def _rows(self) -> list[tuple[str, str]]:
        return [(name.replace("_", " "), number(getattr(self, name))) for name in self._KEYS]


@attrs.frozen(eq=False, repr=False)
class FamilyTest(Redrawn, ByEffect[Comparison]):
    """Its statistic is the largest score of any comparison. `observed` is that of the study.

    A comparison's adjusted p-value is the share of redraws whose largest score reaches its own,
    which is the single-step method of Westfall and Young.
    """

    statistic: str
    _notes: tuple[str, ...]
    _redraws: Redraws
    _scores: Floats  # The observed assignment's, then the redraws'.

    _KEYS = ("p_value", "exact", "mc_error", "draws", "seed", "statistic", "observed", "notes")

    @classmethod
    def of(
        cls,
        keys: Sequence[Key],
        scores: Floats,
        name: str,
        notes: tuple[str, ...],
        redraws: Redraws,
    ) -> Self:
        largest = scores[1:].max(1)
        items = tuple(
            Comparison(
                float(own[0]), *(redraws.p_value(at_least(x, own[0])) for x in (own[1:], largest))
            )
            for own in scores.T
        )
        return cls(items, tuple(keys), name, notes, redraws, scores)

    @cached_property
    def p_value(self) -> float:
        """That of the null that no arm differs: the least of the adjusted p-values."""
        return min(comparison.adjusted_p_value for comparison in self)

    @property
    def observed(self) -> float:
        return float(self._scores[0].max())

    @property
    def distribution(self) -> Floats:
        return self._scores[1:].max(1)

    @property
    def notes(self) -> tuple[str, ...]:
        return self._notes

    def conf_int(self, level: float = 0.95) -> NoReturn:
        raise ResemError(
            "An interval is for one outcome in one pair of arms. Test those, with pair=."
        )

    def _on_plot_scale(self) -> tuple[float, Floats]:
        return self.observed, self.distribution

    def _take(self, places: list[int]) -> Self:
        keys = [self._keys[at] for at in places]
        return self.of(keys, self._scores[:, places], self.statistic, self._notes, self._redraws)

    def _title(self) -> str:
        how, redraws = self._redraws.in_words(self.p_value)
        is_pair = self._redraws.search.layout.pair is not None
        null = f"of {self._keys[0].effect}" if is_pair else "that no arm differs"
        return (
            f"Randomization test {null}: p-value {number(self.p_value)} ({how})\n"
            f"  statistic: {self.statistic}; assignments: {redraws}"
        )

    def _rows(self) -> list[Any]:
        rows = [[number(getattr(x, name)) for name in x._KEYS] for x in self]
        return self._table(("score", "p", "adjusted p"), rows)
