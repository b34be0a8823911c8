"""Intervals for a 0/1 outcome with few events, where the estimated variance cannot be trusted.

Each arm's proportion gets an interval of its own, at the effective number of individuals that the
design gives it. For one proportion that is Clopper and Pearson's, as Korn and Graubard use it. For
a contrast they are Wilson's, and their reaches add in squares, as in Newcombe's interval.
"""

import attrs
import numpy as np
from scipy import special

from resem_dsl.arrays import Flags, Floats
from resem_dsl.estimation.arm_cells import Cells
from resem_dsl.linalg import group_sums

FEW_EVENTS = 30  # With this many of each value in every arm, the usual interval stands.
_PRIOR_EVENTS = 10  # A variance below the binomial one is half believed at this many events.


@attrs.frozen(eq=False)
class Proportions:
    """The arms that an estimate weighs. By study, `p` and the number of individuals `n` in each.

    `unsampled` is 1 - f in a survey, and 1 in an experiment.
    """

    weights: Floats
    p: Floats
    n: Floats
    unsampled: Floats

    @classmethod
    def of(cls, cells: Cells, individuals: float) -> "Proportions":
        """From totals, not yet normalised. A unit of size 1 holds this many `individuals`."""
        batch, studies = cells.batch, len(cells.labels)
        by_cell = (cells.shares[..., None] / np.maximum(cells.counts, 1)).reshape(studies, -1)
        weights = np.broadcast_to(group_sums.at_units(by_cell, cells.labels), cells.labels.shape)
        sized = weights if batch.sizes is None else weights * batch.sizes
        events, size, squares = (
            np.maximum(group_sums.sums(batch.arms, cells.n_arms, x), least)
            for x, least in (
                (weights * batch.y[:, 0], 0),
                (sized, 1e-100),
                (weights * sized, 1e-100),
            )
        )
        unsampled = np.ones(studies)
        if cells.n_arms == 1:
            unsampled = (weights * sized * (1 - batch.fractions)).sum(1) / squares[:, 0]
        p, n = np.minimum(events / size, 1), individuals * size**2 / squares
        return cls(np.ones(cells.n_arms), p, n, unsampled)

    def weighed(self, contrast: Floats) -> "Proportions":
        used = contrast != 0
        return Proportions(contrast[used], self.p[:, used], self.n[:, used], self.unsampled)

    def __sub__(self, other: "Proportions") -> "Proportions":
        p, n = np.hstack([self.p, other.p]), np.hstack([self.n, other.n])
        return Proportions(np.append(self.weights, -other.weights), p, n, self.unsampled)

    @property
    def events(self) -> Floats:
        """The number of the rarer value."""
        return self.n * np.minimum(self.p, 1 - self.p)

    def law(self, variance: Floats, df: Floats) -> "ProportionLaw":
        """For an estimate with this estimated `variance`, whose ratio to the binomial counts."""
        binomial = (self.weights**2 * self.p * (1 - self.p) / np.maximum(self.n - 1, 1)).sum(1)
        ratio = np.divide(variance, binomial, out=self.unsampled.copy(), where=binomial > 1e-24)
        events = self.events.sum(1)
        doubted = (events * ratio + _PRIOR_EVENTS * self.unsampled) / (events + _PRIOR_EVENTS)
        # Clusters make events count for less. So do pairs, in which only the discordant count.
        telling = np.minimum(ratio / np.maximum(self.unsampled, 1e-300), 1 / np.maximum(ratio, 1))
        is_rare, ratio = self.events.min(1) * telling < FEW_EVENTS, np.maximum(ratio, doubted)
        # Clusters, pairs and covariates leave fewer degrees of freedom than the individuals would.
        t = special.stdtrit(np.clip([df, self.n.min(1) - 1], 1, 1e12), 0.975)
        widening = np.maximum(t[0] / t[1], 1)
        ratio = np.maximum(ratio * widening**2 if len(self.weights) == 1 else ratio, 1e-30)
        return ProportionLaw(self.weights, self.p, self.n / ratio[:, None], widening, is_rare)


@attrs.frozen(eq=False)
class ProportionLaw:
    """`n` is effective. It is meant for the studies where the outcome `is_rare`."""

    weights: Floats
    p: Floats
    n: Floats
    widening: Floats  # That of Wald's interval, for its degrees of freedom.
    is_rare: Flags

    def limits(
        self, estimate: Floats, level: Floats | float, half: Floats
    ) -> tuple[Floats, Floats]:
        """A contrast's interval is no shorter than Wald's, which reaches `half` each way."""
        tail, weights = (1 - np.asarray(level)[..., None]) / 2, self.weights
        centre = self.in_range(estimate)
        if len(weights) == 1:
            p: Floats = centre[:, None] / weights
            low, high = _clopper_pearson(p, np.minimum(self.n, 1e15), tail)
        else:
            p, (low, high) = self.p, _wilson(self.p, self.n, tail)
        falls, rises = weights * (p - low), weights * (high - p)
        below, above = (
            np.sqrt((np.where(weights > 0, one, other) ** 2).sum(1))
            for one, other in ((falls, rises), (rises, falls))
        )
        least = 2 * half * self.widening * (len(weights) > 1)
        stretch = np.maximum(least / np.maximum(below + above, 1e-300), 1)
        return self.in_range(centre - stretch * below), self.in_range(centre + stretch * above)

    def in_range(self, values: Floats) -> Floats:
        return np.clip(values, np.minimum(self.weights, 0).sum(), np.maximum(self.weights, 0).sum())


def _clopper_pearson(p: Floats, n: Floats, tail: Floats) -> tuple[Floats, Floats]:
    def lower(share: Floats) -> Floats:
        events = np.maximum(n * share, 1e-300)
        return np.minimum(special.betaincinv(events, n - events + 1, tail), share)

    return lower(p), 1 - lower(1 - p)


def _wilson(p: Floats, n: Floats, tail: Floats) -> tuple[Floats, Floats]:
    pull = special.ndtri(tail) ** 2 / n
    reach = np.sqrt(pull * p * (1 - p) + pull**2 / 4)
    return (p + pull / 2 - reach) / (1 + pull), (p + pull / 2 + reach) / (1 + pull)
