"""From a finished study's outcomes to an `Estimate` of everything that its design asks for."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from resem_dsl import arguments
from resem_dsl.arrays import Flags, Floats, Ints
from resem_dsl.display.by_effect import Key
from resem_dsl.errors import DataError, listed, shown, warn
from resem_dsl.estimation.batch import Batch
from resem_dsl.estimation.covariate_model import Model
from resem_dsl.estimation.estimate import Estimate
from resem_dsl.estimation.estimates import Estimates, Evidence
from resem_dsl.estimation.estimator import Fit
from resem_dsl.estimation.intervals import METHODS, ErrorLaw, fits_of, with_differences
from resem_dsl.population.cluster_sizes import cluster_warnings
from resem_dsl.population.subgroups import Subgroups, Target
from resem_dsl.population.units import Units
from resem_dsl.studies.study import Studies, Study, naming_outcome
from resem_dsl.terms.roles import ROLES


def estimates_of(
    found: Studies, level: float, method: str, ignored: tuple[str, ...]
) -> Estimate | Estimates:
    level = arguments.probability("level", level)
    arguments.one_of("method", method, METHODS)
    whole, doubts = found.whole, _doubts(found.whole)
    subgroups = Subgroups.of(whole.program, whole.units)
    targets = subgroups.targets(whole.program, len(found.by_outcome))
    items, keys, evidence = [], [], []
    for number, (name, study) in enumerate(found.by_outcome.items()):
        notes = (*doubts, *_conservative_notes(study, ignored), *study.notes)
        with naming_outcome(name, len(found.by_outcome) > 1):
            models, fits = _fitted(study, subgroups, method, found.is_plural)
        places = _places(study.units, whole.units)
        for target, fit in zip(targets, with_differences(fits, study.regions), strict=True):
            key, law = Key(name, target.group, target.effect.name), ErrorLaw.of(fit, study.regions)
            names = key._asdict() if found.is_plural else {}
            figures = _figures(study, [models[at] for at, _ in target.signs], fit, law, level)
            items.append(Estimate(**figures, level=level, method=method, notes=notes, **names))
            if fit.roots is not None:
                roots = fit.roots.scaled(np.ones(1), [region.v for region in study.regions])
                structure = _structure(target, number, len(found.by_outcome), len(fits))
                evidence.append(Evidence(law, roots.placed(places, len(whole.units)), structure))
                keys.append(key)
    if not found.is_plural:
        return items[0]
    return Estimates(tuple(items), tuple(keys), tuple(evidence), _cells(whole, subgroups))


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
    study: Study, subgroups: Subgroups, method: str, with_roots: bool
) -> tuple[list[Model], list[list[Fit]]]:
    """By subgroup."""
    models, fits = [], []
    for at, group in enumerate(subgroups.labels):
        members = subgroups.members(at, study.is_seen if group else None)
        refuse_empty_subgroup(study, group, members)
        models.append(model := Model.of(study.program, study.units, members))
        batch = Batch.of(study, model.z, [study.outcome], members)
        fits.append(fits_of(model, batch, study.regions, method, with_roots=with_roots))
        if any(fit.is_saturated[0] for fit in fits[-1]):
            cure = "pass conservative=True to leave out the criteria's"
            raise too_few_units(study, model, group, cure)
    return models, fits


def _figures(
    study: Study, models: Sequence[Model], fit: Fit, law: ErrorLaw, level: float
) -> dict[str, Any]:
    value, half = float(fit.estimate[0, 0]), float(law.half_width(level)[0])
    variance, arms = float((law.gaussian + sum(law.balanced))[0]), study.arms
    if models[0].sizes is not None:
        arms = arms[sum(model.sizes for model in models) > 0]  # type: ignore[misc]
    figures: dict[str, Any] = {
        "estimate": value,
        "std_error": float(law.std_error[0]),
        "conf_int": (value - half, value + half),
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
            figures[role.coefficient] = coefficients[0]
            names = own.stage.coefficient_names(names) if own.is_estimated else names
            figures[f"{role.coefficient}_names"] = names
    return figures


def _structure(target: Target, outcome: int, outcomes: int, subgroups: int) -> Floats:
    structure = np.zeros((outcomes, subgroups, len(target.effect.weights)))
    for at, sign in target.signs:
        structure[outcome, at] = sign * np.array(target.effect.weights)
    return structure.ravel()


def _places(some: Units, whole: Units) -> Ints:
    """Where the units that have an outcome are among all the study's."""
    is_kept = np.zeros(len(whole.table), dtype=bool)
    is_kept[some.rows] = True
    return np.flatnonzero(whole.totals(is_kept))


def _cells(study: Study, subgroups: Subgroups) -> Ints:
    """A cluster goes with the subgroup that most of its members are in."""
    program, units, count = study.program, study.units, len(subgroups.labels)
    cells = units.groups(program.stages[-1].groups).codes * len(program.arms) + study.arms
    if subgroups.codes is None:
        return cells
    sizes = [units.totals(subgroups.codes == at) for at in range(count)]
    return cells * count + np.argmax(sizes, axis=0)


def _doubts(study: Study) -> list[str]:
    """What casts doubt on every result. It is both a warning and a note."""
    program, doubts = study.program, []
    if not program.has_limit_law:
        doubts.append(
            "The greedy design has no limit law, so this is the conservative interval of complete "
            "randomization. randomization_test takes the design into account."
        )
    if program.clusters is not None:
        smallest = max(program.smallest_arm(len(study.units)), 1)
        sizes = study.frame.cluster_sizes or study.units.cluster_sizes
        doubts += cluster_warnings(program, sizes, smallest)
    for doubt in doubts:
        warn(doubt)
    return doubts


def _conservative_notes(study: Study, ignored: tuple[str, ...]) -> list[str]:
    return [
        f"Conservative: the interval takes no credit for balance at {stage.role.name}."
        for stage in study.program.stages
        if stage.role.name in ignored
    ]
