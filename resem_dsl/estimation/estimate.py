"""The result of an analysis."""

from collections.abc import Mapping

import attrs

from resem_dsl.arrays import Floats
from resem_dsl.display.result import Result, number, p_text

_OF_WEIGHTS = ("design_effect", "effective_n", "kish_design_effect", "kish_n")


@attrs.frozen(eq=False, repr=False)
class Estimate(Result):
    """An estimate of the average effect, or of the mean if the design has no Assign.

    `p_value` is two-sided, against zero, and agrees with `conf_int`. `V`, `R2_S` and `R2_T` are
    estimated for the design's own estimator. `beta` and `gamma` are empty without adjustment.
    `n` and `n1` count clusters in a clustered design, and `dropped` counts individuals.
    As one of `Estimates`, it has the names of its `outcome`, its `group` and its `effect`.

    A complex sample has a `design_effect`: the variance over that of a simple sample of as many
    rows, drawn with replacement. `effective_n` is the rows over that. `kish_design_effect` and
    `kish_n` are Kish's, from the weights alone. `in_sample` is the sample's own effect, if asked.
    """

    estimate: float
    std_error: float
    conf_int: tuple[float, float]
    p_value: float
    level: float
    method: str
    df: float
    n: int
    n1: int | None
    V: float
    R2_S: float
    R2_T: float
    M_S: float | None
    M_T: float | None
    beta: Floats
    beta_names: tuple[str, ...]
    gamma: Floats
    gamma_names: tuple[str, ...]
    dropped: Mapping[str, int]
    notes: tuple[str, ...]
    outcome: str | None = None
    group: str | None = None
    effect: str | None = None
    design_effect: float | None = None
    effective_n: float | None = None
    kish_design_effect: float | None = None
    kish_n: float | None = None
    in_sample: "Estimate | None" = None

    @property
    def _KEYS(self) -> tuple[str, ...]:  # type: ignore[override]
        return (
            *("estimate", "std_error", "conf_int", "p_value", "level", "method", "df", "n", "n1"),
            *("V", "R2_S", "R2_T", "M_S", "M_T", "beta", "beta_names", "gamma", "gamma_names"),
            *("dropped", "notes"),
            *_OF_WEIGHTS * (self.kish_n is not None),
            *("in_sample_estimate", "in_sample_std_error") * (self.in_sample is not None),
        )

    @property
    def in_sample_estimate(self) -> float | None:
        return None if self.in_sample is None else self.in_sample.estimate

    @property
    def in_sample_std_error(self) -> float | None:
        return None if self.in_sample is None else self.in_sample.std_error

    def _title(self) -> str:
        is_adjusted = len(self.beta) or len(self.gamma)
        if self.effect is not None:
            group = "" if self.group is None else f", {self.group}"
            return f"{self.outcome}{group}: {self.effect}"
        if self.n1 is None:
            plain = "sample mean" if self.kish_n is None else "weighted mean"
            return f"Population mean ({'regression estimator' if is_adjusted else plain})"
        return f"Average effect ({'adjusted' if is_adjusted else 'difference in means'})"

    def _rows(self) -> list[tuple[str, str]]:
        low, high = (number(end, 5) for end in self.conf_int)
        treated = "" if self.n1 is None or self.effect else f", {self.n1:,} treated"
        return [
            ("estimate", number(self.estimate, 5)),
            ("standard error", number(self.std_error)),
            (f"{100 * self.level:g}% interval", f"{low} to {high}"),
            ("p-value", p_text(self.p_value)),
            ("n", f"{self.n:,}{treated}"),
            *self._weighting_rows(),
            ("method", self.method),
        ]

    def _weighting_rows(self) -> list[tuple[str, str]]:
        rows = []
        if self.kish_n is not None:
            pairs = {
                "design effect": (self.design_effect, self.kish_design_effect),
                "effective n": (self.effective_n, self.kish_n),
            }
            for name, (own, kish) in pairs.items():
                rows.append((name, f"{number(own, 3)} (from the weights alone, {number(kish, 3)})"))
        if own_effect := self.in_sample:
            low, high = (number(end, 5) for end in own_effect.conf_int)
            rows.append(("in the sample", f"{number(own_effect.estimate, 5)} ({low} to {high})"))
        return rows
