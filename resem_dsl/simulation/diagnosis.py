"""The result of a simulation."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np

from resem_dsl.arrays import Floats
from resem_dsl.display.by_effect import ByEffect
from resem_dsl.display.result import Result, number
from resem_dsl.drawing.sampler import Sampler
from resem_dsl.population.potential_outcomes import Estimand

if TYPE_CHECKING:
    from resem_dsl.symbolic.theory import Theory

FIGURES = ("bias", "sd", "rmse", "coverage", "mean_length", "power")


@attrs.frozen(eq=False, repr=False)
class Diagnosis(Result):
    """How a design's estimate and interval behaved over the repetitions that had a draw.

    `mc_errors` and `predicted` map each figure's name to its Monte Carlo standard error and to
    what theory predicts. `acceptance` maps each stage to its observed and its nominal rate.
    """

    estimates: Floats
    std_errors: Floats
    lengths: Floats
    reps: int
    seed: int
    method: str
    level: float
    acceptance: Mapping[str, tuple[float, float]]
    _sampler: Sampler
    _estimand: Estimand
    _limits: Floats

    _KEYS = (
        *("tau", *FIGURES, "reps", "failed", "seed", "method", "level"),
        *("mc_errors", "predicted", "acceptance", "notes"),
    )

    @property
    def tau(self) -> float:
        return self._estimand.value

    @property
    def failed(self) -> int:
        """The number of repetitions with no acceptable draw."""
        return self.reps - len(self.estimates)

    @property
    def bias(self) -> float:
        return float(self.estimates.mean()) - self.tau

    @property
    def sd(self) -> float:
        return _sd(self.estimates)

    @property
    def rmse(self) -> float:
        return math.sqrt(self._squared_errors.mean())

    @property
    def coverage(self) -> float:
        return float(self._covers(self.tau).mean())

    @property
    def mean_length(self) -> float:
        return float(self.lengths.mean())

    @property
    def power(self) -> float:
        """The share of intervals that leave out zero."""
        return 1 - float(self._covers(0.0).mean())

    @property
    def mc_errors(self) -> dict[str, float]:
        def of_mean(values: Any) -> float:
            return _sd(values) / math.sqrt(len(values))

        return {
            "bias": of_mean(self.estimates),
            "sd": of_mean((self.estimates - self.estimates.mean()) ** 2) / (2 * self.sd or 1),
            "rmse": of_mean(self._squared_errors) / (2 * self.rmse or 1),
            "coverage": of_mean(self._covers(self.tau)),
            "mean_length": of_mean(self.lengths),
            "power": of_mean(self._covers(0.0)),
        }

    @cached_property
    def theory(self) -> "Theory":
        from resem_dsl.symbolic.theory import theory_of

        return theory_of(self._sampler, self._estimand)

    @cached_property
    def predicted(self) -> dict[str, float]:
        theory = self.theory
        if theory.distribution is None:
            return dict.fromkeys(FIGURES, math.nan)
        interval = theory._interval
        if self._is_given:  # The sample stays, so its variance is only in the intervals.
            held = theory.by_stage["sampling"]
            interval = attrs.evolve(
                interval, law=interval.law._less(held), excess=interval.excess + held
            )
        sd = interval.law.std() / math.sqrt(theory.n) if self._is_given else theory.sd
        return {
            "bias": 0.0,
            "sd": sd,
            "rmse": sd,
            "coverage": interval.coverage(self.level),
            "mean_length": 2 * interval.half_width(self.level),
            "power": interval.power(self.tau, self.level),
        }

    @property
    def notes(self) -> tuple[str, ...]:
        given = (
            "A Weighted sample is drawn already, so every repetition has the same one. The "
            "intervals allow for its sampling too, and theory has the whole variance.",
        )
        return self._failures + given * self._is_given

    @property
    def _is_given(self) -> bool:
        return self._sampler.program.stages[0].mechanism._is_given

    @property
    def _failures(self) -> tuple[str, ...]:
        if not self.failed:
            return ()
        return (
            f"{self.failed:,} of {self.reps:,} repetitions had no acceptable draw, or too few "
            "units in an arm of a block or subgroup, and the figures leave them out. A real study "
            "runs the same risk: relax the threshold, or merge the small groups.",
        )

    @property
    def _squared_errors(self) -> Floats:
        return (self.estimates - self.tau) ** 2

    def _covers(self, value: float, limits: Floats | None = None) -> Floats:
        low, high = (self._limits if limits is None else limits).T
        rounding = 1e-12 * np.abs(self.estimates)
        return ((low - rounding <= value) & (value <= high + rounding)).astype(float)

    def _title(self) -> str:
        return f"{self.reps:,} simulated studies with seed {self.seed}; tau = {number(self.tau, 5)}"

    def _rows(self) -> list[tuple[str, ...]]:
        errors = self.mc_errors
        rows: list[tuple[str, ...]] = [("", "simulated", "MC error", "theory")]
        for name in FIGURES:
            figures = (
                number(getattr(self, name)),
                number(errors[name], 2),
                number(self.predicted[name]),
            )
            rows.append((name.replace("_", " "), *figures))
        for role, (observed, nominal) in self.acceptance.items():
            if nominal < 1:
                rows.append((f"acceptance, {role}", number(observed, 3), "", number(nominal, 3)))
        return rows


@attrs.frozen(eq=False, repr=False)
class Diagnoses(ByEffect[Diagnosis]):
    """A `Diagnosis` for each effect, on the same repetitions."""

    _limits: Floats  # Those of the simultaneous intervals, by repetition and effect.

    _KEYS = ("simultaneous_coverage", "notes")

    @property
    def simultaneous_coverage(self) -> float:
        """The share of repetitions in which all these effects' simultaneous intervals held."""
        covers = [
            x._covers(x.tau, own) for x, own in zip(self, self._limits.swapaxes(0, 1), strict=True)
        ]
        return float(np.prod(covers, axis=0).mean())

    def _take(self, places: list[int]) -> Self:
        return attrs.evolve(super()._take(places), limits=self._limits[:, places])

    def _title(self) -> str:
        first = self._items[0]
        return (
            f"{first.reps:,} simulated studies with seed {first.seed}; simultaneous coverage "
            f"{number(self.simultaneous_coverage)}"
        )

    def _rows(self) -> list[Any]:
        rows = [
            (x.tau, x.bias, x.sd, x.predicted["sd"], x.coverage, x.mean_length, x.power)
            for x in self
        ]
        header = ("tau", "bias", "sd", "theory's sd", "coverage", "length", "power")
        return self._table(header, [list(map(number, row)) for row in rows])


def _sd(values: Floats) -> float:
    return float(values.std(ddof=1)) if len(values) > 1 else math.nan
