"""One outcome's fits, on the units that have it, and how they line up with other outcomes'."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from resem_dsl.arrays import Flags
from resem_dsl.errors import DataError, listed, shown
from resem_dsl.estimation.arm_cells import Cells
from resem_dsl.estimation.batch import Batch
from resem_dsl.estimation.complex_fit import ComplexEstimator
from resem_dsl.estimation.covariate_model import Model
from resem_dsl.estimation.estimator import Fit
from resem_dsl.estimation.fitting import fits_of, with_differences
from resem_dsl.estimation.roots import Roots
from resem_dsl.population.frame import as_analysed
from resem_dsl.population.subgroups import Subgroups
from resem_dsl.studies.attrition import complete_cases
from resem_dsl.studies.study import Study


@attrs.frozen(eq=False)
class Outcome:
    """`study` is what its gaps leave of the `whole` one.

    By subgroup, `domains` has the rows that count, or None if all do, and `fits` each effect's.
    """

    study: Study
    whole: Study
    method: str
    subgroups: Subgroups
    weighted: ComplexEstimator | None
    domains: list[Any] = attrs.Factory(list)
    fits: list[list[Fit]] = attrs.Factory(list)

    @classmethod
    def of(cls, marked: Study, whole: Study, method: str) -> "Outcome":
        study = complete_cases(marked, method)
        program = as_analysed(study.program, study.units, method)
        study, subgroups = attrs.evolve(study, program=program), Subgroups.of(program, whole.units)
        weighted = ComplexEstimator(study) if program.is_complex else None
        outcome = cls(study, whole, method, subgroups, weighted)
        for at, group in enumerate(subgroups.labels):
            members = subgroups.members(at, study.is_seen if group or weighted else None)
            refuse_empty_subgroup(study, group, members)
            fits = outcome._fitted(members)
            if weighted and any(fit.is_saturated[0] or fit.is_empty[0] for fit in fits):
                raise _too_thin(study, group, members)
            if any(fit.is_saturated[0] for fit in fits):
                cure = "pass conservative=True to leave out the criteria's"
                raise too_few_units(study, Model.of(program, study.units, members), group, cure)
            outcome.domains.append(members)
            outcome.fits.append(fits)
        return outcome

    @cached_property
    def pooled(self) -> Flags:
        """Those of the whole study's groups that it pools. A complex sample's outcomes agree."""
        if self.weighted:
            return np.zeros(0, dtype=bool)
        batch = Batch.of(self.study, np.zeros((0, len(self.study.units))), [], None)
        own = Cells(batch, len(self.study.program.arms)).is_pooled[0]
        pooled = np.zeros(len(self._has[1]), dtype=bool)
        pooled[self._has[1]] = own
        return pooled

    def roots(self, fits: list[Fit], pooled: Flags) -> list[Roots]:
        """Those of its `fits`, among the whole study's units and groups.

        A group's row in the pool shows nothing of its covariance with another outcome's residuals
        there. So these roots pool all the groups that are `pooled` for any outcome.
        """
        regions = self.study.regions
        if not self.weighted and (pooled != self.pooled)[self._has[1]].any():
            own = pooled[self._has[1]]
            fits = with_differences([self._fitted(x, own) for x in self.domains], regions)
        v = [region.v for region in regions]
        roots = [fit.roots.scaled(np.ones(1), v) for fit in fits if fit.roots]
        return roots if self.weighted else [each.placed(*self._has) for each in roots]

    @cached_property
    def _has(self) -> tuple[Flags, Flags]:
        """Which of the whole study's units and groups it has. A survey keeps every stratum."""
        whole = self.whole
        units = np.isin(np.arange(len(whole.units)), self.study.units.places_in(whole.units))
        if whole.program.has_arms:
            groups = whole.blocks.codes
        else:
            groups = whole.frame.weigh(whole.frame.codes(whole.units)[None])[0][0]
        return units, np.bincount(groups, units) > 0

    def _fitted(self, members: Flags | None, pooled: Flags | bool = False) -> list[Fit]:
        study = self.study
        if self.weighted and members is not None:
            return self.weighted.fits(members, study.is_binary)
        model = attrs.evolve(Model.of(study.program, study.units, members), freed=study.freed)
        batch = attrs.evolve(Batch.of(study, model.z, [study.outcome], members), pooled=pooled)
        options = {"with_roots": True, "is_binary": study.is_binary}
        return fits_of(model, batch, study.regions, self.method, **options)


def refuse_empty_subgroup(study: Study, group: str | None, members: Flags | None) -> None:
    if members is None:
        return
    arms = study.program.arms
    present = np.bincount(study.arms, study.units.totals(members), len(arms)) > 0
    for at in np.flatnonzero(~present)[:1]:
        where = f"arm {shown(arms[at])}" if present.any() else "the study"
        raise DataError(
            f"{f'The subgroup {shown(group)}' if group else 'The data'} has no unit with an "
            f"outcome in {where}. Merge it with another subgroup, or check the data."
        )


def too_few_units(study: Study, model: Model, group: str | None, other_cure: str) -> DataError:
    program = study.program
    arms = study.arms if model.sizes is None else study.arms[model.sizes > 0]
    counts = np.bincount(arms, minlength=len(program.arms)).tolist()
    sizes = f"{counts[0]:,} {program.unit_word}"
    if len(counts) == 2:
        sizes = f"arms of {counts[1]:,} and {sizes}"
    elif len(counts) > 2:
        sizes = f"arms of {listed(counts, 12)} {program.unit_word}"
    sizes += f" in the subgroup {shown(group)}" if group else ""
    if not len(model.z):
        return DataError(f"A variance cannot be estimated from {sizes}. An arm needs two or more.")
    last = program.stages[-1]
    shared = 'give Adjust slopes="shared", ' * (program.has_arms and last.slopes != "shared")
    return DataError(
        f"There are more covariates than an arm can fit: {len(model.z)} covariate columns, with "
        f"{sizes}, leave no residuals to estimate a variance from. An arm needs more units "
        "than columns and blocks together, and pairs need twice the columns and two more. Adjust "
        f"for fewer covariates, {shared}or {other_cure}."
    )


def _too_thin(study: Study, group: str | None, members: Any) -> DataError:
    first = study.program.stages[0]
    count = np.count_nonzero(study.units.in_clusters(first.mechanism.clusters).totals(members))
    arms = ", and each arm more units than covariate columns" * study.program.has_arms
    return DataError(
        f"A variance cannot be estimated{f' in the subgroup {shown(group)}' * bool(group)}, with "
        f"rows from {count:,} of the first stage's {first.unit_word}. A mean needs two or more of "
        f"them, and more than it is calibrated on{arms}. Merge subgroups, or use fewer "
        "covariates."
    )
