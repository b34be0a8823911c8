"""A box. Its chance and covariance come from Genz's method, on fixed points."""

import math
from functools import cached_property, lru_cache

import attrs
import numpy as np
from scipy import special

from resem_dsl.arrays import Floats
from resem_dsl.laws.region import Numerical

_POINTS = 2048


@attrs.frozen
class Box(Numerical):
    """Each measured coordinate is at most the threshold in size."""

    @cached_property
    def _steps(self) -> list[Floats]:
        """For each coordinate of the imbalance, the rows in which it is the last."""
        is_used = np.abs(self.matrix) > 1e-7
        last = self.dimension - 1 - is_used[:, ::-1].argmax(1)
        return [self.matrix[last == at, : at + 1] for at in range(self.dimension)]

    def _guess(self, p: float) -> float:
        return math.sqrt(2) * float(special.erfinv(min(p ** (1 / self.dimension), 1 - 1e-16)))

    def _integrated(self, threshold: float, has_moments: bool) -> tuple[float, Floats]:
        """Each coordinate is drawn within the limits that the earlier ones leave it."""
        points, log_weights = np.empty((self.dimension, _POINTS)), np.zeros(_POINTS)
        for at, (rows, uniforms) in enumerate(
            zip(self._steps, _lattice(self.dimension), strict=True)
        ):
            middles = -(rows[:, :at] @ points[:at]) / rows[:, at:]
            halves = threshold / np.abs(rows[:, at:])
            low, high = (middles - halves).max(0, initial=-8), (middles + halves).min(0, initial=8)
            start, width = special.ndtr(low), np.maximum(high - low, 0)
            mass = np.maximum(special.ndtr(high) - start, 1e-300)
            points[at] = np.clip(special.ndtri(np.minimum(start + uniforms * mass, 1)), -8, 8)
            if threshold < 1e-5:  # The density is then flat between the limits.
                width = np.maximum(np.minimum((middles + halves).min(0) - low, width), 1e-300)
                mass, points[at] = (
                    width * np.exp(-(low**2) / 2) / math.sqrt(2 * math.pi),
                    low + uniforms * width,
                )
            log_weights += np.log(mass)
        weights = np.exp(log_weights - log_weights.max())
        log_chance = float(log_weights.max() + np.log(weights.mean()))
        if not has_moments:
            return log_chance, np.zeros((0, 0))
        values, axes = np.linalg.eigh(points * weights @ points.T / weights.sum())
        return log_chance, axes * np.clip(values, 0, 1) @ axes.T  # No direction can gain variance.


@lru_cache(maxsize=8)
def _lattice(dimension: int) -> Floats:
    """The first points of Sobol's sequence, each in the middle of its cell."""
    from scipy.stats import qmc

    return np.ascontiguousarray(
        qmc.Sobol(dimension, scramble=False).random(_POINTS).T + 0.5 / _POINTS
    )
