"""The rules of the derivation, applied to the fitted outcomes of a batch of studies."""

from functools import cached_property

import attrs
import numpy as np

from resem_dsl.arrays import Floats, Ints
from resem_dsl.inference import grouped
from resem_dsl.inference.cells import Cells
from resem_dsl.inference.regression import Regression
from resem_dsl.inference.trials import StageModel
from resem_dsl.sampling.basis import inverse


@attrs.frozen(eq=False)
class Effect:
    """What one stage adds to the estimate and to its variance."""

    correction: Floats
    coefficients: Floats | None  # For the first outcome, on the encoded columns.
    gaussian: Floats
    balanced: Floats
    # For estimated coefficients: their regression, and each row's influence on the correction.
    influence: tuple[Regression, Floats] | None
    noise: Floats  # By row: how much of its variance `gaussian` counts already.


@attrs.frozen(eq=False)
class FittedStage:
    """A stage's covariance of covariates and fitted outcomes, estimated from the sample."""

    model: StageModel
    cells: Cells

    @property
    def is_sampling(self) -> bool:
        return self.model.stage.role == "sampling"

    @cached_property
    def labels(self) -> Ints:
        trials = self.cells.trials
        if not self.is_sampling:
            return trials.groups
        size = int(trials.strata.max()) + 1
        is_alone = grouped.at_units(grouped.sums(trials.strata, size), trials.strata) == 1
        return np.where(is_alone, size, trials.strata)  # Strata of one unit are taken together.

    @cached_property
    def size(self) -> int:
        return int(self.labels.max()) + 1

    @cached_property
    def weights(self) -> Floats:
        trials, cells = self.cells.trials, self.cells
        counts = grouped.sums(self.labels, self.size)
        unbiased = grouped.at_units(counts / np.maximum(counts - 1, 1), self.labels)
        if self.is_sampling:
            return trials.weights**2 * (1 - trials.fractions) * unbiased
        by_group = cells.shares**2 / np.maximum(cells.counts.prod(-1), 1)
        if len(self.labels) == 1 and (by_group == by_group[0]).all():
            by_group = by_group[:1]  # Redraws share these, unless lots vary their counts.
        weights = grouped.at_units(by_group, self.labels) * unbiased
        return np.broadcast_to(weights, (len(weights), trials.z.shape[2]))

    @cached_property
    def z(self) -> Floats:
        return grouped.centred(self.cells.trials.z, self.labels, self.size)[0]

    @cached_property
    def weighted_z(self) -> Floats:
        return self.z * self.weights[:, None]

    @cached_property
    def gram(self) -> Floats:
        return self.weighted_z @ self.z.mT

    @cached_property
    def loadings(self) -> list[Floats]:
        """What the stage acts on, as a weight on each arm's outcome."""
        cells = self.cells
        if self.is_sampling:
            return [np.full((1, 1), sign) for sign in cells.signs]
        treated = cells.counts[..., 1] / np.maximum(cells.counts.sum(-1), 1)
        treated = grouped.at_units(treated, self.labels)
        return [treated, 1 - treated]

    def fitted(self, regression: Regression) -> Floats:
        """The fitted part of what the stage acts on, centred in the stage's groups."""
        cells, slopes = self.cells, regression.slopes
        by_arm = np.split(slopes, cells.n_arms, axis=1)
        fitted = sum(
            loading[:, None] * (slope.mT @ self.z)
            for loading, slope in zip(self.loadings, by_arm, strict=True)
        )
        if self.is_sampling and cells.n_arms == 2 and cells.n_groups > 1:
            # Sampling also acts on the differences between the blocks' effects.
            contrasts = cells.pooled_contrasts
            intercepts = contrasts[..., cells.n_slots :] - contrasts[..., : cells.n_slots] @ slopes
            by_unit = np.take_along_axis(intercepts.mT, cells.trials.groups[:, None], axis=2)
            fitted = fitted + grouped.centred(by_unit, self.labels, self.size)[0]
        return np.asarray(fitted)

    def projector(self, axes: Floats, gram: Floats) -> Floats:
        return axes @ inverse(axes.T @ gram @ axes, self.weights.sum(1)) @ axes.T

    @cached_property
    def on_balanced(self) -> Floats:
        return self.projector(self.model.balanced.axes, self.gram)

    def optimum(self, v: float | None) -> Floats:
        """The map from cov(z, what the stage acts on) to the variance-minimising coefficients."""
        keep = np.eye(self.gram.shape[1])
        if v is not None and not self.model.stage.is_contained:
            keep = keep - (1 - v) * (self.gram @ self.on_balanced)
        return self.projector(self.model.adjusted.axes, keep @ self.gram) @ keep

    def imbalance(self) -> Floats:
        """The difference that the adjustment multiplies, in terms of z."""
        trials, adjusted = self.cells.trials, self.model.adjusted
        if not self.is_sampling:
            return self.cells.difference[0]
        offset = adjusted.axes @ adjusted.basis.to_columns.T @ self.model.offset
        return (trials.z @ trials.weights[..., None])[..., 0] + offset

    def sensitivity(self, optimum: Floats) -> Floats:
        """How the adjustment to the estimate changes with each slot's slope."""
        pull = self.imbalance()[:, None] @ optimum @ self.weighted_z
        slots = [((pull * loading[:, None]) @ self.z.mT)[:, 0] for loading in self.loadings]
        return np.concatenate(slots, axis=1)

    def effect(self, full: Regression, v: float, is_corrected: bool) -> Effect:
        """`full` is the regression on every covariate, and `v` is the stage's Var L."""
        model, adjusted = self.model, self.model.adjusted
        left = self.fitted(full)
        used = np.zeros((len(left), self.z.shape[1], left.shape[1]))
        correction, coefficients, influence = np.zeros(left.shape[:2]), None, None
        is_estimated = model.stage.is_adjusted and model.fixed is None
        if is_estimated:
            optimum = self.optimum(v if is_corrected else None)
            used = best = optimum @ (self.weighted_z @ left.mT)
            # The paper's coefficients come from a regression on the stage's own covariates.
            axes, own = (model.both if is_corrected else adjusted).axes, full
            if axes.shape[1] < len(axes):
                own = attrs.evolve(full, axes=axes)
                used = optimum @ (self.weighted_z @ self.fitted(own).mT)
            left = left - best.mT @ self.z
            coefficients = used[..., 0] @ adjusted.axes @ adjusted.basis.to_columns.T
            influence = own, own.influence(self.sensitivity(optimum))
        elif model.fixed is not None:
            used[..., 0] = adjusted.axes @ adjusted.basis.loadings @ model.fixed
            left = left - used.mT @ self.z
            coefficients = np.tile(model.fixed, (len(left), 1))
            # A column that is constant in the sample is not in z, but may miss its population mean.
            within = adjusted.basis.to_columns @ adjusted.basis.loadings @ model.fixed
            correction[:, 0] = (model.fixed - within) @ model.offset
        correction += (self.imbalance()[:, None] @ used)[:, 0]

        total = (left * self.weights[:, None]) @ left.mT
        balanced = np.zeros_like(total)
        if not (is_estimated and set(model.stage.balanced) <= set(model.stage.adjusted)):
            cross = self.weighted_z @ left.mT
            balanced = cross.mT @ self.on_balanced @ cross
        gaussian, noise = total - balanced, np.zeros(1)
        if is_corrected and self.is_sampling:
            gaussian, noise = self._unbiased(gaussian, full, is_estimated)
        return Effect(correction, coefficients, gaussian, balanced, influence, noise)

    def _unbiased(
        self, gaussian: Floats, full: Regression, is_estimated: bool
    ) -> tuple[Floats, Floats]:
        """Mend two small-sample biases in the effect variance that sampling leaves unbalanced.

        Projecting a sample on covariates uses up degrees of freedom, which makes it too small. The
        slopes behind the fitted effects are noisy, which makes it too large.
        """
        span = self.model.both if is_estimated else self.model.balanced
        taken = self.gram @ self.projector(span.axes, self.gram)
        if is_estimated or self.model.stage.is_constrained:
            freedom = self.z.shape[2] - (grouped.sums(self.labels, self.size) > 0).sum(1)
            kept = np.maximum(freedom - np.trace(taken, axis1=1, axis2=2), 1)
            gaussian = gaussian * (np.maximum(freedom, 1) / kept)[:, None, None]
        signs = np.outer(self.cells.signs, self.cells.signs)[None]
        return gaussian, full.noise(np.kron(signs, self.gram - taken @ self.gram).astype(float))
