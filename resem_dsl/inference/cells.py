"""A study cut into cells, one for each arm of each group, and the rows that regressions use.

A cell of two or more units gives a row for each, centred on the cell. A group with a single unit
in an arm has no spread of its own, so such groups are pooled: each gives one row, its contrast
less their mean contrast. A row holds each arm's covariates in a slot of their own, then outcomes.
"""

from functools import cached_property

import attrs
import numpy as np

from resem_dsl.arrays import Flags, Floats, Ints
from resem_dsl.inference import grouped
from resem_dsl.inference.trials import Trials


@attrs.frozen(eq=False)
class Cells:
    trials: Trials
    n_arms: int

    @cached_property
    def n_groups(self) -> int:
        return int(self.trials.groups.max()) + 1

    @cached_property
    def labels(self) -> Ints:
        return self.trials.groups * self.n_arms + self.trials.arms

    @cached_property
    def counts(self) -> Floats:
        """By study, group and arm."""
        counts = grouped.sums(self.labels, self.n_groups * self.n_arms)
        return counts.reshape(len(counts), self.n_groups, self.n_arms)

    @cached_property
    def shares(self) -> Floats:
        """Each group's weight, by study."""
        shares = grouped.sums(self.trials.groups, self.n_groups, self.trials.weights)
        return np.broadcast_to(shares, self.counts.shape[:2])

    @cached_property
    def z(self) -> tuple[Floats, Floats]:
        return grouped.centred(self.trials.z, self.labels, self.n_groups * self.n_arms)

    @cached_property
    def y(self) -> tuple[Floats, Floats]:
        return grouped.centred(self.trials.y, self.labels, self.n_groups * self.n_arms)

    @cached_property
    def signs(self) -> Floats:
        return np.array([-1.0, 1.0][-self.n_arms :])

    @cached_property
    def contrasts(self) -> Floats:
        """Each group's contrast between its arms (or its mean), laid out like a row."""
        shape = self.counts.shape
        z, y = (means.reshape(*shape, means.shape[-1]) for _, means in (self.z, self.y))
        slots = (z * self.signs[:, None]).reshape(*shape[:2], self.n_slots)
        return np.concatenate([slots, self.signs @ y], axis=-1)

    @property
    def n_slots(self) -> int:
        return self.n_arms * self.trials.z.shape[1]

    @cached_property
    def difference(self) -> tuple[Floats, Floats]:
        """The weighted contrast of the covariates, and that of the outcomes."""
        total = (self.shares[:, None, :] @ self.contrasts)[:, 0]
        slots = total[:, : self.n_slots].reshape(len(total), self.n_arms, self.trials.z.shape[1])
        return slots.sum(1), total[:, self.n_slots :]

    @cached_property
    def unsampled(self) -> Floats:
        """1 - f, averaged over each group."""
        trials, sizes = self.trials, self.counts.sum(-1)
        return grouped.sums(trials.groups, self.n_groups, 1 - trials.fractions) / np.maximum(
            sizes, 1
        )

    @cached_property
    def is_pooled(self) -> Flags:
        is_random = self.shares > 0
        if self.n_arms == 1:
            is_random = is_random & (self.unsampled > 0)
        pooled = is_random & (self.counts.min(-1) == 1)
        # A pool needs two groups, so a lone one takes in the lightest of the others.
        others = is_random & ~pooled
        for study in np.flatnonzero((pooled.sum(1) == 1) & others.any(1)):
            pooled[study, np.where(others[study], self.shares[study], np.inf).argmin()] = True
        return pooled

    @cached_property
    def pool_shares(self) -> Floats:
        shares = self.shares * self.is_pooled
        return shares / np.maximum(shares.sum(1, keepdims=True), 1e-300)

    @cached_property
    def pooled_contrasts(self) -> Floats:
        """`contrasts`, with the pool's mean in the place of each pooled group's own."""
        mean = self.pool_shares[:, None, :] @ self.contrasts
        return np.where(self.is_pooled[..., None], mean, self.contrasts)

    @cached_property
    def rows(self) -> Floats:
        """By study, column and row."""
        (z, _), (y, _), width = self.z, self.y, self.trials.z.shape[1]
        units = z.shape[2]
        extra = self.n_groups if self.is_pooled.any() else 0
        rows = np.empty((len(z), self.n_slots + y.shape[1], units + extra))
        for arm in range(self.n_arms):
            slot = rows[:, arm * width : (arm + 1) * width, :units]
            np.multiply(z, (self.trials.arms == arm).astype(float)[:, None], out=slot)
        rows[:, self.n_slots :, :units] = y
        if extra:
            rows[:, :, units:] = (self.contrasts - self.pooled_contrasts).mT
        return rows

    def for_rows(self, by_cell: Floats, by_pooled_group: Floats) -> Floats:
        """A value for each row. Units in pooled groups, and groups not pooled, get zero."""
        by_cell = np.broadcast_to(by_cell * ~self.is_pooled[..., None], self.counts.shape)
        by_unit = grouped.at_units(by_cell.reshape(len(by_cell), -1), self.labels)
        by_unit = np.broadcast_to(by_unit, self.labels.shape)
        if not self.is_pooled.any():
            return by_unit
        return np.concatenate([by_unit, by_pooled_group * self.is_pooled], axis=1)

    @cached_property
    def parts(self) -> Ints:
        """Each row's cell, with the pool as one more."""
        pool = np.full(
            (len(self.labels), self.rows.shape[2] - self.labels.shape[1]), self.counts[0].size
        )
        return np.concatenate([self.labels, pool], axis=1)

    @cached_property
    def centring(self) -> Floats:
        """The leverage that each row has from being centred."""
        return self.for_rows(1 / np.maximum(self.counts, 1), self.pool_shares)

    def row_weights(self, role: str) -> Floats:
        """Weights under which a sum of squared rows estimates that stage's share of a variance."""
        shares, counts = self.shares[..., None], self.counts
        if role == "assignment":
            by_cell = shares**2 / np.maximum(counts, 1)
        else:
            sizes = np.maximum(counts.sum(-1, keepdims=True), 1)
            by_cell = shares**2 / sizes * self.unsampled[..., None]
        return self.for_rows(by_cell * (counts > 1) / np.maximum(counts - 1, 1), self._pool_weights)

    @cached_property
    def _pool_weights(self) -> Floats:
        """With these weights k, the sum of k (contrast - mean)**2 never falls short on average.

        A group with share s and variance V adds (k (1 - 2 s) + s**2 sum(k)) V to its mean, where
        s**2 V is due. For matched pairs this is the usual estimator.
        """
        s = self.pool_shares
        rest = np.maximum(1 - s, 1e-12)
        weights = (s / rest) ** 2
        cover = np.where(self.is_pooled, (1 - 2 * s) / rest**2, np.inf).min(1) + weights.sum(1)
        total = (self.shares * self.is_pooled).sum(1)
        return weights * (total**2 / np.where(self.is_pooled.sum(1) > 1, cover, 1.0))[:, None]
