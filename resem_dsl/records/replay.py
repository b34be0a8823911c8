"""Repeating a recorded draw from its seeds, in the steps in which it was first made."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

from resem_dsl.data.table import Table
from resem_dsl.plan import compile_design
from resem_dsl.records import json_format, snapshot
from resem_dsl.records.differences import FIGURE_TOLERANCE, agree
from resem_dsl.records.draw_sources import Sources, id_columns
from resem_dsl.records.record import Record, record_of, sealed
from resem_dsl.records.subsampling import subsampled


def replayed(stored: Record, sources: Sources, max_tries: int | None) -> dict[str, Any]:
    """The content of the record that the seeds of `stored` give on `sources`."""
    redrawn = _redrawn(stored, sources, max_tries, on_totals=False).to_dict()
    recorded, balance = stored._content["balance"], redrawn["balance"]
    if stored._program.frame_clusters and not agree(recorded, balance, FIGURE_TOLERANCE):
        # A stage that release 1 drew has the balance of its clusters' totals.
        of_totals = _redrawn(stored, sources, max_tries, on_totals=True)._content["balance"]
        for at in range(min(len(recorded), len(of_totals), len(balance))):
            if agree(recorded[at], of_totals[at], FIGURE_TOLERANCE):
                balance[at] = of_totals[at]
    return redrawn


def _redrawn(stored: Record, sources: Sources, max_tries: int | None, *, on_totals: bool) -> Record:
    content = stored._content
    frame_id, *later_ids = id_columns(content)
    frame = _only(sources.frame, [frame_id, *content["fingerprints"]["population"]["columns"]])
    plan = compile_design(stored.design, frame, frame_id)
    first = content["sampling"] or content["assignment"]
    seed, index = first["seed"], first["index"]

    is_assigned = content["assignment"] is not None
    if is_assigned and content["fingerprints"]["later"] is None:  # It was all drawn at once.
        return record_of(plan.draw(seed, index=index, max_tries=max_tries), on_totals)

    # `plan.sample` drew the stages before the first break, and `Record.sample` each later run.
    stages = json_format.samplings(content)
    breaks = [at for at, stage in enumerate(stages) if at > 0 and "apart" in stage] + [len(stages)]
    draw = plan.sample(seed, stages=breaks[0], index=index, max_tries=max_tries)
    sample = record_of(draw, on_totals)
    listings = iter(sources.listings)
    for (start, stop), id in zip(pairwise(breaks), later_ids, strict=True):
        listing = next(listings) if stages[start]["apart"]["listing"] else None
        sample = _with_stages(sample, stages[start:stop], listing, id, max_tries)

    if not is_assigned or sample.sampled != stored.sampled:
        return sample
    data = sources.assignment_data
    if data is None:
        data = _recorded_columns(stored)
    return sample._assigned(data, content["assignment"]["seed"], max_tries, on_totals)


def _with_stages(
    sample: Record,
    stages: list[dict[str, Any]],
    listing: Table | None,
    id: str | None,
    max_tries: int | None,
) -> Record:
    """`sample` with the recorded `stages` of one call of `Record.sample` drawn again."""
    seed, step = stages[0]["seed"], stages[0]["apart"]
    if listing is not None:
        listing = _only(listing, [id or snapshot.ROW, *step["listing"]["columns"]])
    content = subsampled(
        sample._program,
        sample.to_dict(),
        listing,
        seed,
        id,
        count=len(stages),
        empty=step.get("empty", ()),
        max_tries=max_tries,
        like=step["listing"],
    )
    return sealed(content)


def _recorded_columns(stored: Record) -> Table:
    """The record's own copy of the design's columns, for the sampled units."""
    content = stored._content
    id, labels = content["id"] or snapshot.ROW, content.get("value_labels", {})
    return snapshot.restored_table(id, stored.sampled, content["columns"], labels)


def _only(table: Table, names: Iterable[str | None]) -> Table:
    """`table` with just these columns, so that any that it has gained since stay out of a draw."""
    columns = [table[name] for name in dict.fromkeys(names) if name and name in table]
    return Table.of(columns, len(table), table.places)
