"""Every effect's fit in a complex sample.

The estimate is a weighted mean, or the assignment's own estimator on weighted totals. The sampling
stages then act on each row's part in its error. Stages whose units are larger than a later one's
see that stage's noise too, so the later stage adds only the share that they leave uncounted.
"""

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from resem_dsl.arrays import Flags, Floats, Ints
from resem_dsl.estimation.batch import Batch
from resem_dsl.estimation.calibration import Calibration
from resem_dsl.estimation.covariate_model import Model
from resem_dsl.estimation.estimator import Fit
from resem_dsl.estimation.fitting import fits_of
from resem_dsl.estimation.freedom import effective, satterthwaite
from resem_dsl.estimation.proportions import Proportions
from resem_dsl.estimation.roots import Roots, Source
from resem_dsl.estimation.sampling_variance import Level, SamplingVariance, Term
from resem_dsl.laws.predicted_interval import SIZE_POWER
from resem_dsl.studies.study import Study

_UNIT, _POOL = Source("unit", 0), Source("pool", 0)


@attrs.frozen(eq=False)
class ComplexEstimator:
    """Its arrays have a value for each of the study's rows, in the order of their ids."""

    study: Study

    def fits(self, members: Flags, is_binary: bool) -> list[Fit]:
        """For the rows of the table that are `members`."""
        study = self.study
        weights = self._weights * members[study.units.rows]
        weights = weights / max(weights.sum(), 1e-300)
        if not study.program.has_arms:
            return [self._mean(weights, is_binary)]
        experiment = study.experiment
        model = Model.of(experiment.program, study.units, members)
        batch = Batch.of(experiment, model.z, [study.outcome], members)
        options = {"with_roots": True, "is_binary": is_binary}
        fits = fits_of(model, batch, experiment.regions, "corrected", **options)
        return [self._effect(fit, weights) for fit in fits]

    def name_of(self, place: int) -> str:
        """The unit behind one of a fit's roots."""
        for level in self.levels[::-1]:
            if place < len(level.units):
                break
            place -= len(level.units)
        return level.units.name_of(place)

    @cached_property
    def calibration(self) -> Calibration:
        study = self.study
        is_seen = study.units.everyone if study.is_seen is None else study.is_seen
        return Calibration.of(study, is_seen[study.units.rows])

    @cached_property
    def levels(self) -> list[Level]:
        units = self.study.units
        return [
            Level(stage, units.in_clusters(stage.mechanism.clusters))
            for stage in self.study.program.stages
        ]

    @cached_property
    def stages(self) -> list[SamplingVariance]:
        selections, stages = self.study.units.selections, list[SamplingVariance]()
        for at, (level, selection) in enumerate(zip(self.levels, selections, strict=False)):
            reach = np.ones(len(level.codes))
            for later in range(at + 1, len(selections)):
                reach = reach * (selections[later].chances if self._is_inside[at, later] else 1)
            uncounted = self._uncounted(stages, at, level.codes)
            stages.append(
                SamplingVariance(level, selection, level.units.first_of(reach), uncounted)
            )
        return stages

    @cached_property
    def _is_inside(self) -> Flags:
        """For each pair of stages, whether the second takes the first's units whole."""
        return np.array([[one.is_inside(other) for other in self.levels] for one in self.levels])

    def _uncounted(self, earlier: list[SamplingVariance], at: int, pieces: Ints) -> Floats:
        """The share of each piece's noise, at stage `at`, that the `earlier` terms do not hold."""
        share = np.ones(int(pieces.max()) + 1)
        for place, stage in enumerate(earlier):
            if not self._is_inside[place, at]:
                share *= 1 - stage.counted(pieces)
        return share

    @property
    def _weights(self) -> Floats:
        assert self.study.units.weights is not None
        return self.study.units.weights

    def _mean(self, weights: Floats, is_binary: bool) -> Fit:
        study, g = self.study, self.calibration.g
        y = study.outcome[study.units.rows]
        origin = y[weights.argmax()]  # Measured from this, a constant outcome is exactly zero.
        y, size = np.where(weights > 0, y - origin, 0), float(weights @ g)
        is_empty = size <= 0
        mean = (weights * g) @ y / (size if size > 0 else 1)
        x = weights * (y - mean) / (size if size > 0 else 1)
        proportions = None
        if is_binary and not is_empty:
            chances = np.prod([stage.chances for stage in study.units.selections], axis=0)
            squares, p = weights**2, np.clip([[origin + weights @ y]], 0, 1)
            unsampled = np.array([squares @ (1 - chances) / squares.sum()])
            proportions = Proportions(np.ones(1), p, np.array([[1 / squares.sum()]]), unsampled)
        nothing = np.zeros((1, 0))
        roots = Roots({}, {"unit": nothing, "pool": np.zeros((1, 1))}, nothing.astype(np.int64))
        flags = np.array([False]), np.array([is_empty])
        fit = Fit(np.array([[origin + mean]]), nothing, (), (), nothing, *flags, roots, proportions)
        return self._sampled(fit, x, 0 * x, weights)

    def _effect(self, fit: Fit, weights: Floats) -> Fit:
        """From the fit that takes the sample as the population."""
        assert fit.roots is not None
        assert fit.effects is not None
        last, at, blocks = self.levels[-1], len(self.stages), self.study.blocks
        by_unit, by_block = (fit.roots.blocks[source][0, 0] for source in (_UNIT, _POOL))
        row_blocks, g = blocks.codes[last.codes], self.calibration.g
        block_shares = self._weights / np.bincount(row_blocks, self._weights)[row_blocks]
        # The share 1 / n of a block's noise is in its fitted effect already.
        noise = last.spread(by_unit * np.sqrt(1 - 1 / blocks.sizes[blocks.codes]))
        noise += by_block[row_blocks] * block_shares
        scales = {
            _UNIT: np.sqrt(self._uncounted(self.stages, at, last.codes))
            * last.sums(g * last.row_shares),
            _POOL: np.sqrt(self._uncounted(self.stages, at, row_blocks))
            * np.bincount(row_blocks, g * block_shares),
        }
        own: dict[Source, Any] = {
            source._replace(number=at) if source.kind == "fitted" else source: block
            * scales.get(source, 1)
            for source, block in fit.roots.blocks.items()
        }
        freedom = {x.kind: fit.roots.freedom[x.kind] * (scales[x] != 0) for x in scales}
        freedom["unit"] = np.minimum(freedom["unit"], self._freedom(fit, weights, scales[_UNIT]))
        proportions = fit.proportions
        if proportions is not None:
            evenness = 1 / max((weights**2).sum() * np.count_nonzero(weights), 1)
            proportions = attrs.evolve(proportions, n=proportions.n * evenness)
        fit = attrs.evolve(fit, roots=Roots(own, freedom, fit.roots.cells), proportions=proportions)
        return self._sampled(fit, last.spread(fit.effects[0]), g * noise, weights)  # type: ignore[index]

    def _freedom(self, fit: Fit, weights: Floats, scale: Any) -> Floats:
        """That of the assigned units, of which the sampling may leave only a few uncounted."""
        assert fit.leverage is not None
        assert fit.roots is not None
        squares, freedom = (x[:, : len(scale)] for x in fit.leverage)
        sizes = self.levels[-1].sums(weights)
        freedom = freedom * (scale * sizes > 0)
        return effective(
            freedom, squares * freedom * scale**2 * sizes**SIZE_POWER, fit.roots.cells, True
        )

    def _terms(self, x: Floats, noise: Floats, weights: Floats) -> list[Term]:
        """From the last sampling stage to the first."""
        terms, calibration = dict[int, Term](), self.calibration
        for at, stage in reversed(list(enumerate(self.stages))):
            level, is_inside = stage.level, self._is_inside[at]
            values = x + noise * ~is_inside[-1]
            values -= sum(term.imbalance for later, term in terms.items() if not is_inside[later])
            shares = np.maximum(level.sums(calibration.shares), 1e-300)
            leverage = sum(level.sums(calibration.shares * z) ** 2 for z in calibration.z) / shares
            is_credited = self.study.program.is_credited(level.stage)
            terms[at] = stage.term(values, weights, leverage, is_credited)
        return list(terms.values())

    def _sampled(self, fit: Fit, known: Floats, noise: Floats, weights: Floats) -> Fit:
        """`fit` with the sampling stages. By row, `known` and `noise` add up to its error."""
        assert fit.roots is not None
        calibration, program = self.calibration, self.study.program
        x, gamma = calibration.residuals(known)
        terms, blocks = self._terms(x, noise, weights), dict(fit.roots.blocks)
        by_unit = [blocks.get(_UNIT, np.zeros((1, 1, 0)))[0, 0]]
        freedom, parts = [fit.roots.freedom["unit"][0]], [fit.roots.cells[0]]
        for at, term in zip(range(len(terms))[::-1], terms, strict=True):
            own = self.stages[at].parts
            by_unit.append(term.roots)
            freedom.append(effective(term.freedom[None], term.expected[None], own[None], True)[0])
            parts.append(own + 1 + max(part.max(initial=0) for part in parts))
            for source, root in (
                (Source("lot", at), term.lot),
                (Source("fitted", at, True), term.balanced),
            ):
                blocks |= {source: root[None, None]} if root.any() else {}
        blocks[_UNIT] = np.concatenate(by_unit)[None, None]
        pool = blocks.setdefault(_POOL, np.zeros((1, 1, 1)))[:, 0]
        all_freedom = {"unit": np.concatenate(freedom)[None], "pool": fit.roots.freedom["pool"]}
        roots = Roots(blocks, all_freedom, np.concatenate(parts)[None])

        gaussian, *balanced = (roots.variance(at) for at in (None, *range(len(self.levels))))
        squares = np.hstack([blocks[_UNIT][:, 0], pool]) ** 2
        steady = gaussian - squares.sum(1)
        steady += sum(ball.v * x for ball, x in zip(self.study.regions, balanced, strict=True))
        cells = np.hstack([roots.cells + 1, np.zeros(pool.shape, np.int64)])
        units = len(self.study.units)
        return Fit(
            estimate=fit.estimate + calibration.g @ known + calibration.shift,
            gaussian=gaussian[:, None, None],
            balanced=tuple(part[:, None, None] for part in balanced),
            coefficients=(
                gamma[None] if program.stages[0].is_adjusted else None,
                *[None] * (len(terms) - 1),
                *fit.coefficients,
            ),
            df=satterthwaite(squares, np.hstack(list(all_freedom.values())), cells, steady, units),
            is_saturated=fit.is_saturated | terms[-1].is_saturated,
            is_empty=fit.is_empty,
            roots=roots,
            removed=(*(term.removed for term in terms[::-1]), *fit.removed),
            proportions=fit.proportions,
        )
