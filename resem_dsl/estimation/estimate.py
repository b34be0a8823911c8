"""The result of an analysis."""

from collections.abc import Mapping

import attrs

from resem_dsl.arrays import Floats
from resem_dsl.display.result import Result, number, p_text


@attrs.frozen(eq=False, repr=False)
class Estimate(Result):
    """An estimate of the average effect, or of the mean if the design has no Assign.

    `p_value` is two-sided, against zero, and agrees with `conf_int`. `V`, `R2_S` and `R2_T` are
    estimated for the design's own estimator. `beta` and `gamma` are empty without adjustment.
    `n` and `n1` count clusters in a clustered design, and `dropped` counts individuals.
    As one of `Estimates`, it has the names of its `outcome`, its `group` and its `effect`.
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

    _KEYS = (
        *("estimate", "std_error", "conf_int", "p_value", "level", "method", "df", "n", "n1"),
        *("V", "R2_S", "R2_T", "M_S", "M_T", "beta", "beta_names", "gamma", "gamma_names"),
        *("dropped", "notes"),
    )

    def _title(self) -> str:
        is_adjusted = len(self.beta) or len(self.gamma)
        if self.effect is not None:
            group = "" if self.group is None else f", {self.group}"
            return f"{self.outcome}{group}: {self.effect}"
        if self.n1 is None:
            return f"Population mean ({'regression estimator' if is_adjusted else 'sample mean'})"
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
            ("method", self.method),
        ]
