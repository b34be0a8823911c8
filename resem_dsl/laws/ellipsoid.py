"""An ellipsoid. Its chance is that of a weighted sum of chi-squares, by Laplace inversion."""

import math
from functools import cached_property

import attrs
import numpy as np

from resem_dsl.arrays import Floats
from resem_dsl.laws.constrained import chi2_quantile
from resem_dsl.laws.region import Numerical


@attrs.frozen
class Ellipsoid(Numerical):
    """The sum of the squared measured coordinates is at most the threshold."""

    @cached_property
    def _axes(self) -> tuple[Floats, Floats]:
        weights, axes = np.linalg.eigh(self.matrix.T @ self.matrix)
        return np.maximum(weights, 0), axes

    def _guess(self, p: float) -> float:
        return float(self._axes[0].mean()) * chi2_quantile(p, self.dimension)

    def _integrated(self, threshold: float, has_moments: bool) -> tuple[float, Floats]:
        """Along a parabola through the saddle point, which is accurate however small the chance.

        An axis's second moment is the chance with two more degrees of freedom at its weight.
        """
        weights, axes = self._axes
        weights, saddle = weights / threshold, 1.0
        for _ in range(12):  # Newton's steps rise to the root of this concave equation.
            terms = np.append(weights / (1 + 2 * weights * saddle), 1 / saddle)
            slope = 2 * (terms[:-1] ** 2).sum() + terms[-1] ** 2
            saddle += terms.sum() * (terms.sum() - 1) / slope
        u = 1 + 1j * (np.arange(160) + 0.5) * 0.1 / math.sqrt(saddle)
        s = saddle * u**2
        factors = 1 + 2 * np.outer(s, weights)
        exponent = s - np.log(factors).sum(1) / 2
        values = np.exp(exponent - exponent[0].real) / u
        total = values.real.sum()
        log_chance = exponent[0].real + math.log(total * 0.2 / math.sqrt(saddle) / math.pi)
        if not has_moments:
            return log_chance, np.zeros((0, 0))
        return log_chance, axes * np.minimum((values @ (1 / factors)).real / total, 1) @ axes.T
