"""How tight a threshold is worth its tries."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import attrs

from resem_dsl import arguments
from resem_dsl.display.result import Result, jsonable, number
from resem_dsl.errors import ResemError
from resem_dsl.laws.constrained import chi2_probability, chi2_quantile, variance_factor

if TYPE_CHECKING:
    import pandas as pd


@attrs.frozen(repr=False)
class ThresholdAdvice(Result):
    """`p_S` and `a_S` are the loosest sampling criterion that forgoes at most `bound` of its gain.

    `p_T` and `a_T` are the same for assignment. They are None for a stage that was not asked about.
    """

    J: int | None
    K: int | None
    bound: float
    p_S: float | None
    a_S: float | None
    p_T: float | None
    a_T: float | None
    probabilities: tuple[float, ...]

    _KEYS = ("J", "K", "bound", "p_S", "a_S", "p_T", "a_T")

    def to_frame(self) -> "pd.DataFrame":
        """For each stage and acceptance probability: the threshold, gain forgone and mean tries."""
        import pandas as pd

        return pd.DataFrame(self._table())

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"table": jsonable(self._table())}

    def _stages(self) -> list[tuple[str, int, float]]:
        stages = (("sampling", self.J, self.p_S), ("assignment", self.K, self.p_T))
        return [(role, rank, p or 0.0) for role, rank, p in stages if rank is not None]

    def _table(self) -> list[dict[str, Any]]:
        return [_row(role, rank, p) for role, rank, _ in self._stages() for p in self.probabilities]

    def _title(self) -> str:
        return f"Thresholds, and the loosest that forgoes at most {100 * self.bound:g}% of the gain"

    def _rows(self) -> list[tuple[str, ...]]:
        rows: list[tuple[str, ...]] = [
            ("stage", "rank", "accept", "threshold", "forgone", "tries", "")
        ]
        for role, rank, best in self._stages():
            for p in sorted({*self.probabilities, best} - {0.0}, reverse=True):
                row = _row(role, rank, p)
                figures = (number(p, 3), number(row["threshold"], 3), f"{row['forgone']:.1%}")
                mark = "<- loosest" if p == best else ""
                rows.append((role, str(rank), *figures, number(row["tries"], 3), mark))
        return rows

    @property
    def notes(self) -> list[str]:
        return [
            f"With {rank} covariates at {role}, no search can meet this bound. Balance fewer "
            "covariates, or adjust for the rest."
            for role, rank, p in self._stages()
            if p < 1e-8
        ]


def _row(role: str, rank: int, p: float) -> dict[str, Any]:
    threshold = chi2_quantile(p, rank)
    forgone = variance_factor(rank, threshold)
    return {
        "stage": role,
        "rank": rank,
        "p": p,
        "threshold": threshold,
        "forgone": forgone,
        "tries": 1 / p,
    }


def threshold_advice(
    *,
    J: int | None = None,
    K: int | None = None,
    bound: float = 0.05,
    probabilities: Sequence[float] = (0.1, 0.01, 0.001, 0.0001),
) -> ThresholdAdvice:
    """What each threshold forgoes and costs, for `J` sampling and `K` assignment covariates.

    The gain forgone is v(k, a): the share of the explained variance that a criterion leaves, and
    so a bound on how far its percentage reduction is from that of perfect balance.

    >>> round(threshold_advice(K=4).p_T, 4)
    0.0104
    """
    from scipy.optimize import brentq

    if J is None and K is None:
        raise ResemError("Give the number of covariates: J= for sampling, K= for assignment.")
    bound = arguments.probability("bound", bound)

    def loosest(name: str, rank: int | None) -> tuple[int | None, float | None, float | None]:
        if rank is None:
            return None, None, None
        k = arguments.whole(name, rank, 1, 100_000)
        root = brentq(lambda x: variance_factor(k, math.exp(x)) - bound, -690, 14, xtol=1e-14)
        threshold = math.exp(root - 1e-12)  # On the safe side of the bound.
        return k, chi2_probability(threshold, k), threshold

    (J, p_S, a_S), (K, p_T, a_T) = loosest("J", J), loosest("K", K)
    grid = tuple(
        1.0 if p == 1 else arguments.probability("Each probability", p) for p in probabilities
    )
    return ThresholdAdvice(J, K, bound, p_S, a_S, p_T, a_T, grid)
