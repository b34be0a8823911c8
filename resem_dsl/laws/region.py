"""Where a criterion keeps a standardized Gaussian imbalance, and so what it leaves of it."""

import math
from functools import cached_property, lru_cache
from typing import Any

import attrs
import numpy as np
from scipy import special

from resem_dsl.arrays import Floats
from resem_dsl.laws.constrained import Constrained


class Region:
    """A set of points whose distance is at most `threshold`. It is convex and symmetric."""

    __slots__ = ()
    dimension: int
    threshold: float

    @property
    def chance(self) -> float:
        """The share of draws that fall inside, in large samples."""
        raise NotImplementedError

    @property
    def covariance(self) -> Floats:
        """That of the imbalance inside."""
        return self.v * np.eye(self.dimension)

    @property
    def v(self) -> float:
        """The share of each coordinate's variance that is left inside, on average."""
        return float(np.trace(self.covariance)) / self.dimension

    @property
    def law(self) -> Constrained | None:
        """That of any one direction. None if it is taken as a Gaussian of its variance."""
        return None

    def with_chance(self, p: float) -> "Region":
        """The region of the same shape that holds this share of draws."""
        raise NotImplementedError

    def along(self, direction: Floats) -> "Region":
        """One that does the same to every direction as this does to that."""
        size = float(direction @ direction)
        return Narrowed(float(direction @ self.covariance @ direction) / size if size else self.v)


@attrs.frozen
class Narrowed(Region):
    """A Gaussian with the `share` of its variance left."""

    share: float
    dimension = 1
    threshold = math.inf

    @property
    def v(self) -> float:
        return self.share


@attrs.frozen
class Numerical(Region):
    """A region that is known by the log of its chance, and by its covariance, at any threshold."""

    rows: bytes  # Each is a measured coordinate, in terms of the imbalance.
    dimension: int
    threshold: float

    @classmethod
    def of(cls, rows: Floats, threshold: Any) -> "Region":
        """From a threshold as it is written. Rounding lets like problems share their work."""
        whole = cls((rows.round(10) + 0.0).tobytes(), rows.shape[1], math.inf)
        if hasattr(threshold, "probability"):
            return whole.with_chance(threshold.probability)
        return _shared(attrs.evolve(whole, threshold=float(threshold)))

    @cached_property
    def matrix(self) -> Floats:
        return np.frombuffer(self.rows).reshape(-1, self.dimension)

    @cached_property
    def chance(self) -> float:
        return min(math.exp(self._inside[0]), 1.0)

    @property
    def covariance(self) -> Floats:
        return self._inside[1]

    def with_chance(self, p: float) -> "Region":
        return _with_chance(attrs.evolve(self, threshold=math.inf), p)

    @cached_property
    def _inside(self) -> tuple[float, Floats]:
        if self.threshold > self._guess(1 - 1e-12) * 4:
            return 0.0, np.eye(self.dimension)
        return self._integrated(max(self.threshold, 1e-100), True)

    def _guess(self, p: float) -> float:
        """A threshold whose chance is roughly `p`."""
        raise NotImplementedError

    def _integrated(self, threshold: float, has_moments: bool) -> tuple[float, Floats]:
        raise NotImplementedError


@lru_cache(maxsize=256)
def _shared(region: Numerical) -> Numerical:
    return region


@lru_cache(maxsize=256)
def _with_chance(whole: Numerical, p: float) -> Numerical:
    """By secants on the logarithms. The threshold keeps five digits, on which machines agree."""
    if p >= 1:
        return whole

    def miss(x: float) -> float:
        log_chance = min(whole._integrated(math.exp(x), False)[0], -1e-15)
        return float(special.ndtri_exp(log_chance) - special.ndtri(p))

    old = math.log(max(whole._guess(p), 1e-100))
    before = miss(old)
    new = old - math.copysign(0.1, before)
    for _ in range(60):
        now = miss(new)
        step = now * (new - old) / (now - before) if now != before else math.copysign(1, now)
        old, before, new = new, now, max(new - float(np.clip(step, -3, 3)), -230)
        if abs(new - old) < 1e-6:
            break
    return attrs.evolve(whole, threshold=float(f"{math.exp(new):.5g}"))
