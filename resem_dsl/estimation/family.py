"""From a finished study's outcomes to an `Estimate` of everything that its design asks for."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from resem_dsl import arguments
from resem_dsl.arrays import Flags, Floats, Ints
from resem_dsl.compiler.program import METHODS
from resem_dsl.display.by_effect import Key
from resem_dsl.errors import DataError, listed, shown, warn
from resem_dsl.estimation.batch import Batch
from resem_dsl.estimation.complex_fit import ComplexEstimator
from resem_dsl.estimation.covariate_model import Model
from resem_dsl.estimation.design_effect import design_effects
from resem_dsl.estimation.doubts import (
    attrition_doubts,
    design_doubts,
    estimate_doubts,
    summarised,
    weight_doubts,
)
from resem_dsl.estimation.estimate import Estimate
from resem_dsl.estimation.estimates import Estimates, Evidence
from resem_dsl.estimation.estimator import Fit
from resem_dsl.estimation.fitting import fits_of, with_differences
from resem_dsl.estimation.freedom import parts_of
from resem_dsl.estimation.intervals import ErrorLaw
from resem_dsl.population.frame import as_analysed
from resem_dsl.population.subgroups import Subgroups, Target
from resem_dsl.studies.attrition import complete_cases
from resem_dsl.studies.own_effect import own_studies
from resem_dsl.studies.study import Studies, Study, naming_outcome
from resem_dsl.terms.roles import ROLES


def estimates_of(
    found: Studies, level: float, method: str, ignored: tuple[str, ...], in_sample: bool = False
) -> Estimate | Estimates:
    """With `in_sample`, each estimate also has the sample's own."""
    level = arguments.probability("level", level)
    arguments.one_of("method", method, METHODS)
    result, doubts = _estimates(found, level, method, ignored)
    if in_sample:
        own = _estimates(own_studies(found), level, method, ())[0]
        items = (attrs.evolve(x, in_sample=y) for x, y in zip(result, own, strict=True))
        result = attrs.evolve(result, items=tuple(items))
    for doubt in dict.fromkeys(doubts):
        warn(doubt)
    return result if found.is_plural else result._items[0]


def _estimates(
    found: Studies, level: float, method: str, ignored: tuple[str, ...]
) -> tuple[Estimates, list[str]]:
    """Also what to warn of."""
    whole, items, keys, evidence = found.whole, [], [], []
    doubts = design_doubts(whole, method)
    warned = list(doubts)
    for number, (name, marked) in enumerate(found.by_outcome.items()):
        with naming_outcome(name, len(found.by_outcome) > 1):
            study = complete_cases(marked, method)
            program = as_analysed(study.program, study.units, method)
            study, subgroups = (
                attrs.evolve(study, program=program),
                Subgroups.of(program, whole.units),
            )
            targets = subgroups.targets(program, len(found.by_outcome))
            weighted = ComplexEstimator(study) if program.is_complex else None
            domains, fits = _fitted(study, subgroups, method, weighted)
        lost = attrition_doubts(marked, study) + (weight_doubts(weighted) if weighted else [])
        warned += lost
        shared = (*doubts, *lost, *_conservative_notes(study, ignored), *study.notes)
        places = study.units.places_in(whole.units)
        for target, fit in zip(targets, with_differences(fits, study.regions), strict=True):
            key, law = Key(name, target.group, target.effect.name), ErrorLaw.of(fit, study.regions)
            assert fit.roots is not None
            roots = fit.roots.scaled(np.ones(1), [region.v for region in study.regions])
            own, contrast = [domains[at] for at, _ in target.signs], np.array(target.effect.weights)
            figures = _figures(study, own, fit, law, level)
            figures |= key._asdict() if found.is_plural else {}
            if weighted:
                g, variance = weighted.calibration.g, figures["std_error"] ** 2
                figures |= design_effects(study, g, own, contrast, variance)
            else:
                roots = roots.placed(places, len(whole.units))
            notes = (*shared, *estimate_doubts(study, contrast, fit, law, weighted))
            items.append(Estimate(**figures, level=level, method=method, notes=notes))
            structure = _structure(target, number, len(found.by_outcome), len(fits))
            evidence.append(Evidence(law, roots, structure))
            keys.append(key)
    cells = roots.cells[0] if weighted else _cells(whole, subgroups)
    result = Estimates(tuple(items), tuple(keys), tuple(evidence), cells)
    return result, [*warned, *summarised(keys, [item.notes for item in items])]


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


def _fitted(
    study: Study, subgroups: Subgroups, method: str, weighted: ComplexEstimator | None
) -> tuple[list[Any], list[list[Fit]]]:
    """By subgroup: the rows that count, or None if all do, and the fits."""
    domains, fits, is_binary = [], [], study.is_binary
    for at, group in enumerate(subgroups.labels):
        members = subgroups.members(at, study.is_seen if group or weighted else None)
        refuse_empty_subgroup(study, group, members)
        domains.append(members)
        if weighted and members is not None:
            fits.append(weighted.fits(members, is_binary))
        else:
            model = attrs.evolve(Model.of(study.program, study.units, members), freed=study.freed)
            batch = Batch.of(study, model.z, [study.outcome], members)
            options = {"with_roots": True, "is_binary": is_binary}
            fits.append(fits_of(model, batch, study.regions, method, **options))
        if any(fit.is_saturated[0] or (weighted and fit.is_empty[0]) for fit in fits[-1]):
            cure = "pass conservative=True to leave out the criteria's"
            if weighted:
                raise _too_thin(study, group, members)
            raise too_few_units(study, model, group, cure)
    return domains, fits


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


def _figures(
    study: Study, domains: Sequence[Flags | None], fit: Fit, law: ErrorLaw, level: float
) -> dict[str, Any]:
    value, (low, high) = float(fit.estimate[0, 0]), law.limits(fit.estimate[:, 0], level)
    removed = [float(np.ravel(part)[0]) for part in fit.removed] or [0.0] * len(law.balanced)
    explained = [float(part[0]) + more for part, more in zip(law.balanced, removed, strict=True)]
    variance, arms = float(law.gaussian[0]) + sum(explained), study.arms
    if domains[0] is not None:
        arms = arms[study.units.totals(np.any(domains, axis=0)) > 0]  # type: ignore[arg-type]
    figures: dict[str, Any] = {
        "estimate": value,
        "std_error": float(law.std_error[0]),
        "conf_int": (float(low[0]), float(high[0])),
        "p_value": law.p_value(value),
        "df": float(fit.df[0]),
        "n": len(arms),
        "n1": int(np.count_nonzero(arms)) if study.program.has_arms else None,
        "V": len(arms) * variance,
        "dropped": dict(study.dropped),
    }
    for role in ROLES:
        figures |= {f"R2_{role.letter}": 0.0, f"M_{role.letter}": None}
        figures |= {role.coefficient: np.zeros(0), f"{role.coefficient}_names": ()}
    for at, stage in enumerate(study.program.stages):
        role, coefficients = stage.mechanism._role, fit.coefficients[at]
        figures[f"R2_{role.letter}"] += explained[at] / variance if variance else 0.0
        if stage.number == 1:
            figures[f"M_{role.letter}"] = study.distances.get(at)
        if coefficients is not None:
            found = coefficients[0], study.units.matrix(stage.adjusted).names
            if stage.coefficients is None:
                found = study.program.reported(stage, *found, float((study.arms == 0).mean()))
            figures[role.coefficient], figures[f"{role.coefficient}_names"] = found
    return figures


def _structure(target: Target, outcome: int, outcomes: int, subgroups: int) -> Floats:
    structure = np.zeros((outcomes, subgroups, len(target.effect.weights)))
    for at, sign in target.signs:
        structure[outcome, at] = sign * np.array(target.effect.weights)
    return structure.ravel()


def _cells(study: Study, subgroups: Subgroups) -> Ints:
    """Each unit's part of the variance. A cluster goes with the subgroup of most of its members."""
    n_arms, count = len(study.program.arms), len(subgroups.labels)
    cells = study.blocks.codes * n_arms + study.arms
    parts = parts_of(cells[None], 1.0 * study.counts.reshape(1, -1), n_arms)[0]
    if count == 1 or subgroups.codes is None:
        return parts
    sizes = [study.units.totals(subgroups.codes == at) for at in range(count)]
    return parts * count + np.argmax(sizes, axis=0)


def _conservative_notes(study: Study, ignored: tuple[str, ...]) -> list[str]:
    return [
        f"Conservative: the interval takes no credit for balance at {stage.role.name}."
        for stage in study.program.stages
        if stage.role.name in ignored
    ]
