"""How tight a threshold is worth its tries."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import attrs

from resem_dsl import arguments
from resem_dsl.display.result import Result, jsonable, number
from resem_dsl.errors import ResemError
from resem_dsl.laws.constrained import chi2_probability, chi2_quantile, variance_factor
from resem_dsl.laws.tempering import predicted_steps

if TYPE_CHECKING:
    import pandas as pd

_NEGLIGIBLE = 0.005  # Of a variance.
_MOST_TRIES, _MOST_STEPS = 1e8, 1e9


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
    n: int | None = None

    _KEYS = ("J", "K", "bound", "p_S", "a_S", "p_T", "a_T", "n", "notes")

    def to_frame(self) -> "pd.DataFrame":
        """For each stage and acceptance probability: the threshold, gain forgone and mean tries.

        With `n`, also the `steps` of a walk, and `beyond_adjust`: the share of the adjusted
        estimator's variance that perfect balance would still save.
        """
        import pandas as pd

        return pd.DataFrame(self._table())

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"table": jsonable(self._table())}

    def _stages(self) -> list[tuple[str, int, float]]:
        stages = (("sampling", self.J, self.p_S), ("assignment", self.K, self.p_T))
        return [(role, rank, p or 0.0) for role, rank, p in stages if rank is not None]

    def _table(self) -> list[dict[str, Any]]:
        return [
            _row(role, rank, p, self.n)
            for role, rank, _ in self._stages()
            for p in self.probabilities
        ]

    def _title(self) -> str:
        return f"Thresholds, and the loosest that forgoes at most {100 * self.bound:g}% of the gain"

    def _rows(self) -> list[tuple[str, ...]]:
        more = ("walk's steps", "beyond Adjust") * (self.n is not None)
        rows: list[tuple[str, ...]] = [
            ("stage", "rank", "accept", "threshold", "forgone", "tries", *more, "")
        ]
        for role, rank, best in self._stages():
            for p in sorted({*self.probabilities, best} - {0.0}, reverse=True):
                row = _row(role, rank, p, self.n)
                figures = (number(p, 3), number(row["threshold"], 3), f"{row['forgone']:.1%}")
                walked = (number(row["steps"], 2), f"{row['beyond_adjust']:.2%}") if self.n else ()
                mark = "<- loosest" if p == best else ""
                rows.append((role, str(rank), *figures, number(row["tries"], 3), *walked, mark))
        return rows

    @property
    def notes(self) -> list[str]:
        notes = []
        for role, rank, p in self._stages():
            start = f"With {rank} covariate{'s' * (rank > 1)} at {role},"
            if p * _MOST_TRIES < 1:
                steps = self.n and predicted_steps(
                    self.n, rank, chi2_quantile(max(p, 1e-300), rank)
                )
                walk = 'search="walk" may: give n= to see'
                if steps:
                    walk = f'search="walk" can, in about {steps:.1g} steps'
                    walk = walk if steps < _MOST_STEPS else "neither can the walk"
                notes.append(f"{start} rejection cannot meet this bound; {walk}.")
            if self.n is None:
                notes.append(
                    f"{start} Adjust removes all that a threshold forgoes, but for the noise of "
                    "its slopes. Give n= to see when tighter balance buys nothing more."
                )
                continue
            share = _NEGLIGIBLE / _slope_noise(rank, self.n)
            enough = "no criterion"
            if share < 1:
                enough = f"accept({chi2_probability(_threshold_for(rank, share), rank):.1g})"
            notes.append(
                f"{start} balance tighter than {enough} buys nothing that Adjust does not: under "
                f"{_NEGLIGIBLE:.1%} of the variance."
            )
        return notes


def _slope_noise(rank: int, n: int) -> float:
    """What estimated slopes add to a variance, as a share. Balance leaves v of that."""
    return rank / (n - rank - 2)


def _threshold_for(rank: int, v: float) -> float:
    from scipy.optimize import brentq

    root = brentq(lambda x: variance_factor(rank, math.exp(x)) - v, -690, 14, xtol=1e-14)
    return math.exp(root - 1e-12)  # On the safe side of the bound.


def _row(role: str, rank: int, p: float, n: int | None) -> dict[str, Any]:
    threshold = chi2_quantile(p, rank)
    forgone = variance_factor(rank, threshold)
    row = {"stage": role, "rank": rank, "p": p, "threshold": threshold, "forgone": forgone}
    row["tries"] = 1 / p
    if n is not None:
        row["steps"] = predicted_steps(n, rank, threshold) if p < 1 else 1
        row["beyond_adjust"] = forgone * _slope_noise(rank, n)
    return row


def threshold_advice(
    *,
    J: int | None = None,
    K: int | None = None,
    bound: float = 0.05,
    probabilities: Sequence[float] = (0.1, 0.01, 0.001, 0.0001),
    n: int | None = None,
) -> ThresholdAdvice:
    """What each threshold forgoes and costs, for `J` sampling and `K` assignment covariates.

    The gain forgone is v(k, a): the share of the explained variance that a criterion leaves, and
    so a bound on how far its percentage reduction is from that of perfect balance. With `n`, the
    units in the study, it also covers the walk, and what balance adds to `Adjust`.

    >>> round(threshold_advice(K=4).p_T, 4)
    0.0104
    """
    if J is None and K is None:
        raise ResemError("Give the number of covariates: J= for sampling, K= for assignment.")
    bound = arguments.probability("bound", bound)

    def loosest(name: str, rank: int | None) -> tuple[int | None, float | None, float | None]:
        if rank is None:
            return None, None, None
        k = arguments.whole(name, rank, 1, 100_000)
        threshold = _threshold_for(k, bound)
        return k, chi2_probability(threshold, k), threshold

    (J, p_S, a_S), (K, p_T, a_T) = loosest("J", J), loosest("K", K)
    grid = tuple(
        1.0 if p == 1 else arguments.probability("Each probability", p) for p in probabilities
    )
    n = None if n is None else arguments.whole("n", n, max(J or 0, K or 0) + 3, 10**12)
    return ThresholdAdvice(J, K, bound, p_S, a_S, p_T, a_T, grid, n)
