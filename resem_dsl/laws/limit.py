"""The limit law of an estimator, with the methods of a SciPy distribution."""

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from resem_dsl import arguments
from resem_dsl.arrays import Floats
from resem_dsl.errors import ResemError, shown
from resem_dsl.laws.ball import Ball
from resem_dsl.laws.convolution import Convolution
from resem_dsl.laws.region import Region


@attrs.frozen
class LimitLaw:
    """scale * (sqrt(1 - R2_S - R2_T) eps + sqrt(R2_S) L(J, a_S) + sqrt(R2_T) L(K, a_T)).

    Later stages, tiers and other criteria each add an R2 and its region, to `others`.
    Get one from `limit_law`, or as the `distribution` of a `Theory`.
    """

    R2_S: float
    R2_T: float
    J: int
    K: int
    a_S: float
    a_T: float
    scale: float = 1.0
    others: tuple[tuple[float, Region], ...] = ()

    def pdf(self, x: Any) -> Any:
        return self._at(self._sum().pdf, x)

    def cdf(self, x: Any) -> Any:
        return self.sf(-_floats(x))

    def sf(self, x: Any) -> Any:
        return self._at(self._sum().sf, x)

    def ppf(self, q: Any) -> Any:
        return 0.0 - self.isf(q)

    def isf(self, q: Any) -> Any:
        q = _floats(q)
        if not np.all((q >= 0) & (q <= 1)):
            raise ResemError("A probability must be between 0 and 1.")
        tail = np.minimum(q, 1 - q)
        size = np.where(tail > 0, self._sum().isf(np.where(tail > 0, tail, 0.5)), self.support()[1])
        return np.where(q > 0.5, -size, size)[()]

    def interval(self, confidence: Any = 0.95) -> tuple[Any, Any]:
        """The central range that holds this much probability."""
        upper = self.isf((1 - _floats(confidence)) / 2)
        return -upper, upper

    def support(self) -> tuple[float, float]:
        edge = sum(math.sqrt(square * x.threshold) for square, x in self._terms() if square > 0)
        edge = math.inf if self._sum().sd > 0 else edge
        return -edge, edge

    def mean(self) -> float:
        return 0.0

    def var(self) -> float:
        bounded = sum(square * region.v for square, region in self._terms())
        return self._gaussian() + bounded

    def std(self) -> float:
        return math.sqrt(self.var())

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        """Random values. These come from NumPy's generators, whose streams NumPy may change."""
        generator, parts = np.random.default_rng(random_state), self._sum()
        values = parts.sd * generator.standard_normal(size)
        for width, law in zip(parts.widths, parts.laws, strict=True):
            values = values + width * law.ppf(np.asarray(generator.random(size)))
        return values

    def _less(self, variance: float) -> "LimitLaw":
        """With this much less in its Gaussian part."""
        letters = ["S", "T", *map(str, range(len(self.others)))]
        balanced = dict(zip(letters, self._terms(), strict=True))
        return law_of(self._gaussian() - variance, balanced)

    def _gaussian(self) -> float:
        rest = 1 - self.R2_S - self.R2_T - sum(R2 for R2, _ in self.others)
        return self.scale**2 * rest if rest > 4e-16 else 0.0

    def _terms(self) -> list[tuple[Any, Region]]:
        own = (self.R2_S, Ball(self.J, self.a_S)), (self.R2_T, Ball(self.K, self.a_T))
        return [(self.scale**2 * R2, region) for R2, region in (*own, *self.others)]

    def _sum(self) -> Convolution:
        return Convolution.of(np.array(self._gaussian()), self._terms())

    @staticmethod
    def _at(function: Any, x: Any) -> Any:
        x = _floats(x)
        return np.where(np.isnan(x), np.nan, function(np.clip(np.nan_to_num(x), -1e150, 1e150)))[()]


def limit_law(
    *,
    R2_S: float = 0.0,
    R2_T: float = 0.0,
    J: int = 1,
    K: int = 1,
    a_S: Any = math.inf,
    a_T: Any = math.inf,
) -> LimitLaw:
    """The law of sqrt(n / V) (estimate - tau) in large samples. A threshold may be `accept(p)`.

    >>> from resem_dsl import accept
    >>> law = limit_law(R2_S=0.2, R2_T=0.5, J=2, K=4, a_S=accept(0.01), a_T=accept(0.01))
    >>> print(f"{law.ppf(0.975):.8f}")
    1.11794928
    """
    R2_S, R2_T = arguments.finite("R2_S", R2_S, 0, 1), arguments.finite("R2_T", R2_T, 0, 1)
    if R2_S + R2_T > 1 + 1e-12:
        raise ResemError(
            f"R2_S and R2_T are shares of one variance, so their sum cannot be {R2_S + R2_T:g}. "
            "Make it at most 1."
        )
    J, K = (arguments.whole(name, k, 0, 100_000) for name, k in (("J", J), ("K", K)))
    return LimitLaw(R2_S, R2_T, J, K, Ball.of(a_S, J).threshold, Ball.of(a_T, K).threshold)


def law_of(gaussian: float, balanced: Mapping[str, tuple[float, Region]]) -> LimitLaw:
    """From the Gaussian variance and, by letter, each variance that a region constrains."""
    balls = {x: term for x, term in balanced.items() if x in ("S", "T") and type(term[1]) is Ball}
    (S, first), (T, second) = (balls.get(letter, (0.0, Ball())) for letter in "ST")
    others = [term for letter, term in balanced.items() if letter not in balls]
    total = max(0.0, gaussian) + S + T + sum(part for part, _ in others)
    more = tuple((part / (total or 1), region) for part, region in others)
    shares = S / (total or 1), T / (total or 1)
    thresholds = first.threshold, second.threshold
    return LimitLaw(*shares, first.dimension, second.dimension, *thresholds, math.sqrt(total), more)


def _floats(values: Any) -> Floats:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise ResemError(f"Expected a number or an array of them, not {shown(values)}.") from None
