"""A complex sample's chances, from the sample alone and each stage's entry in N=."""

from typing import Any

import numpy as np

from resem_dsl import arguments
from resem_dsl.arrays import Flags, Floats
from resem_dsl.compiler.program import Program, Stage
from resem_dsl.errors import DataError, shown, warn
from resem_dsl.mechanisms.chances import capped_chances, centred_expansions, due_counts
from resem_dsl.mechanisms.sizes import Allocation
from resem_dsl.population.selection import Selection, positive_amounts, unit_sizes
from resem_dsl.population.units import Groups, Units
from resem_dsl.studies.stated_population import by_label, column_by_stratum
from resem_dsl.terms.labels import by_own_labels, label_text
from resem_dsl.terms.node import name_text

_CURE = (
    "If the data has rows that were not sampled, mark the sample with sampled=. Otherwise check it "
    "against the draw, or correct the design."
)


def with_stated_chances(program: Program, sample: Units, N: Any, M: Any) -> Units:
    stages, rows = program.samplings, sample
    entries, everyone = _entries(stages, N, M), np.arange(len(sample.rows))
    for at, stage in enumerate(stages):
        units = rows.in_clusters(stage.mechanism.clusters)
        if stage.mechanism._is_given:
            weights = positive_amounts(units, stage.mechanism._amount or "", "weight")
            rows = rows.kept(everyone, Selection.given(weights))
            continue
        groups, imbalances, owners = units.groups(stage.groups), None, tuple[int, ...]()
        chances = _chances(stages[at:], entries[at:], units, groups)
        if stage.balanced and stage is stages[-1]:  # Only then are its units' totals all here.
            matrix = units.matrix(stage.balanced, on_means=stage.on_means)
            values, owners = matrix.take(), matrix.owners
            imbalances = units.spread(
                centred_expansions(values, chances, groups.codes, 1 / chances)
            )
        chances = units.spread(chances)
        rows = rows.kept(everyone, Selection(chances, 1 / chances, 0 * chances, imbalances, owners))
    return rows


def _entries(stages: tuple[Stage, ...], N: Any, M: Any) -> list[Any]:
    """One for each stage. M= is another way to give the first."""
    drawn = [stage for stage in stages if not stage.mechanism._is_given]
    entries = list(N) if isinstance(N, list | tuple) else [] if N is None else [N]
    if M is not None and drawn and drawn[0].mechanism.clusters and drawn[0].mechanism._is_even:
        entries = [M, *entries][: len(drawn)]
    if not drawn and (entries or M is not None):
        raise DataError("A Weighted sample's weights say all that is needed. Drop N= and M=.")
    for at in range(len(entries), len(drawn)):
        earlier, stage = drawn[at - 1], drawn[at]
        if at and not stage.groups and stage.mechanism.clusters == earlier.mechanism.clusters:
            entries += [earlier.split.drawn] * bool(stage.mechanism._is_even and at == len(entries))
    if len(entries) != len(drawn) or any(entry is None for entry in entries):
        wanted = "; then ".join(map(_wanted, drawn))
        raise DataError(
            "The data holds only the sampled units, so N= must say what they were drawn from, in a "
            f"list with an entry for each Survey (--N once for each): {wanted}. An entry is a "
            "number, a mapping by stratum, or a column, which may also hold the stage's chances. "
            "Or analyse from the draw's record, or write Survey(Weighted(...)) for a column of "
            "weights."
        )
    return [None] * (len(stages) - len(drawn)) + entries


def _wanted(stage: Stage) -> str:
    mechanism, where = stage.mechanism, " in each stratum" * bool(stage.groups)
    if mechanism._amount is not None:
        return f"the total of {name_text(mechanism._amount)}{where}"
    if mechanism._is_even and mechanism.clusters:
        return f"the number of clusters of {mechanism._cluster_text}{where}"
    return f"the number of individuals{where}"


def _chances(stages: tuple[Stage, ...], entries: list[Any], units: Units, groups: Groups) -> Floats:
    """Those of the first of `stages`, by unit."""
    stage, entry = stages[0], entries[0]
    if isinstance(entry, str) and (values := positive_amounts(units, entry, "count")).max() <= 1:
        cure = "A cluster has one chance, so give it on each of its rows."
        chances = units.shared(values, f"values of {shown(entry)}", cure)
        # A stratum whose units are all certain has no more to give.
        has_more = np.bincount(groups.codes, chances < 1) > 0
        if stage.split.is_by_group:
            _check_strata(
                stages, groups, _due(stage, groups), has_more, "takes the chances as given"
            )
        _check_total(stages, groups)
        return chances
    totals = _totals(stage, entry, units, groups)
    sizes = np.ones(len(units)) if stage.mechanism._is_even else _sizes(stages, entries, units)
    rest = totals - np.bincount(groups.codes, sizes)
    for at in np.flatnonzero(rest < -1e-9 * totals)[:1]:
        where = f" in stratum {label_text(groups.labels[at])}" * bool(stage.groups)
        raise DataError(
            f"For Survey({stage.mechanism}), N= gives {totals[at]:,.10g}{where}, but the sample "
            f"alone has {totals[at] - rest[at]:,.10g}. It must give {_wanted(stage)}."
        )
    # The units that were not drawn count as many small ones, since none of them was certain.
    small, strata = 1e-6 * sizes.min(), np.arange(len(totals))
    return capped_chances(
        np.append(sizes, np.full(len(totals), small)),
        np.append(groups.codes, strata),
        _taken(stages, groups, totals),
        np.append(np.ones(len(sizes)), np.maximum(rest, 0) / small),
    )[: len(sizes)]


def _totals(stage: Stage, entry: Any, units: Units, groups: Groups) -> Floats:
    """By stratum in the sample."""
    if isinstance(entry, str):
        given = column_by_stratum("N", entry, units, stage.groups)
    elif hasattr(entry, "items"):
        given = by_own_labels(by_label(entry), groups.labels)
    elif stage.groups and stage.number == 1:
        raise DataError(
            f"Survey({stage.mechanism}) has strata, so N= must give {_wanted(stage)}: as a column, "
            'or as in N={"north": 5200, "south": 3100}.'
        )
    else:
        given = dict.fromkeys(groups.labels, entry)
    for label in [label for label in groups.labels if label not in given][:1]:
        raise DataError(
            f"The population size of stratum {label_text(label)} is not given. Give each one."
        )
    for label in sorted(given.keys() - set(groups.labels))[: int(stage.number == 1)]:
        warn(
            f"Stratum {label_text(label)} has no row in the sample, so the result is for the other "
            "strata. Merge small strata, or analyse from the draw's record."
        )
    totals = [given[label] for label in groups.labels]
    if stage.mechanism._amount is None:
        return np.array([arguments.whole("N", total) for total in totals], dtype=float)
    return np.array([arguments.finite("N", total, 0) for total in totals])


def _sizes(stages: tuple[Stage, ...], entries: list[Any], units: Units) -> Floats:
    """Those of a PPS stage's units. If their rows were sampled in turn, those cannot be summed."""
    mechanism, later = stages[0].mechanism, stages[1:]
    if mechanism.clusters is None or all(x.mechanism.clusters == mechanism.clusters for x in later):
        return unit_sizes(units, mechanism._amount)
    cure = (
        "The sample has only some of each cluster's rows, so its size cannot be found from them. "
        "Give this stage's entry in N= as a column of the clusters' chances."
    )
    if mechanism._amount is not None:
        values = positive_amounts(units, mechanism._amount, "size")
        return units.shared(values, f"values of {shown(mechanism._amount)}", cure)
    inner, rows = later[0], units.in_clusters(None)
    is_counted = inner.mechanism._is_even and inner.mechanism.clusters is None
    is_chances = (
        isinstance(entries[1], str) and (positive_amounts(rows, entries[1], "count") < 1).any()
    )
    if not is_counted or is_chances or not inner.mechanism._is_within(mechanism):
        raise DataError(cure)
    groups = rows.groups(inner.groups)
    by_row = (_totals(inner, entries[1], rows, groups) / groups.sizes)[groups.codes]
    return np.bincount(units.membership.codes, by_row).astype(float)


def _taken(stages: tuple[Stage, ...], groups: Groups, totals: Floats) -> Floats:
    """By stratum: the count in the data, or the design's if a later stage may have dropped some."""
    stage, due = stages[0], _due(stages[0], groups)
    due = due if stage.split.is_by_group else due * totals / totals.sum()
    if stage.mechanism._is_even:
        due = np.minimum(due, totals)
    _check_total(stages, groups)
    how = "weighs each stratum by its count in the data, as if the rest were missing at random"
    _check_strata(stages, groups, due, np.full(len(due), stage.mechanism._is_even), how)
    return 1.0 * groups.sizes if _is_seen(stages) else np.maximum(due, groups.sizes)


def _is_seen(stages: tuple[Stage, ...]) -> bool:
    """Whether every unit that the first of `stages` kept has a row in the sample."""
    return all(later.mechanism._is_within(stages[0].mechanism) for later in stages[1:2])


def _due(stage: Stage, groups: Groups) -> Floats:
    labels = groups.labels
    if isinstance(size := stage.split.sizes[-1], Allocation):
        labels += tuple(x for x in by_own_labels(dict(size.counts), labels) if x not in labels)
    return due_counts(stage.split, labels)[: len(groups.labels)]


def _check_total(stages: tuple[Stage, ...], groups: Groups) -> None:
    stage, found = stages[0], int(groups.sizes.sum())
    asked = None if stage.split.is_by_group else stage.split.drawn
    if asked and (found > asked or (_is_seen(stages) and found < asked)):
        raise DataError(
            f"Survey({stage.mechanism}) takes {asked:,} {stage.unit_word}, but the data has "
            f"{found:,}. {_CURE}"
        )


def _check_strata(
    stages: tuple[Stage, ...], groups: Groups, due: Floats, has_more: Flags, how: str
) -> None:
    stage, found = stages[0], groups.sizes
    is_over, is_short = found >= due + 1, (found <= due - 1) & has_more & _is_seen(stages)
    for at in [*np.flatnonzero(is_over), *np.flatnonzero(is_short)][: int(bool(stage.groups))]:
        problem = (
            f"In stratum {label_text(groups.labels[at])}, Survey({stage.mechanism}) takes "
            f"{due[at]:,.0f} {stage.unit_word}, but the data has {found[at]:,}."
        )
        if is_over[at] and stage.split.is_by_group:
            raise DataError(f"{problem} {_CURE}")
        warn(f"{problem} The analysis {how}.")
