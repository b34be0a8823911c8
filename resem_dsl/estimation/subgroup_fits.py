"""Each subgroup's fits for one outcome, or the reason why it has none."""

import attrs

from resem_dsl.arrays import Flags
from resem_dsl.errors import DataError
from resem_dsl.estimation.domain import Domain, stands_alone
from resem_dsl.estimation.fit import Fit
from resem_dsl.estimation.influence import UNITS, Influence, Level
from resem_dsl.estimation.memory import refuse_too_large
from resem_dsl.estimation.outcome import Outcome, SubgroupFits, estimator_for
from resem_dsl.estimation.refusals import refuse_empty_subgroup, refuse_unusable

_SAMPLED = Level("units", 0)


def fits_by_subgroup(outcome: Outcome) -> list[SubgroupFits]:
    """If every subgroup fails, the first one's error is raised."""
    study, subgroups, found = outcome.study, outcome.subgroups, []
    # This also reads the covariates, since a fault in a column is no fault of one subgroup.
    refuse_too_large(study, len(subgroups.labels), outcome.outcomes)
    for at, label in enumerate(subgroups.labels):
        domain = Domain(study, label, subgroups.members(at, study.is_seen if label else None))
        try:
            refuse_empty_subgroup(domain)
            own = fitted(outcome, domain)
            refuse_unusable(own.fits, domain)
            found.append(own)
        except DataError as error:
            found.append(SubgroupFits(domain, failure=error))
    if found[0].failure and all(own.failure for own in found):
        raise found[0].failure
    return found


def fitted(outcome: Outcome, domain: Domain, pooled: Flags | bool = False) -> SubgroupFits:
    """`pooled` is as in `Batch`."""
    study = outcome.study
    if study.program.by and stands_alone(study):
        return _on_its_own_rows(outcome, domain)
    fits = outcome.estimator.fits(domain.members, study.is_binary, pooled)
    strains = [fit.leverage.strain for fit in fits if fit.leverage]
    return SubgroupFits(domain, [_compact(fit) for fit in fits], strains)


def _on_its_own_rows(outcome: Outcome, domain: Domain) -> SubgroupFits:
    """The same fits, at a cost that follows the subgroup's size instead of the study's."""
    study = outcome.study
    fits = estimator_for(domain.alone(), outcome.method).fits(domain.members, study.is_binary)
    sampled = domain.places if study.sample is None else study.places_in_sample[domain.places]
    places = {
        UNITS: (domain.places, len(study.units)),
        _SAMPLED: (sampled, len(study.sampled)),
    }
    placed, strains = [], []
    for fit in fits:
        assert fit.influence is not None
        assert fit.leverage is not None
        strain = fit.leverage.strain
        strains.append(strain._replace(unit=int(places[strain.level][0][strain.unit])))
        levels = fit.influence.among(places).levels
        if study.program.has_arms and _SAMPLED in levels and not study.program.regressors:
            levels[_SAMPLED] = levels[_SAMPLED].emptied  # With no fitted effects, they are all 0.
        placed.append(attrs.evolve(fit, influence=Influence(levels), leverage=None, effects=None))
    return SubgroupFits(domain, placed, strains)


def _compact(fit: Fit) -> Fit:
    """`fit`, less the arrays that only its making needed."""
    assert fit.influence is not None
    return attrs.evolve(fit, influence=fit.influence.trimmed(), leverage=None, effects=None)
