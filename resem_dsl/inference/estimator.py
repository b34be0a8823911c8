"""The estimate and the parts of its variance, for a batch of studies.

Each arm's regression splits the outcomes into a fitted part and a residual. The fitted part is
known under both arms for every unit, so the rules of the derivation apply to it directly. The
residuals add Neyman's variance. docs/methods.md gives the reasons.
"""

from collections.abc import Mapping
from functools import cached_property

import attrs
import numpy as np

from resem_dsl.arrays import Flags, Floats, Ints
from resem_dsl.inference import grouped
from resem_dsl.inference.cells import Cells
from resem_dsl.inference.regression import Regression
from resem_dsl.inference.trials import Model, StageModel, Trials
from resem_dsl.sampling.basis import inverse


@attrs.frozen(eq=False)
class Parts:
    """By study. Variances are matrices over the outcomes, and `balanced` ones multiply an L."""

    estimate: Floats
    gaussian: Floats
    balanced: Mapping[str, Floats]
    coefficients: Mapping[str, Floats]  # For the first outcome, on the encoded columns.
    df: Floats
    is_saturated: Flags


@attrs.frozen(eq=False)
class _Stage:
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
        weights = grouped.at_units(by_group[: len(trials.z)], self.labels) * unbiased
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


def estimate(model: Model, trials: Trials, v: Mapping[str, float], is_corrected: bool) -> Parts:
    """`v` is Var L by role. Unless `is_corrected`, no small-sample step is taken."""
    cells = Cells(trials, model.n_arms)
    everything = np.eye(trials.z.shape[1])
    last = model.program.stages[-1].role
    main = Regression(cells, cells.row_weights(last), everything)
    # The estimate is linear in the outcomes. These are each row's coefficients, by regression.
    signs = cells.for_rows(cells.signs, np.ones(1))
    linear = {main: signs * np.sqrt(main.weights * (1 - cells.centring))}

    value = cells.difference[1].copy()
    explained = np.zeros((*value.shape, value.shape[1]))
    balanced, coefficients = {}, {}
    for role, part in model.stages.items():
        stage, adjusted = _Stage(part, cells), part.adjusted
        # Without groups, the two stages' weights differ only by a constant in each arm.
        full = main
        if role != last and cells.n_groups > 1:
            full = Regression(cells, cells.row_weights(role), everything)
        left = stage.fitted(full)
        used = np.zeros((len(value), len(everything), value.shape[1]))
        is_estimated = part.stage.is_adjusted and part.fixed is None
        if is_estimated:
            optimum = stage.optimum(v[role] if is_corrected else None)
            axes = (part.both if is_corrected else adjusted).axes
            own = full if axes.shape[1] == len(everything) else attrs.evolve(full, axes=axes)
            used = best = optimum @ (stage.weighted_z @ left.mT)
            if own is not full:
                used = optimum @ (stage.weighted_z @ stage.fitted(own).mT)
            left = left - best.mT @ stage.z
            coefficients[role] = used[..., 0] @ adjusted.axes @ adjusted.basis.to_columns.T
            # Estimated coefficients are noisy, and the imbalance carries that into the estimate.
            linear[own] = linear.get(own, 0) - own.influence(stage.sensitivity(optimum))
        elif part.fixed is not None:
            used[..., 0] = adjusted.axes @ adjusted.basis.loadings @ part.fixed
            left = left - used.mT @ stage.z
            coefficients[role] = np.tile(part.fixed, (len(value), 1))
            # A column that is constant in the sample is not in z, but may miss its population mean.
            within = adjusted.basis.to_columns @ adjusted.basis.loadings @ part.fixed
            value[:, 0] -= (part.fixed - within) @ part.offset
        value -= (stage.imbalance()[:, None] @ used)[:, 0]

        explained += (left * stage.weights[:, None]) @ left.mT
        balanced[role] = np.zeros_like(explained)
        if not (is_estimated and set(part.stage.balanced) <= set(part.stage.adjusted)):
            cross = stage.weighted_z @ left.mT
            balanced[role] += cross.mT @ stage.on_balanced @ cross
        explained -= balanced[role]

    weights, is_saturated = main.multipliers(linear.pop(main) ** 2)
    weighted = {main: weights if is_corrected else main.weights}
    if is_corrected:
        weighted |= {other: other.multipliers(row**2)[0] for other, row in linear.items()}
    gaussian = explained + sum(
        (fit.residuals * weights[:, None]) @ fit.residuals.mT for fit, weights in weighted.items()
    )
    df = np.full(len(value), np.inf)
    if is_corrected and value.shape[1] == 1:
        by_row = sum(fit.residuals[:, 0] ** 2 * weights for fit, weights in weighted.items())
        steady = explained[:, 0, 0] + sum(
            v[role] * part[:, 0, 0] for role, part in balanced.items()
        )
        df = _satterthwaite(main, np.asarray(by_row), steady)
    return Parts(value, gaussian, balanced, coefficients, df, is_saturated)


def _satterthwaite(main: Regression, by_row: Floats, explained: Floats) -> Floats:
    cells = main.cells
    size = cells.counts[0].size + 1
    parts, freedom = (grouped.sums(cells.parts, size, x) for x in (by_row, main.freedom))
    total = np.maximum(parts.sum(1) + explained, 1e-300)
    noise = ((parts / total[:, None]) ** 2 / np.maximum(freedom, 1e-9)).sum(1)
    noise += (explained / total) ** 2 / max(cells.labels.shape[1] - 1, 1)
    return np.maximum(np.divide(1, noise, out=np.full(len(noise), np.inf), where=noise > 1e-30), 1)
