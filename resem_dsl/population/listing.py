"""A listing: the units of a later stage, written down once their clusters have been drawn."""

from typing import Any

import attrs
import numpy as np

from resem_dsl.arrays import Ints
from resem_dsl.compiler.program import Program
from resem_dsl.data.identifiers import id_texts, identified
from resem_dsl.data.reading import read_table
from resem_dsl.data.table import Table
from resem_dsl.errors import DataError, listed, shown, warn
from resem_dsl.population.later_covariates import joined, merged
from resem_dsl.population.units import Units


def with_listing(
    program: Program, sample: Units, data: Any, id: str | None, population: int
) -> tuple[Units, bool]:
    """The rows that the next stage draws from, and whether they are new ones.

    New rows take their cluster's chances, and the columns in which all its old rows agreed.
    """
    listing, clusters = (
        read_table(data),
        program.stages[len(sample.selections) - 1].mechanism.clusters,
    )
    if id in (None, sample.id) and (clusters is None or _has_same_rows(sample, listing, clusters)):
        _refuse_repeats(program, sample, listing)
        return joined(program, sample, listing, population), False
    if clusters is None:
        raise _not_clusters(program, sample)
    id = sample.id if id is None and sample.id != clusters and sample.id in listing else id  # type: ignore[operator]
    if id is None or id == clusters:
        raise DataError(
            "Give id= (--id), the listing's column that tells its rows apart, such as a household "
            "number that no two clusters share."
        )
    old = sample.in_clusters(clusters)
    listing, order = identified(listing, id)
    codes = _cluster_of_each(old, listing)
    rows = np.flatnonzero(codes >= 0)
    places = old.first_of(np.arange(len(old.rows)))[codes[rows]]
    names = [x for x in program.columns if x in old.table and x != id and _is_shared(old, x)]
    carried = Table.of([old.table[x].take(old.rows[places]) for x in names], len(rows))
    new = listing.take(rows)
    table = merged(attrs.evolve(carried, places=new.places), new, names)
    order = np.searchsorted(rows, order[codes[order] >= 0])
    selections = tuple(selection.take(places[order]) for selection in sample.selections)
    return Units(table, id, order, selections=selections), True


def _has_same_rows(sample: Units, listing: Table, clusters: str) -> bool:
    """Whether, in the sampled clusters, it has the sample's ids and no others."""
    if sample.id in (None, clusters) or sample.id not in listing:
        return False
    ours, theirs = set(id_texts(sample.table, sample.id)), id_texts(listing, sample.id)
    if clusters not in listing:
        return True
    labels = {label for (label,) in sample.in_clusters(clusters).membership.labels}
    inside = zip(theirs, listing[clusters].labels().texts(), strict=True)
    return ours == {id for id, label in inside if label in labels}


def _refuse_repeats(program: Program, sample: Units, listing: Table) -> None:
    if sample.id in program.stages[len(sample.selections)].groups and sample.id in listing:
        raise _not_clusters(program, sample)


def _not_clusters(program: Program, sample: Units) -> DataError:
    stage = program.stages[len(sample.selections) - 1]
    return DataError(
        f"Survey({stage.mechanism}) sampled rows, not clusters, so a listing cannot put new rows "
        f"inside them. Add clusters={sample.id or '...'} to that stage, and draw it again with the "
        "same seed."
    )


def _cluster_of_each(old: Units, listing: Table) -> Ints:
    """Each listed row's place among the sampled clusters, or -1."""
    assert old.clusters is not None
    column = listing[old.clusters]
    labels = column.labels()
    column.require_complete(labels.codes < 0, "Every listed row needs its cluster. Fill them.")
    code_of = {label: code for code, (label,) in enumerate(old.membership.labels)}
    strangers = [label for label in labels.levels if label not in code_of]
    if absent := sorted(code_of.keys() - set(labels.levels)):
        others = f" It has others that were not sampled: {listed(strangers)}." * bool(strangers)
        raise DataError(
            f"The listing has no row for {len(absent):,} of the {len(code_of):,} sampled clusters "
            f"of {shown(old.clusters)}: {listed(absent)}.{others} Mend their labels, or list them. "
            "One that has nobody to list needs a single row, whose outcome then stays empty."
        )
    codes = np.array([code_of.get(label, -1) for label in labels.levels])[labels.codes]
    if strangers:
        warn(
            f"{(codes < 0).sum():,} rows of the listing are not used, because their clusters were "
            f"not sampled: {listed(strangers)}."
        )
    return codes


def _is_shared(clusters: Units, name: str) -> bool:
    codes = clusters.table[name].labels().codes[clusters.rows]
    return bool((clusters.spread(clusters.first_of(codes)) == codes).all())
