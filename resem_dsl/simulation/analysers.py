"""From a batch of draws to their fits, on a population whose outcomes are all known."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from resem_dsl.arrays import Floats, Ints
from resem_dsl.drawing.sampler import Choices, Sampler
from resem_dsl.estimation.batch import Batch
from resem_dsl.estimation.complex_fit import ComplexEstimator
from resem_dsl.estimation.covariate_model import Model
from resem_dsl.estimation.estimator import Fit
from resem_dsl.estimation.fitting import fits_of, with_differences
from resem_dsl.estimation.proportions import Proportions
from resem_dsl.estimation.roots import correlations, stacked
from resem_dsl.laws.region import Region
from resem_dsl.population.frame import Frame, groups_for
from resem_dsl.population.potential_outcomes import PotentialOutcomes
from resem_dsl.population.units import Groups
from resem_dsl.studies.study import Study


@attrs.frozen(eq=False)
class Together:
    """For studies of one size, which the estimator takes as one batch."""

    sampler: Sampler
    known: PotentialOutcomes
    method: str
    models: list[Model]  # By subgroup.
    groups: Groups  # Those of the last stage.

    @classmethod
    def of(cls, sampler: Sampler, known: PotentialOutcomes, method: str) -> "Together":
        program, units = sampler.program, sampler.units
        models = [Model.of(program, units, x.members, is_population=True) for x in known.domains]
        return cls(sampler, known, method, models, units.groups(program.stages[-1].groups))

    def __call__(self, draws: Sequence[Choices], regions: list[Region]) -> tuple[list[Fit], Floats]:
        """A fit for each estimand, and by study their correlations."""
        sampler, known = self.sampler, self.known
        kept = [sampler.kept(choices) for choices in draws]
        units = np.arange(sampler.size)[None] if kept[0] is None else np.array(kept, np.int64)
        strata, weights, fractions = sampler.frame.weigh(sampler.strata[units])
        arms = np.array([sampler.arms(choices) for choices in draws], np.int64)
        groups, by_subgroup = self._blocks(units) if sampler.program.has_arms else strata, []
        options = {"with_roots": len(known.targets) > 1, "is_binary": known.is_binary}
        for model, domain in zip(self.models, known.domains, strict=True):
            y, z = domain.totals[arms, units][:, None], model.z.take(units, axis=1).swapaxes(0, 1)
            sizes = None if model.sizes is None else model.sizes[units]
            batch = Batch(y, z, arms, groups, strata, weights, fractions, sizes)
            by_subgroup.append(fits_of(model, batch, regions, self.method, **options))
        fits = with_differences(by_subgroup, regions)
        return fits, _correlations(fits, regions)

    def _blocks(self, units: Ints) -> Ints:
        stage = self.sampler.program.stages[-1]
        if not stage.mechanism._merges_groups:
            return self.groups.codes[units]
        return np.array([groups_for(stage, self.groups.take(own)).codes for own in units])


@attrs.frozen(eq=False)
class OneByOne:
    """For complex samples, which differ in size."""

    sampler: Sampler
    known: PotentialOutcomes

    @cached_property
    def frame(self) -> Frame:
        program = self.sampler.program
        return Frame.of(program, self.sampler.population, program.stages[0].adjusted)

    def __call__(self, draws: Sequence[Choices], regions: list[Region]) -> tuple[list[Fit], Floats]:
        by_study = [self._fits(choices, regions) for choices in draws]
        fits = [_joined(own) for own in zip(*by_study, strict=True)]
        return fits, np.concatenate([_correlations(own, regions) for own in by_study])

    def _fits(self, choices: Choices, regions: list[Region]) -> list[Fit]:
        sampler, known = self.sampler, self.known
        units = sampler.study(choices)
        arm, outcome = np.zeros((2, len(units.table)))
        arms = units.spread(sampler.arms(choices))
        arm[units.rows], outcome[units.rows] = arms, known.by_row[arms, units.rows]
        study = Study(sampler.program, units, self.frame, arm, outcome, regions=tuple(regions))
        estimator = ComplexEstimator(study)
        with np.errstate(all="ignore"):  # A subgroup may be absent, which its fit then says.
            by_subgroup = [estimator.fits(x.members, known.is_binary) for x in known.domains]  # type: ignore[arg-type]
            return with_differences(by_subgroup, regions)


def _correlations(fits: Sequence[Fit], regions: list[Region]) -> Floats:
    if len(fits) == 1:
        return np.ones((1, 1, 1))
    v, ones = [region.v for region in regions], np.ones(1)
    columns = stacked([fit.roots.scaled(ones, v) for fit in fits if fit.roots])
    return correlations({source: np.nan_to_num(x) for source, x in columns.items()})


def _joined(fits: Sequence[Fit]) -> Fit:
    """The fits of single studies, as a batch's."""

    def join(items: Sequence[object], *names: str) -> list:
        return [np.nan_to_num(np.concatenate([getattr(x, name) for x in items])) for name in names]

    estimate, gaussian, df = join(fits, "estimate", "gaussian", "df")
    parts = zip(*(fit.balanced for fit in fits), strict=True)
    balanced = tuple(np.nan_to_num(np.concatenate(part)) for part in parts)
    proportions = None
    if found := [fit.proportions for fit in fits if fit.proportions]:
        each = [fit.proportions or found[0] for fit in fits]
        proportions = Proportions(found[0].weights, *join(each, "p", "n", "unsampled"))
    is_saturated, is_empty = join(fits, "is_saturated", "is_empty")
    return Fit(
        estimate,
        gaussian,
        balanced,
        (),
        np.maximum(df, 1),
        is_saturated,
        is_empty,
        None,
        proportions,
    )
