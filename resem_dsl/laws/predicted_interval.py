"""What theory predicts of an interval: its length, its coverage and its power."""

import math

import attrs
import numpy as np
from scipy import special

from resem_dsl.arrays import Floats
from resem_dsl.laws.constrained import sine_rule
from resem_dsl.laws.convolution import Convolution
from resem_dsl.laws.limit import LimitLaw

# A cluster's total has a variance that grows as its size to the power 1 if its members are
# independent, and 2 if they are alike. Degrees of freedom are worked out for the power between.
SIZE_POWER = 1.5


@attrs.frozen
class SmallSample:
    """The degrees of freedom of the variance, and the factor by which noisy slopes raise it."""

    df: float = math.inf
    inflation: float = 1.0

    @classmethod
    def of(
        cls,
        units: Floats,
        evenness: float,
        variances: Floats,
        groups: float,
        columns: float,
        slopes: float,
    ) -> "SmallSample":
        """For arms of these `units`, which add these `variances` to an estimate.

        Each arm has an intercept for each of the `groups`, and a regression on `columns`. It
        adjusts by that many `slopes` of its own.
        """
        units, variances = units[variances > 0], variances[variances > 0]
        if not len(units):
            return cls()
        shares, freedom = variances / variances.sum(), np.maximum(units - groups - columns, 0.5)
        freedom = np.maximum(freedom * evenness, np.minimum(freedom, 2))
        # Welch's formula takes the shares from the data, and their noise lowers it on average.
        df = 1 / (shares**2 * (1 + 4 * (1 - shares) ** 2 / (freedom + 1)) / freedom).sum()
        if (units < 2 * groups).any() and groups > 1:  # Blocks this small are pooled.
            df = groups - 1 - len(units) * columns
        noise = shares @ (slopes / np.maximum(units - slopes - 2, 0.1))
        return cls(max(df, 1.0), 1 + float(noise))


def evenness_of(sizes: Floats, count: float) -> float:
    """The share of `count` equal clusters that as many of these `sizes` are as steady as.

    A size that fewer than half of such arms would reach is cut down to one that half do.
    """
    sizes = np.minimum(sizes, np.quantile(sizes, 0.5 ** (1 / max(count, 1)), method="higher"))
    variances = sizes**SIZE_POWER
    return float(variances.mean() ** 2 / (variances**2).mean()) if sizes.any() else 0.0


@attrs.frozen
class PredictedInterval:
    """sqrt(n) (estimate - tau) has `law`, and its estimated variance is too large by `excess`.

    Lengths and coverage are those of large samples. Power allows for `small`.
    """

    law: LimitLaw
    excess: float
    n: float
    small: SmallSample = SmallSample()

    def half_width(self, level: float) -> float:
        true = self.law._sum()
        estimated = Convolution(np.hypot(true.sd, math.sqrt(self.excess)), true.widths, true.laws)
        return float(estimated.isf((1 - level) / 2)) / math.sqrt(self.n)

    def power(self, effect: float, level: float) -> float:
        """The chance that the interval leaves out zero. For a Gaussian law, a noncentral t's."""
        half, df, tail = self.half_width(level), min(self.small.df, 1e12), (1 - level) / 2
        if not self.law.scale:
            return float(abs(effect) > half)
        nodes, weights = sine_rule(48)
        spreads = np.sqrt(special.chdtri(df, (1 + nodes) / 2) / df)  # Estimated over true.
        halves = half * spreads * special.stdtrit(df, tail) / special.ndtri(tail)
        return float(weights / 2 @ self._misses(halves, effect / math.sqrt(self.small.inflation)))

    def coverage(self, level: float) -> float:
        if not self.law.scale:
            return 1.0
        return 1 - float(self._misses(np.array(self.half_width(level)), 0.0))

    def _misses(self, half: Floats, effect: float) -> Floats:
        return self.law.sf(math.sqrt(self.n) * np.array([half - effect, half + effect])).sum(0)
