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
from resem_dsl.estimation.covariate_model import Model
from resem_dsl.estimation.doubts import attrition_doubts, design_doubts, estimate_doubts, summarised
from resem_dsl.estimation.estimate import Estimate
from resem_dsl.estimation.estimates import Estimates, Evidence
from resem_dsl.estimation.estimator import Fit
from resem_dsl.estimation.fitting import fits_of, with_differences
from resem_dsl.estimation.freedom import parts_of
from resem_dsl.estimation.intervals import ErrorLaw
from resem_dsl.population.frame import as_analysed
from resem_dsl.population.subgroups import Subgroups, Target
from resem_dsl.studies.attrition import complete_cases
from resem_dsl.studies.study import Studies, Study, naming_outcome
from resem_dsl.terms.roles import ROLES


def estimates_of(
    found: Studies, level: float, method: str, ignored: tuple[str, ...]
) -> Estimate | Estimates:
    level = arguments.probability("level", level)
    whole, items, keys, evidence = found.whole, [], [], []
    arguments.one_of("method", method, METHODS)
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
            models, fits = _fitted(study, subgroups, method)
        warned += (lost := attrition_doubts(marked, study))
        shared = (*doubts, *lost, *_conservative_notes(study, ignored), *study.notes)
        places = study.units.places_in(whole.units)
        for target, fit in zip(targets, with_differences(fits, study.regions), strict=True):
            key, law = Key(name, target.group, target.effect.name), ErrorLaw.of(fit, study.regions)
            assert fit.roots is not None
            roots = fit.roots.scaled(np.ones(1), [region.v for region in study.regions])
            names = key._asdict() if found.is_plural else {}
            figures = _figures(study, [models[at] for at, _ in target.signs], fit, law, level)
            notes = (*shared, *estimate_doubts(study, np.array(target.effect.weights), fit, law))
            items.append(Estimate(**figures, level=level, method=method, notes=notes, **names))
            structure = _structure(target, number, len(found.by_outcome), len(fits))
            evidence.append(Evidence(law, roots.placed(places, len(whole.units)), structure))
            keys.append(key)
    result: Estimate | Estimates = items[0]
    if found.is_plural:
        result = Estimates(tuple(items), tuple(keys), tuple(evidence), _cells(whole, subgroups))
    for doubt in dict.fromkeys([*warned, *summarised(keys, [item.notes for item in items])]):
        warn(doubt)
    return result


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


def _fitted(study: Study, subgroups: Subgroups, method: str) -> tuple[list[Model], list[list[Fit]]]:
    """By subgroup."""
    models, fits, is_binary = [], [], study.is_binary
    for at, group in enumerate(subgroups.labels):
        members = subgroups.members(at, study.is_seen if group else None)
        refuse_empty_subgroup(study, group, members)
        model = attrs.evolve(Model.of(study.program, study.units, members), freed=study.freed)
        models.append(model)
        batch = Batch.of(study, model.z, [study.outcome], members)
        fits.append(
            fits_of(model, batch, study.regions, method, with_roots=True, is_binary=is_binary)
        )
        if any(fit.is_saturated[0] for fit in fits[-1]):
            cure = "pass conservative=True to leave out the criteria's"
            raise too_few_units(study, model, group, cure)
    return models, fits


def _figures(
    study: Study, models: Sequence[Model], fit: Fit, law: ErrorLaw, level: float
) -> dict[str, Any]:
    value, (low, high) = float(fit.estimate[0, 0]), law.limits(fit.estimate[:, 0], level)
    variance, arms = float((law.gaussian + sum(law.balanced))[0]), study.arms
    if models[0].sizes is not None:
        arms = arms[sum(model.sizes for model in models) > 0]  # type: ignore[misc]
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
    for at, own in enumerate(models[0].stages):
        role, names, coefficients = own.stage.role, own.adjusted.names, fit.coefficients[at]
        figures[f"R2_{role.letter}"] = float(law.balanced[at][0]) / variance if variance else 0.0
        figures[f"M_{role.letter}"] = study.distances.get(at)
        if coefficients is not None:
            found, first = (coefficients[0], names), float((study.arms == 0).mean())
            found = study.program.reported(own.stage, *found, first) if own.is_estimated else found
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
