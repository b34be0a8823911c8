"""Each arm's regression on the covariates, with an intercept for each cell."""

from functools import cached_property

import attrs
import numpy as np

from resem_dsl.arrays import Floats
from resem_dsl.estimation.arm_cells import Cells
from resem_dsl.estimation.covariate_model import Span
from resem_dsl.linalg.basis import inverse, inverse_root

_FULL_LEVERAGE = 1 - 1e-7


@attrs.frozen(eq=False)
class Regression:
    """Weighted least squares on `rows`, on the covariates that `axes` span.

    Each arm has its own slopes, unless one set `is_shared`.
    """

    cells: Cells
    rows: Floats
    weights: Floats
    axes: Floats
    is_shared: bool
    _gram: Floats

    @classmethod
    def of(cls, cells: Cells, contrast: Floats, weights: Floats, is_shared: bool) -> "Regression":
        """On every covariate."""
        rows = cells.rows(contrast)
        gram = (rows * weights[:, None]) @ rows.mT
        return cls(cells, rows, weights, np.eye(cells.batch.z.shape[1]), is_shared, gram)

    def within(self, span: Span) -> "Regression":
        """On the covariates of `span` alone."""
        return attrs.evolve(self, axes=span.axes) if span.axes.shape[1] < len(self.axes) else self

    @cached_property
    def _slot_axes(self) -> Floats:
        n_arms = self.cells.n_arms
        by_arm = np.full((n_arms, 1), n_arms**-0.5) if self.is_shared else np.eye(n_arms)
        return np.kron(by_arm, self.axes)

    @cached_property
    def _root(self) -> Floats:
        """Its product with its transpose inverts the slots' cross-products, within `axes`."""
        slots, axes = self.cells.n_slots, self._slot_axes
        gram = axes.T @ self._gram[:, :slots, :slots] @ axes
        return axes @ inverse_root(gram, self.weights.sum(1))

    @cached_property
    def slopes(self) -> Floats:
        """By study, slot and outcome."""
        slots, root = self.cells.n_slots, self._root
        slopes = root @ (root.mT @ self._gram[:, :slots, slots:])
        if self.cells.n_arms > 1 and not self.is_shared:
            for study in np.flatnonzero((root == 0).all(1).any(1)).tolist():
                slopes[study] = self._borrowed(study, slopes[study])
        return slopes

    def _borrowed(self, study: int, slopes: Floats) -> Floats:
        """Of the slopes that fit equally well, those that differ least between the arms.

        So a category that one arm lacks gets the other arms' coefficient, in any coordinates.
        """
        slots, axes, n_arms = self.cells.n_slots, self._slot_axes, self.cells.n_arms
        z = self.cells.batch.z[study % len(self.cells.batch.z)]
        z = z - z.mean(1, keepdims=True)
        gap = np.kron(n_arms * np.eye(n_arms) - 1, z @ z.T / z.shape[1])
        root = self._root[study]
        free = axes @ axes.T - root @ root.T @ self._gram[study, :slots, :slots] @ axes @ axes.T
        return slopes - inverse(free @ gap @ free.T) @ gap @ slopes

    @cached_property
    def residuals(self) -> Floats:
        rows, slots = self.rows, self.cells.n_slots
        return rows[:, slots:] - self.slopes.mT @ rows[:, :slots]

    @cached_property
    def _whitened(self) -> Floats:
        return self._root.mT @ self.rows[:, : self.cells.n_slots]

    @cached_property
    def freedom(self) -> Floats:
        """1 - h for each row in use, and 0 for one that is fitted exactly or is not in use."""
        whitened = self._whitened
        leverage = self.cells.leverage + self.weights * np.einsum("bkn,bkn->bn", whitened, whitened)
        return (1 - leverage) * ((leverage < _FULL_LEVERAGE) & (self.weights > 0))

    def influence(self, direction: Floats) -> Floats:
        """Each row's coefficient in `direction @ slopes`, which is linear in the outcome."""
        return self.weights * (direction[:, None] @ self._root @ self._whitened)[:, 0]

    def noise(self, form: Floats) -> Floats:
        """Each row's coefficient on its own variance in the mean of `slopes.T @ form @ slopes`."""
        spread = (self._root.mT @ form @ self._root) @ self._whitened
        return self.weights**2 * np.einsum("bkn,bkn->bn", spread, self._whitened)
