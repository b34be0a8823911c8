"""Power, sample size and the minimum detectable effect, from the limit law and Student's t."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from resem_dsl import arguments
from resem_dsl.errors import OutOfReach
from resem_dsl.language.design import Design
from resem_dsl.laws.predicted_interval import PredictedInterval
from resem_dsl.planning.given import scenario

if TYPE_CHECKING:
    import pandas as pd


class Clusters(int):
    """A sample size that counts clusters, and says so when it is shown."""

    individuals: int | None

    def __new__(cls, count: int, size: float | None = None) -> "Clusters":
        self = super().__new__(cls, count)
        self.individuals = None if size is None else round(count * size)
        return self

    def __repr__(self) -> str:
        people = "" if self.individuals is None else f" ({self.individuals:,} individuals)"
        return f"{self:,} clusters{people}"

    __str__ = int.__repr__


def power(
    design: Design | str,
    *,
    effect: float | None = None,
    n: int | None = None,
    level: float = 0.95,
    **planning: Any,
) -> float:
    """The chance that the interval leaves out zero when the average effect is `effect`.

    `n` is the number of units (or clusters) in the study, if it is not the design's own. With
    several stages, it counts the first one's. Give planning values:

    - `sd`: the outcome's standard deviation, a pair for the treated and the controls, or a
      mapping by arm;
    - `R2_S`, `R2_T`: the shares of V that W and X explain, by default 0. With tiers, it may be
      a list. For criteria but `mahalanobis`, the covariates count as uncorrelated;
    - `R2_E`, `R2_C`: those that the adjustment explains, by default `R2_S` and `R2_T`;
    - `N`: the population's size, by default very large;
    - `effect_sd`: the spread of the unit effects, and `R2_effect`, the share of their variance that
      the covariates explain. The rest makes the interval conservative;
    - `icc`, `cluster_size`: with clusters, the intraclass correlation and their size, or a list of
      typical sizes. `sd` is then the individuals'. Without them, it is that of the clusters' means;
    - `design_effect`: a factor on the variance, for unequal weights;
    - `J`, `K`: the ranks of W and X, by default the number of columns named.

    Or give a pilot population, as `data` with `y1` and `y0` (or `y`), and perhaps `N` and `id`.
    Then `effect` defaults to the pilot's.

    With several effects, the answer is for the one that is hardest to detect, by its own interval.
    `of="sms"` picks one by name.

    >>> round(power("Survey(SRS(128)) >> Assign(CRE(64))", effect=0.5, sd=1), 3)
    0.801
    """
    level, case = arguments.probability("level", level), scenario(design, planning)
    return case.weakest(case.size(n), effect, level)[0]


def sample_size(
    design: Design | str,
    *,
    effect: float | None = None,
    power: float = 0.8,
    level: float = 0.95,
    **planning: Any,
) -> int:
    """The fewest units (or clusters) in the study that reach `power`. See `power` for the rest.

    The share treated is the design's, or a half if the design does not fix one. The size is
    rounded up so that each arm is a whole number.

    >>> sample_size("Assign(CRE(share=0.5))", effect=0.5, sd=1)
    128
    """
    level, target = arguments.probability("level", level), arguments.probability("power", power)
    case = scenario(design, planning, is_resized=True)

    def achieved(n: int) -> float:
        return case.weakest(n, effect, level)[0]

    short, enough = case.least_size - 1, case.least_size
    while achieved(enough) < target:
        if enough == case.most_size:
            least, size = case.weakest(enough, effect, level)
            raise OutOfReach(
                f"Even {enough:,} {case.program.stages[0].unit_word} give a power of only "
                f"{least:.3f} for an effect of {size:g}. Plan for a larger effect, or accept less "
                "power."
            )
        short, enough = enough, min(4 * enough, case.most_size)
    while enough - short > 1:
        middle = (short + enough) // 2
        short, enough = (middle, enough) if achieved(middle) < target else (short, middle)
    size = case.whole_arms(enough)
    return (
        size
        if case.program.stages[0].mechanism.clusters is None
        else Clusters(size, case.cluster_size)
    )


def minimum_detectable_effect(
    design: Design | str,
    *,
    power: float = 0.8,
    n: int | None = None,
    level: float = 0.95,
    **planning: Any,
) -> float:
    """The smallest effect that is detected with `power`. See `power` for the rest.

    >>> round(minimum_detectable_effect("Assign(CRE(50))", n=100, sd=1), 3)
    0.566
    """
    level, target = arguments.probability("level", level), arguments.probability("power", power)
    case = scenario(design, planning)
    return max(_least_effect(x, target, level) for x in case.intervals(case.size(n)))


def _least_effect(interval: PredictedInterval, target: float, level: float) -> float:
    from scipy.optimize import brentq

    half = interval.half_width(level)
    if not interval.law.scale or interval.power(0.0, level) >= target:
        return 0.0 if interval.law.scale else half
    top = half + 20 * interval.law.scale / interval.n**0.5
    return brentq(lambda effect: interval.power(effect, level) - target, 0, top, xtol=1e-13 * top)


def power_curve(
    design: Design | str,
    *,
    n: Sequence[int],
    effect: float | Sequence[float] | None = None,
    level: float = 0.95,
    **planning: Any,
) -> "pd.DataFrame":
    """The power at each size in `n`, for one effect or several. `plot` draws it.

    >>> power_curve("Assign(CRE(share=0.5))", n=[50, 200], effect=0.4, sd=1).round(2)
         n  effect  power
    0   50     0.4   0.28
    1  200     0.4   0.80
    """
    import numpy as np
    import pandas as pd

    level, case = arguments.probability("level", level), scenario(design, planning, is_resized=True)
    sizes = [case.size(size) for size in np.ravel(n).tolist()]
    effects = np.ravel(np.array(effect, dtype=object))
    rows = [(size, *case.weakest(size, one, level)[::-1]) for one in effects for size in sizes]
    return pd.DataFrame(rows, columns=["n", "effect", "power"])
