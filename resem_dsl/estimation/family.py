"""From a finished study's outcomes to an `Estimate` of everything that its design asks for."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import attrs
import numpy as np

from resem_dsl.arrays import Flags, Floats, Ints
from resem_dsl.display.by_effect import Key
from resem_dsl.display.subgroup_names import subgroup_texts
from resem_dsl.errors import warn
from resem_dsl.estimation.degrees_of_freedom import components_of
from resem_dsl.estimation.delta_method import difference
from resem_dsl.estimation.design_effect import ArmSummaries, design_effects
from resem_dsl.estimation.diagnostic import Diagnostic, Kind, summarised
from resem_dsl.estimation.estimate import DESIGN_EFFECTS, Estimate
from resem_dsl.estimation.estimate_diagnostics import EstimateChecks
from resem_dsl.estimation.estimates import AnalysisResult, Estimates, Evidence
from resem_dsl.estimation.figures import blank_figures, fitted_figures
from resem_dsl.estimation.influence import POOL, UNITS, Influence, Level
from resem_dsl.estimation.intervals import ErrorLaw
from resem_dsl.estimation.options import EstimationOptions
from resem_dsl.estimation.outcome import Outcome
from resem_dsl.estimation.steps import STEPS
from resem_dsl.estimation.study_diagnostics import design_notes
from resem_dsl.estimation.subgroup_fits import fitted
from resem_dsl.estimation.weight_diagnostics import weight_notes
from resem_dsl.estimation.weighted_estimator import WeightedEstimator
from resem_dsl.estimation.weighted_form import as_calibrated
from resem_dsl.population.subgroups import Target
from resem_dsl.studies.sample_effect import own_studies
from resem_dsl.studies.study import Studies, Study, naming_outcome


class _Entry(NamedTuple):
    key: Key
    estimate: Estimate
    evidence: Evidence | None


def estimates_of(found: Studies, options: EstimationOptions) -> AnalysisResult:
    result, warnings = _estimates(found, options.level, options.method, options.ignored)
    if options.in_sample:
        own = _estimates(own_studies(found), options.level, options.method, ())[0]
        items = (attrs.evolve(x, in_sample=y) for x, y in zip(result, own, strict=True))
        result = attrs.evolve(result, items=tuple(items))
    for warning in dict.fromkeys(warnings):
        warn(warning)
    return cast(AnalysisResult, result if found.is_plural else result[0])


def _estimates(
    found: Studies, level: float, method: str, ignored: tuple[str, ...]
) -> tuple[Estimates, list[str]]:
    """The estimates, and what to warn of."""
    shared, outcomes = design_notes(found.whole, method), _outcomes(found, method)
    pooled = np.any([outcome.pooled for outcome in outcomes.values()], axis=0)
    entries, warnings = list[_Entry](), list(shared)
    for number, (name, outcome) in enumerate(outcomes.items()):
        study, own = outcome.study, [*outcome.notes, *weight_notes(outcome.estimator)]
        warnings += own
        table = _Table(
            outcome=outcome,
            name=name,
            place=(number, len(outcomes)),
            level=level,
            notes=(*shared, *own, *_conservative_notes(study, ignored), *study.notes),
            influences=_influences(outcome, pooled),
            summaries=_summaries(outcome) if found.whole.program.is_complex else None,
            is_named=found.is_plural,
        )
        entries += table.entries()
    keys, items, evidence = zip(*entries, strict=True)
    texts = subgroup_texts([term.name for term in found.whole.program.by], (x.group for x in keys))
    if texts:
        items = tuple(attrs.evolve(x, group_text=texts[x.group]) for x in items)
    result = Estimates(items, keys, evidence, _cells(outcome), group_texts=texts)
    return result, warnings + summarised(result._printed_keys, [x._diagnostic for x in items])


def _outcomes(found: Studies, method: str) -> dict[str, Outcome]:
    """Each one, after every step."""
    calibrated, outcomes = as_calibrated(found, method), {}
    for name, study in calibrated.by_outcome.items():
        outcome = Outcome(study, calibrated.whole, method, found.has_outcome, len(found.by_outcome))
        with naming_outcome(name, len(found.by_outcome) > 1):
            for step in STEPS:
                outcome = step(outcome)
        outcomes[name] = outcome
    return outcomes


def _influences(outcome: Outcome, pooled: Flags) -> list[list[Influence]]:
    """By subgroup and effect, those from which covariances are found.

    A group's row in the pool shows nothing of its covariance with another outcome's residuals
    there. So covariances pool all the groups that are `pooled` for any outcome.
    """
    by_subgroup, pooled = outcome.by_subgroup, pooled[outcome.places[POOL][0]]
    if (pooled != outcome.pooled[outcome.places[POOL][0]]).any():
        by_subgroup = [
            fitted(outcome, own.domain, pooled) if own.fits else own for own in by_subgroup
        ]
    return [[outcome.influence(fit) for fit in own.fits] for own in by_subgroup]


def _summaries(outcome: Outcome) -> list[ArmSummaries | None]:
    assert isinstance(outcome.estimator, WeightedEstimator)
    g = outcome.estimator.calibration.g
    return [ArmSummaries.of(own.domain, g) if own.fits else None for own in outcome.by_subgroup]


@attrs.frozen(eq=False, kw_only=True)
class _Table:
    """One outcome's estimates. It has this `place` among so many outcomes.

    `influences` and any `summaries` for design effects are by subgroup.
    """

    outcome: Outcome
    name: str
    place: tuple[int, int]
    level: float
    notes: tuple[str, ...]
    influences: list[list[Influence]]
    summaries: Sequence[ArmSummaries | None] | None
    is_named: bool

    def entries(self) -> Iterator[_Entry]:
        study = self.outcome.study
        for target in self.outcome.subgroups.targets(study.program, self.place[1]):
            subgroups = [self.outcome.by_subgroup[at] for at, _ in target.signs]
            key = Key(self.name, target.group, target.effect.name)
            figures = blank_figures(study, [own.domain for own in subgroups])
            figures |= {"level": self.level, "method": self.outcome.method}
            if self.is_named:
                figures |= key._asdict()
            if self.summaries is not None:
                figures |= dict.fromkeys(DESIGN_EFFECTS, math.nan)
            if failures := [own.failure for own in subgroups if own.failure]:
                diagnostic = Diagnostic(Kind.NO_ESTIMATE, str(failures[0]))
                yield _Entry(key, self._estimate(figures, diagnostic), None)
            else:
                yield _Entry(key, *self._fitted(target, figures))

    def _fitted(self, target: Target, figures: dict[str, Any]) -> tuple[Estimate, Evidence]:
        study, contrast = self.outcome.study, np.array(target.effect.weights)
        effect, places = study.program.effects.index(target.effect), [at for at, _ in target.signs]
        subgroups = [self.outcome.by_subgroup[at] for at in places]
        fits = [own.fits[effect] for own in subgroups]
        fit = fits[0] if len(fits) == 1 else difference(*fits)
        law = ErrorLaw.of(fit)
        figures = figures | fitted_figures(study, figures["n"], fit, law, self.level)
        if self.summaries is not None:
            summaries = [own for at in places if (own := self.summaries[at])]
            figures |= design_effects(summaries, contrast, figures["std_error"] ** 2)
        checks = EstimateChecks(
            study=study,
            domains=[own.domain for own in subgroups],
            contrast=contrast,
            fit=fit,
            law=law,
            strain=subgroups[0].strains[effect] if len(fits) == 1 else None,
            has_own_residuals=self.outcome.estimator.has_own_residuals,
        )
        influence = tuple((sign, self.influences[at][effect]) for at, sign in target.signs)
        evidence = Evidence(law, influence, self._structure(target))
        return self._estimate(figures, checks.diagnostic()), evidence

    def _estimate(self, figures: dict[str, Any], diagnostic: Diagnostic | None) -> Estimate:
        notes = self.notes if diagnostic is None else (*self.notes, str(diagnostic))
        return Estimate(**figures, notes=notes, diagnostic=diagnostic)

    def _structure(self, target: Target) -> Floats:
        """As in `Evidence`."""
        (number, outcomes), weights = self.place, np.array(target.effect.weights)
        structure = np.zeros((outcomes, len(self.influences), len(weights)))
        for at, sign in target.signs:
            structure[number, at] = sign * weights
        return structure.ravel()


def _cells(outcome: Outcome) -> dict[Level, Ints]:
    """Each unit's cell in the joint test, where that is not its variance component in a fit.

    In the paper's samples, each subgroup has its own. A cluster goes with most of its members.
    """
    study, subgroups = outcome.whole, outcome.subgroups
    if study.units.weights is not None:
        return {}
    n_arms, count = len(study.program.arms), len(subgroups.labels)
    cells = study.blocks.codes * n_arms + study.arms
    components = components_of(cells[None], 1.0 * study.counts.reshape(1, -1), n_arms)[0]
    if count == 1 or subgroups.codes is None:
        return {UNITS: components}
    return {UNITS: components * count + subgroups.of_units(study.units)}


def _conservative_notes(study: Study, ignored: tuple[str, ...]) -> list[str]:
    return [
        f"Conservative: the interval does not account for the criterion at {stage.role.name}."
        for stage in study.program.stages
        if stage.role.name in ignored
    ]
