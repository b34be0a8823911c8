"""One stage's choice with everything fixed: the units, their groups, and each group's count."""

import math
from functools import cached_property, lru_cache

import attrs
import numpy as np

from resem_dsl.arrays import Array, Floats, Ints, Words
from resem_dsl.compiler.program import Stage
from resem_dsl.errors import NoAcceptableDraw
from resem_dsl.laws.constrained import chi2_probability
from resem_dsl.laws.limit import threshold_value
from resem_dsl.runtime.chunks import check_stop
from resem_dsl.sampling import greedy, kernels
from resem_dsl.sampling.screen import build_screen
from resem_dsl.sampling.whitening import orthonormalize

# Work is counted in units touched, of which a core does roughly 1e10 in a second.
_WORK_PER_CALL = 3e8
_HOPELESS_WORK = 3e11
_PATIENT_WORK = 2e9
_FEW_CANDIDATES = 1e6


@attrs.frozen(eq=False)
class Found:
    """The outcome of several searches. `chosen` is meaningless where one is not `accepted`."""

    chosen: Array
    distances: Floats
    tries: Ints
    accepted: Array


@attrs.frozen(eq=False)
class Problem:
    """Choose `counts[g]` of the `sizes[g]` units in each group. Units are sorted by group."""

    stage: Stage
    sizes: Ints
    counts: Ints
    values: Floats  # Whitened: a choice's distance is the squared norm of its columns' sum.

    @classmethod
    def of(cls, stage: Stage, sizes: Ints, counts: Ints, shares: Floats, raw: Floats) -> "Problem":
        """Whiten `raw` in place. `shares` weighs the groups' mean differences."""
        rank = orthonormalize(raw, np.array(sizes), *scalings(stage, sizes, counts, shares))
        return cls(stage, sizes, counts, raw[:rank])

    @property
    def rank(self) -> int:
        return len(self.values)

    @cached_property
    def threshold(self) -> float:
        return threshold_value(self.stage.threshold, self.rank)

    @property
    def cutoff(self) -> float:
        return cutoff_of(self.threshold)

    @cached_property
    def chance(self) -> float:
        """The share of candidates that large-sample theory expects to be accepted."""
        return chi2_probability(self.threshold, self.rank)

    @cached_property
    def log_candidates(self) -> float:
        return sum(
            math.lgamma(size + 1) - math.lgamma(count + 1) - math.lgamma(size - count + 1)
            for size, count in zip(self.sizes.tolist(), self.counts.tolist(), strict=True)
        )

    @cached_property
    def work(self) -> int:
        """Roughly what one candidate costs."""
        units, count = self.values.shape[1], int(self.counts.sum())
        proposal = units if self._odds else 20 * count + units // 64
        return (300 + 100 * len(self.sizes) + proposal) * (1 + self.rank // 10)

    @cached_property
    def expected_tries(self) -> float:
        """If the candidates are few, trying them all settles the matter, whatever the theory."""
        tries = 1 / max(self.chance, 1e-300)
        is_small = self.log_candidates < math.log(_FEW_CANDIDATES)
        return min(tries, math.exp(self.log_candidates)) if is_small else tries

    def distance(self, chosen: Array) -> Floats:
        """The distance of each row of positions in `chosen`."""
        return (self.values[:, chosen].sum(-1) ** 2).sum(0)

    def default_max_tries(self, times: float = 1.0) -> int:
        """A bound that a sound search all but never meets. Refuses a hopeless threshold.

        `times` is how many such searches one draw needs.
        """
        if self.expected_tries * times * self.work > _HOPELESS_WORK:
            raise NoAcceptableDraw(
                f"The {self.stage.role} threshold is hopeless: about {self.chance / times:.2g} of "
                f"candidates meet it with {self.rank} covariates, so the search was not started. "
                f"{self._advice()} To search all the same, pass max_tries=."
            )
        # Small samples can accept far fewer than the nominal share, so cheap searches go on longer.
        patient = min(2e5, _PATIENT_WORK / self.work, 30 * math.exp(min(self.log_candidates, 20)))
        return math.ceil(max(30 * self.expected_tries, patient))

    def search(
        self,
        states: Words,
        max_tries: int,
        *,
        find_best: bool = False,
        stop_at_failure: bool = False,
    ) -> Found:
        """One search for each row of `states`."""
        size, states = len(states), states.copy()
        chosen = np.zeros((size, int(self.counts.sum())), np.uint32)
        distances, tries = np.full(size, np.inf), np.zeros(size, np.int64)
        is_long = size * min(self.expected_tries, max_tries) > 20
        is_screened = is_long and self._odds and self.chance < 0.5
        screen = self._screen if is_screened else build_screen(self.values, 0, False)
        budget, draw = max(1, int(_WORK_PER_CALL / self.work)), 0
        while draw < size:
            check_stop()
            draw = kernels.search(
                *(self._groups, self._odds, self.values, *screen, self.cutoff, max_tries),
                *(find_best, states, tries, distances, chosen, draw, budget),
            )
            if stop_at_failure and (distances[:draw] > self.cutoff).any():
                break
        if self.stage.is_greedy:
            distances = np.array([greedy.improve(self.values, row) for row in chosen])
        return Found(chosen, distances, tries, distances <= self.cutoff)

    def find(self, states: Words, max_tries: int) -> Found:
        """`search`, which must succeed."""
        found = self.search(states, max_tries, stop_at_failure=True)
        if not found.accepted.all():
            # Keeping the best distance slows a search, so only a failure is replayed for it.
            replay = self.search(states[~found.accepted][:1], max_tries, find_best=True)
            raise self.failure(max_tries, float(replay.distances[0]))
        return found

    def failure(self, tries: int, best: float) -> NoAcceptableDraw:
        what = "sample" if self.stage.role == "sampling" else "assignment"
        return NoAcceptableDraw(
            f"No acceptable {what} in {tries:,} tries. The best distance was {best:.4g}, and the "
            f"threshold is {self.threshold:.4g}. A category with an odd count, or one outsized "
            f"unit, can make close balance impossible. {self._advice()} Or raise max_tries=.",
            tries,
            best,
        )

    def _advice(self) -> str:
        return (
            "Relax the threshold with a larger accept(p), balance fewer covariates, or move "
            f"categories from mahalanobis(...) to {self.stage.letters.groups}=."
        )

    @cached_property
    def _groups(self) -> Words:
        return kernels.group_table(self.sizes, self.counts)

    @cached_property
    def _odds(self) -> int:
        return starting_odds(self.values.shape[1], int(self.counts.sum()))

    @cached_property
    def _screen(self) -> tuple[Words, Floats]:
        return build_screen(self.values, int(self.counts.sum()), True)


def scalings(stage: Stage, sizes: Ints, counts: Ints, shares: Floats) -> tuple[Floats, Floats]:
    """Each group's factors before and after `orthonormalize`.

    The imbalance is a sum of centred rows times `gain`. A sum of k of m centred rows has
    covariance k (m - k) / (m (m - 1)) times their cross-products.
    """
    spare, gain = sizes - counts, shares / np.maximum(counts, 1)
    if stage.role == "assignment":
        gain = gain * sizes / spare
    spread = np.sqrt(counts / sizes * spare / np.maximum(sizes - 1, 1))
    return gain * spread, np.divide(1, spread, out=np.zeros(len(sizes)), where=spread > 0)


def cutoff_of(threshold: float) -> float:
    """The threshold, with room for the rounding of a distance that equals it exactly."""
    return min(threshold * (1 + 1e-11) + 1e-22, 1e300)


@lru_cache(maxsize=256)
def starting_odds(units: int, count: int) -> int:
    """The chance in 64ths with which a candidate's bits start out set, or 0 to start empty.

    Finer odds take more random words, and coarser ones more flips. Seeded draws rest on this
    choice, so it is made in whole numbers.
    """
    if 16 * count < units:
        return 0

    def cost(odds: int) -> int:
        words = (7 - (odds & -odds).bit_length()) * -(-units // 64)
        surplus, noise = odds * units // 64 - count, math.isqrt(units * odds * (64 - odds)) // 160
        removals, additions = max(surplus, 0) + noise, max(-surplus, 0) + noise
        return words + 2 * (removals * 64 // odds + additions * 64 // (64 - odds))

    return min(range(1, 64), key=cost)
