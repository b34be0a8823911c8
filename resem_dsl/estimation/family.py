"""From a finished study's outcomes to an `Estimate` of everything that its design asks for."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from resem_dsl import arguments
from resem_dsl.arrays import Flags, Floats, Ints
from resem_dsl.compiler.program import METHODS
from resem_dsl.display.by_effect import Key
from resem_dsl.errors import warn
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
from resem_dsl.estimation.fitting import with_differences
from resem_dsl.estimation.freedom import parts_of
from resem_dsl.estimation.intervals import ErrorLaw
from resem_dsl.estimation.outcome import Outcome
from resem_dsl.population.subgroups import Subgroups, Target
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
    warned, outcomes = list(doubts), {}
    for name, marked in found.by_outcome.items():
        with naming_outcome(name, len(found.by_outcome) > 1):
            outcomes[name] = Outcome.of(marked, whole, method)
    pooled = np.any([outcome.pooled for outcome in outcomes.values()], axis=0)
    for number, (name, outcome) in enumerate(outcomes.items()):
        study, weighted = outcome.study, outcome.weighted
        lost = attrition_doubts(found.by_outcome[name], study)
        lost += weight_doubts(weighted) if weighted else []
        warned += lost
        shared = (*doubts, *lost, *_conservative_notes(study, ignored), *study.notes)
        targets = outcome.subgroups.targets(study.program, len(outcomes))
        fits = with_differences(outcome.fits, study.regions)
        for target, fit, roots in zip(targets, fits, outcome.roots(fits, pooled), strict=True):
            key, law = Key(name, target.group, target.effect.name), ErrorLaw.of(fit, study.regions)
            own = [outcome.domains[at] for at, _ in target.signs]
            contrast, figures = (
                np.array(target.effect.weights),
                _figures(study, own, fit, law, level),
            )
            figures |= key._asdict() if found.is_plural else {}
            if weighted:
                g, variance = weighted.calibration.g, figures["std_error"] ** 2
                figures |= design_effects(study, g, own, contrast, variance)
            notes = (*shared, *estimate_doubts(study, contrast, fit, law, weighted))
            items.append(Estimate(**figures, level=level, method=method, notes=notes))
            structure = _structure(target, number, len(outcomes), len(outcome.fits))
            evidence.append(Evidence(law, roots, structure))
            keys.append(key)
    cells = roots.cells[0] if weighted else _cells(whole, outcome.subgroups)
    result = Estimates(tuple(items), tuple(keys), tuple(evidence), cells)
    return result, [*warned, *summarised(keys, [item.notes for item in items])]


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
