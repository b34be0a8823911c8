"""What large-sample theory predicts of an interval: its length, its coverage and its power."""

import math

import attrs
import numpy as np

from resem_dsl.laws.convolution import Convolution
from resem_dsl.laws.limit import LimitLaw


@attrs.frozen
class PredictedInterval:
    """sqrt(n) (estimate - tau) has `law`, and its estimated variance is too large by `excess`."""

    law: LimitLaw
    excess: float
    n: float

    def half_width(self, level: float) -> float:
        true = self.law._sum()
        estimated = Convolution(np.hypot(true.sd, math.sqrt(self.excess)), true.widths, true.laws)
        return float(estimated.isf((1 - level) / 2)) / math.sqrt(self.n)

    def power(self, effect: float, level: float) -> float:
        """The chance that the interval leaves out zero."""
        half, root = self.half_width(level), math.sqrt(self.n)
        if not self.law.scale:
            return float(abs(effect) > half)
        return float(self.law.sf([root * (half - effect), root * (half + effect)]).sum())

    def coverage(self, level: float) -> float:
        return 1 - self.power(0.0, level)
