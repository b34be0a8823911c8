"""The rules of the derivation, applied to the fitted outcomes of a batch of studies.

The fitted outcomes are linear in z, so each rule is a product of small matrices. A vector here
has a slot of z's length for each part that the stage keeps. The names are docs/methods.md's.
"""

from functools import cached_property

import attrs
import numpy as np

from resem_dsl.arrays import Floats, Ints
from resem_dsl.estimation.arm_cells import Cells
from resem_dsl.estimation.covariate_model import Span, StageModel
from resem_dsl.estimation.regression import Regression
from resem_dsl.linalg import group_sums
from resem_dsl.linalg.basis import inverse, inverse_root


@attrs.frozen(eq=False)
class StageTerm:
    """What one stage adds to an estimate and to its variance."""

    correction: Floats
    coefficients: Floats | None  # For the first outcome, on the encoded columns.
    gaussian: Floats
    balanced: Floats
    # For estimated coefficients: their regression, and each row's influence on the correction.
    influence: tuple[Regression, Floats] | None
    removed: Floats  # What a criterion that is not round has taken out of `balanced` already.
    noise: Floats  # By row: how much of its variance `gaussian` counts already.
    # What is left of phi outside and inside the criterion's reach, and the rest by unit.
    _free: Floats
    _constrained: Floats
    _rest: Floats | None


@attrs.frozen(eq=False)
class StageVariance:
    """The parts of the last stage are the arms. An earlier stage's one part shows the effect."""

    model: StageModel
    cells: Cells
    is_last: bool
    freed: float

    @cached_property
    def groups(self) -> Ints:
        batch = self.cells.batch
        if not self._drops:
            return batch.groups
        size = int(batch.strata.max()) + 1
        is_alone = group_sums.at_units(group_sums.sums(batch.strata, size), batch.strata) == 1
        return np.where(is_alone, size, batch.strata)  # Strata of one unit are taken together.

    @cached_property
    def group_sizes(self) -> Floats:
        return group_sums.sums(self.groups, int(self.groups.max()) + 1)

    @cached_property
    def z(self) -> Floats:
        return self._centred(self.cells.batch.z)

    @cached_property
    def unit_weights(self) -> Floats:
        """w_i**2 n_g / (n_g - 1), which turns a sum of squares into that of w_g**2 S2_g / n_g."""
        unbiased = self.group_sizes / np.maximum(self.group_sizes - 1, 1)
        return self.cells.batch.weights**2 * group_sums.at_units(unbiased, self.groups)

    @cached_property
    def part_shares(self) -> list[Floats]:
        """For each kept part, its share r of what is kept of each unit's group."""
        if self._drops:
            return [np.ones((1, 1))]
        counts = self.cells.counts
        shares = np.maximum(counts, 1) / np.maximum(counts.sum(-1, keepdims=True), 1)
        if len(self.groups) == 1 and (shares == shares[0]).all():
            shares = shares[:1]  # Redraws share these, unless lots vary their counts.
        return [group_sums.at_units(share, self.groups) for share in np.moveaxis(shares, -1, 0)]

    @property
    def kept(self) -> Floats:
        """f, the fraction of each unit's group that the stage keeps."""
        return self.cells.batch.fractions if self._drops else np.ones((1, 1))

    @cached_property
    def G(self) -> Floats:
        """The covariance of the parts' means of z: sum of w_g**2 (diag(1/r) - f) S2_g(z) / n_g."""
        width, n_parts = self.z.shape[1], len(self.part_shares)
        blocks = [self._gram(1 / share - self.kept) for share in self.part_shares]
        G = np.zeros((max(map(len, blocks)), n_parts, width, n_parts, width))
        if n_parts > 1:
            G -= self._gram(self.kept)[:, None, :, None]
        for part, block in enumerate(blocks):
            G[:, part, :, part] = block
        return G.reshape(len(G), n_parts * width, n_parts * width)

    @cached_property
    def imbalance(self) -> Floats:
        """Each part's mean of z, less that of the units that the stage split."""
        cells, adjusted = self.cells, self.model.adjusted
        whole = cells.batch.centre
        if whole is None:
            whole = (cells.batch.z @ cells.batch.weights[..., None])[..., 0]
        if self._drops:
            return whole + adjusted.axes @ adjusted.basis.to_columns.T @ self.model.offset
        means = cells.arm_means(cells.z[1]) - whole[:, None]
        return means.reshape(len(means), cells.n_slots)

    def loading(self, contrast: Floats) -> Floats:
        """The map from the arms' slopes to the slopes of what each part shows of an effect."""
        by_arm = np.diag(contrast) if self.is_last else contrast[None]
        return np.kron(by_arm, np.eye(self.z.shape[1]))

    def fitted(self, regression: Regression, contrast: Floats) -> tuple[Floats, Floats | None]:
        """phi, and for each unit whatever else is known of its effect."""
        cells, slopes = self.cells, regression.slopes
        phi = self.loading(contrast) @ slopes
        if self.is_last or cells.n_groups == 1:
            return phi, None
        # An earlier stage also acts on the differences between the blocks' effects.
        contrasts = cells.pooled(cells.contrasts(contrast))
        intercepts = contrasts[..., cells.n_slots :] - contrasts[..., : cells.n_slots] @ slopes
        rest = self._centred(np.take_along_axis(intercepts.mT, cells.batch.groups[:, None], axis=2))
        along = self._inverse(self.G) @ self._gram(1 - self.kept, self.z, rest)
        return phi + along, rest - along.mT @ self.z

    def projector(self, span: Span, gram: Floats) -> Floats:
        """The inverse of `gram` on the differences between the parts' means of a covariate set."""
        axes = np.kron(self._differences, span.axes)
        return axes @ self._inverse(axes.T @ gram @ axes) @ axes.T

    @cached_property
    def P(self) -> Floats:
        """Takes phi to the part of it that the criterion constrains."""
        return self.projector(self.model.balanced, self.G) @ self.G

    @cached_property
    def N(self) -> Floats | None:
        """For a criterion that is not round, takes the constrained part of phi to what is left."""
        stage, span = self.model.stage, self.model.balanced
        if stage.is_round or not stage.is_constrained or not span.axes.size:
            return None
        columns = np.kron(self._differences, span.axes @ span.basis.loadings).T
        whiten, others = inverse_root(self.G, self._scale), self._differences.shape[1]
        roots, narrowings = self.G @ whiten, []
        for root in roots:
            differences = (columns @ root).reshape(others, len(span.owners), -1).swapaxes(0, 1)
            # A column that does not vary within these groups has only rounding error.
            is_real = (differences**2).sum((1, 2)) > 1e-14 * (root**2).sum() * (
                span.basis.loadings**2
            ).sum(0)
            narrowings.append(
                stage.shape(differences * is_real[:, None, None], span.owners).narrowing()
            )
        return whiten @ np.array(narrowings) @ roots.mT

    @property
    def _differences(self) -> Floats:
        """Each kept part's weight in each difference from the first part."""
        n_parts = len(self.part_shares)
        if n_parts == 1:
            return np.ones((1, 1))
        return np.vstack([-np.ones(n_parts - 1), np.eye(n_parts - 1)])

    def A(self, v: float | None) -> Floats:
        """Takes phi to the adjustment that minimises the variance, given the criterion's v."""
        gram = self.G
        if v is not None and not self.model.stage.is_contained:
            gram = gram - (1 - v) * (gram @ self.P)
            if self.N is not None:
                left = self.N @ self.P
                gram = gram - self.G @ self.P + left.mT @ self.G @ left
        return self.projector(self.model.adjusted, gram) @ gram

    def term(self, full: Regression, contrast: Floats, v: float, is_corrected: bool) -> StageTerm:
        """`full` is the regression on every covariate, and `v` is the stage's Var L."""
        model, adjusted = self.model, self.model.adjusted
        phi, rest = self.fitted(full, contrast)
        used, correction = np.zeros_like(phi), np.zeros((len(phi), phi.shape[2]))
        coefficients = influence = None
        if model.is_estimated:
            is_optimal = model.stage.slopes == "optimal"
            A: Floats = np.eye(phi.shape[1])
            if is_optimal or not self.is_last:
                A = self.A(v if is_corrected and is_optimal else None)
            # The paper's coefficients come from a regression on the stage's own covariates.
            own = full.within(model.both if is_corrected and is_optimal else adjusted)
            used = A @ (phi if own is full else self.fitted(own, contrast)[0])
            phi = phi - (A @ phi if is_optimal else used)
            coefficients = self._on_columns(
                (own.slopes if self.is_last and not is_optimal else used)[..., 0]
            )
            sensitivity = (self.imbalance[:, None] @ A @ self.loading(contrast))[:, 0]
            influence = own, own.influence(sensitivity)
        elif model.fixed is not None:
            slope = adjusted.basis.loadings @ model.fixed
            used[..., 0] = np.kron(contrast if self.is_last else [1], adjusted.axes @ slope)
            phi = phi - used
            coefficients = np.tile(model.fixed, (len(phi), 1))
            # A column that is constant in the sample is not in z, but may miss its population mean.
            correction[:, 0] = (model.fixed - adjusted.basis.to_columns @ slope) @ model.offset
        correction += (self.imbalance[:, None] @ used)[:, 0]

        constrained = np.zeros_like(phi) if model.stage.removes_balanced else self.P @ phi
        free, noise = phi - (1 - self.freed**0.5) * constrained, np.zeros(1)
        constrained = (1 - self.freed) ** 0.5 * constrained
        removed = np.zeros((1, 1, 1))
        if not model.stage.removes_balanced and self.N is not None:
            whole, constrained = constrained, self.N @ constrained
            removed = whole.mT @ self.G @ whole - constrained.mT @ self.G @ constrained
        if is_corrected and self._drops:
            inflation, noise = self._small_sample(full, contrast)  # type: ignore[assignment]
            widening = np.sqrt(inflation)[:, None, None]
            free, rest = free * widening, None if rest is None else rest * widening
        gaussian, balanced = (x.mT @ self.G @ x for x in (free, constrained))
        if rest is not None:
            gaussian = gaussian + self._gram(1 - self.kept, rest, rest)
        parts = gaussian, balanced, influence, removed, noise, free, constrained, rest
        return StageTerm(correction, coefficients, *parts)

    def roots(self, term: StageTerm) -> tuple[Floats, Floats]:
        """For the first outcome, by study, part and unit: squares that sum to the two variances.

        With values a and shares r, the sum of r (a / r - t sum(a))**2 is that of a**2 / r less
        f sum(a)**2, when t = 1 - sqrt(1 - f).
        """
        shares = np.stack(np.broadcast_arrays(*self.part_shares), axis=1)
        t, scale = 1 - np.sqrt(np.maximum(1 - self.kept, 0))[:, None], self.unit_weights[:, None]

        def root(phi: Floats, rest: Floats | None) -> Floats:
            values = phi[..., 0].reshape(len(phi), shares.shape[1], self.z.shape[1]) @ self.z
            values = values if rest is None else values + rest[:, :1]
            return np.sqrt(scale * shares) * (values / shares - t * values.sum(1, keepdims=True))

        return root(term._free, term._rest), root(term._constrained, None)

    def _small_sample(self, full: Regression, contrast: Floats) -> tuple[Floats, Floats]:
        """Mend two biases in the effect variance that sampling leaves unbalanced.

        Projecting a sample on covariates uses up degrees of freedom, which makes it too small. The
        slopes behind the fitted effects are noisy, which makes it too large.
        """
        model, inflation = self.model, np.ones(1)
        taken = self.G @ self.projector(
            model.both if model.is_estimated else model.balanced, self.G
        )
        if model.is_estimated or model.stage.is_constrained:
            freedom = self.z.shape[2] - (self.group_sizes > 0).sum(1)
            left = freedom - np.trace(taken, axis1=1, axis2=2)
            inflation = np.maximum(freedom, 1) / np.maximum(left, 1)
        loading = self.loading(contrast)
        return inflation, full.noise(loading.T @ (self.G - taken @ self.G) @ loading)

    def _on_columns(self, vector: Floats) -> Floats:
        """The slots of `vector` that `Stage.coefficient_names` names, in the encoded columns."""
        stage, adjusted = self.model.stage, self.model.adjusted
        slots = len(stage.coefficient_names(("",)))
        by_part = vector.reshape(len(vector), len(self.part_shares), self.z.shape[1])[:, -slots:]
        return (by_part @ adjusted.axes @ adjusted.basis.to_columns.T).reshape(len(vector), -1)

    @property
    def _drops(self) -> bool:
        return self.model.stage.split.drops

    def _centred(self, values: Floats) -> Floats:
        return group_sums.centred(values, self.groups, self.group_sizes.shape[1])[0]

    def _gram(self, factor: Floats, *sides: Floats) -> Floats:
        """The cross-products of z, or of two `sides`, under `unit_weights` times `factor`."""
        if not sides and factor.shape[1] == 1:
            return factor[:, None] * self._plain_gram
        left, right = sides or (self.z, self.z)
        return (left * (self.unit_weights * factor)[:, None]) @ right.mT

    @cached_property
    def _plain_gram(self) -> Floats:
        return self._gram(np.ones((1, 1)), self.z, self.z)

    @cached_property
    def _scale(self) -> Floats:
        return (self.unit_weights * (1 / self.part_shares[-1] - self.kept)).sum(1)

    def _inverse(self, gram: Floats) -> Floats:
        return inverse(gram, self._scale)
