"""`verify`: draw again from a record's seeds, and compare."""

import math
import os
import warnings
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

import attrs
import numpy as np

from resem_dsl.compiler.lowering import lower
from resem_dsl.data.identifiers import id_texts
from resem_dsl.data.reading import table_with
from resem_dsl.data.table import Table
from resem_dsl.display.result import Result
from resem_dsl.errors import RecordError, ResemError, ResemWarning, listed, shown
from resem_dsl.plan import compile_design
from resem_dsl.population.units import Units
from resem_dsl.records import json_format, snapshot
from resem_dsl.records.as_recorded import as_recorded
from resem_dsl.records.record import Record, is_intact, read_unchecked, record_of, sealed
from resem_dsl.records.subsampling import subsampled
from resem_dsl.runtime.streams import SAMPLER_VERSION
from resem_dsl.terms.roles import SAMPLING

_DIGEST_DIFFERS = "differs from the one that the record was drawn from."


@attrs.frozen(repr=False)
class Verification(Result):
    """True if the record is `confirmed`. Otherwise `differences` says why not."""

    differences: tuple[str, ...]
    notes: tuple[str, ...]

    _KEYS = ("confirmed", "differences", "notes")

    @property
    def confirmed(self) -> bool:
        return not self.differences

    def __bool__(self) -> bool:
        return self.confirmed

    def _title(self) -> str:
        return "Confirmed" if self.confirmed else "Not confirmed"

    def _rows(self) -> list[tuple[str]]:
        agreed = "The data matches the record, and its seeds give the recorded draw."
        return [(text,) for text in self.differences or [agreed]]


def verify(
    record: Record | str | os.PathLike[str],
    data: Any,
    later: Any = None,
    *,
    max_tries: int | None = None,
) -> Verification:
    """Redraw `record` from `data`, the population, and say whether it is the same.

    `later` is the data that came between sampling and assignment. Without it, the record's own
    copy of those columns is used. If stages were drawn from listings, it is a list: those listings
    in their order, and then perhaps that data.
    """
    stored = record if isinstance(record, Record) else read_unchecked(record)
    content = stored.to_dict()
    frame_columns = list(content["fingerprints"]["population"]["columns"])
    table = table_with(data, _frame_id(content), frame_columns)
    if content["sampler_version"] > SAMPLER_VERSION:
        raise RecordError("This record was drawn by a newer sampler. Upgrade resem_dsl.")
    tables = table, *_later_tables(content, later)
    result = _verified(stored, *tables, max_tries, False)
    if not result and (other := _verified(stored, *tables, max_tries, True)):
        return other
    return result


def _verified(
    stored: Record,
    table: Table,
    listings: list[Table],
    later: Table | None,
    max_tries: int | None,
    is_converted: bool,
) -> Verification:
    """If the data `is_converted`, another program has saved it since the draw."""
    content, differences, notes = stored.to_dict(), [], []
    if not is_intact(stored):
        differences.append("The record's checksum does not match: it is damaged or was edited.")
    if content["fingerprints"]["later"] is not None and later is None:
        earlier = [content["fingerprints"]["population"], *_listings(content)]
        recorded = content["columns"].keys() - {name for x in earlier for name in x["columns"]}
        if (
            recorded
            and all(name in table for name in recorded)
            and not json_format.has_new_rows(content)
        ):
            later = table
        elif recorded:
            notes.append(
                f"The values of {listed(sorted(recorded))} were taken from the record. To check "
                "them too, also give the data that the assignment used."
            )
    try:
        with warnings.catch_warnings(action="ignore", category=ResemWarning):
            table, *listings = (
                as_recorded(content, own, is_converted) for own in (table, *listings)
            )
            later = None if later is None else as_recorded(content, later, is_converted)
            differences += _data_differences(stored, table)
            again = _redrawn(stored, table, listings, later, max_tries, False).to_dict()
            if stored._program.frame_clusters and not _agree(
                content["balance"], again["balance"], 1e-9
            ):
                # A stage that release 1 drew has the balance of its clusters' totals.
                totals = _redrawn(stored, table, listings, later, max_tries, True)._content[
                    "balance"
                ]
                rows = zip(content["balance"], totals, again["balance"], strict=False)
                mixed = [old if _agree(own, old, 1e-9) else new for own, old, new in rows]
                again["balance"][: len(mixed)] = mixed
        in_draw = list(_draw_differences(content, again))
        if differences and not in_draw and all(_DIGEST_DIFFERS in text for text in differences):
            notes.append(_reproduced(content))
        differences += in_draw
    except ResemError as error:
        differences.append(
            f"The draw cannot be repeated on this data. {' '.join(str(error).split())}"
        )
    return Verification(tuple(dict.fromkeys(differences)), tuple(notes))


def _listings(content: dict[str, Any]) -> list[dict[str, Any]]:
    """Their fingerprints."""
    return [step["listing"] for step in json_format.steps(content) if step["listing"]]


def _later_tables(content: dict[str, Any], later: Any) -> tuple[list[Table], Table | None]:
    """The listings, and the assignment's data."""
    is_several = isinstance(later, list | tuple) and not any(
        isinstance(x, dict) and np.isscalar(next(iter(x.values()), 0)) for x in later
    )
    sources, count = later if is_several else [later] * (later is not None), len(_listings(content))
    if not count <= len(sources) <= count + 1:
        raise RecordError(
            f"This record was drawn from its frame and {count} listing{'s' * (count != 1)}, but "
            f"{len(sources)} later file{'s are' if len(sources) != 1 else ' is'} given. After the "
            "frame, give each listing in its order, and then any data that the assignment used."
        )
    names = [
        *([*own["columns"]] for own in _listings(content)),
        [content["id"], *content["columns"]],
    ]
    tables = [table_with(source, own) for source, own in zip(sources, names, strict=False)]
    return tables[:count], next(iter(tables[count:]), None)


def _frame_id(content: dict[str, Any]) -> str | None:
    return next(iter(json_format.steps(content)), content)["id"]


def _reproduced(content: dict[str, Any]) -> str:
    text = "The draw itself was reproduced: the seeds give the recorded units, arms and figures."
    if content["format_version"] > 1:
        return text
    return (
        f"{text} In a record of format 1, saving numbers with 15 digits, as R and Excel do, can be "
        "enough to change a column's digest."
    )


def _only(table: Table, names: Iterable[str | None]) -> Table:
    """Columns that a file has gained since must not enter a draw that did not have them."""
    columns = [table[name] for name in dict.fromkeys(names) if name and name in table]
    return Table.of(columns, len(table), table.places)


def _data_differences(stored: Record, table: Table) -> list[str]:
    content, program = stored._content, lower(stored.design)
    old, units = content["fingerprints"]["population"], Units.of(table, _frame_id(content), None)
    absent = [name for name in old["columns"] if name not in table]
    new = snapshot.fingerprint(program, units, [x for x in old["columns"] if x not in absent], old)
    found = [f"The data lacks the column {shown(name)}." for name in absent]
    if old["rows"] != new["rows"]:
        found.append(f"The data has {new['rows']:,} rows, but the record's had {old['rows']:,}.")
    is_own = not json_format.has_new_rows(content)
    if old["ids"] != new["ids"]:
        lost = sorted(set(stored.sampled) - set(id_texts(table, units.id))) * is_own
        detail = f" It lacks the sampled ids {listed(lost)}." if lost else ""
        return [*found, f"The data's ids differ from the record's.{detail}"]
    for name in (name for name in new["columns"] if old["columns"][name] != new["columns"][name]):
        found.append(f"Column {shown(name)} {_DIGEST_DIFFERS}")
        if name in content["columns"] and content["fingerprints"]["later"] is None and is_own:
            values = snapshot.values_of(program, units, name).tolist()
            now = dict(zip(id_texts(table, content["id"])[units.rows], values, strict=True))
            found += _cell_differences(content, name, [now.get(id) for id in stored.sampled])
    return found


def _cell_differences(content: dict[str, Any], name: str, values: list[Any]) -> list[str]:
    cells = zip(content["ids"]["sampled"], content["columns"][name]["values"], values, strict=True)
    changed = [
        (id, old, new) for id, old, new in cells if not _agree(old, new if new == new else None)
    ]
    return [
        f"Column {shown(name)} differs for {len(changed):,} sampled ids. For {shown(id)}, the "
        f"record has {shown(old)} and the data {shown(new)}."
        for id, old, new in changed[:1]
    ]


def _redrawn(
    stored: Record,
    table: Table,
    listings: list[Table],
    later: Table | None,
    max_tries: int | None,
    on_totals: bool,
) -> Record:
    content, id = stored._content, _frame_id(stored._content)
    first, drawn = content["sampling"] or content["assignment"], json_format.samplings(content)
    frame = _only(table, [id, *content["fingerprints"]["population"]["columns"]])
    plan, options = (
        compile_design(stored.design, frame, id),
        {"index": first["index"], "max_tries": max_tries},
    )
    if content["assignment"] is not None and content["fingerprints"]["later"] is None:
        return record_of(plan.draw(first["seed"], **options), on_totals)
    stops = [*(at for at, stage in enumerate(drawn) if at and "apart" in stage), len(drawn)]
    sample = record_of(plan.sample(first["seed"], stages=stops[0], **options), on_totals)
    ids = [*(step["id"] for step in json_format.steps(content)), content["id"]][1:]
    files = iter(listings)
    for (start, stop), own_id in zip(pairwise(stops), ids, strict=True):
        known = drawn[start]["apart"]["listing"]
        listing = known and _only(next(files), [own_id or snapshot.ROW, *known["columns"]])
        settings = own_id, stop - start, drawn[start]["apart"].get("empty", ()), max_tries, known
        sample = sealed(
            subsampled(stored._program, sample.to_dict(), listing, drawn[start]["seed"], *settings)
        )
    if content["assignment"] is None or sample.sampled != stored.sampled:
        return sample
    if later is None:
        later = snapshot.restored_table(
            content["id"] or snapshot.ROW,
            stored.sampled,
            content["columns"],
            content.get("value_labels", {}),
        )
    return sample._assigned(later, content["assignment"]["seed"], max_tries, on_totals)


def _draw_differences(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    for at, (own, other) in enumerate(zip(_listings(old), _listings(new), strict=False), 1):
        if own["ids"] != other["ids"]:
            yield (
                f"Listing {at} has other ids than the record's had: {other['rows']:,} rows in the "
                f"sampled clusters, for {own['rows']:,}."
            )
        for name in own["columns"] if own["ids"] == other["ids"] else ():
            if own["columns"][name] != other["columns"].get(name):
                yield f"Column {shown(name)} of listing {at} differs from the one drawn from."
    for group, recorded, redrawn in _id_lists(old, new):
        if recorded != redrawn:
            yield (
                f"The {group} differ. Only in the record: "
                f"{listed(sorted(recorded - redrawn), 5) or 'none'}. Only in the redraw: "
                f"{listed(sorted(redrawn - recorded), 5) or 'none'}."
            )
            if group == "sampled ids":
                return
    for name in old["columns"] if old["ids"]["sampled"] == new["ids"]["sampled"] else ():
        if name not in new["columns"]:
            yield f"The column {shown(name)} is in the record, but not in the data."
        else:
            yield from _cell_differences(old, name, new["columns"][name]["values"])
    pairs = zip(json_format.samplings(old), json_format.samplings(new), strict=False)
    stages = {SAMPLING.numbered(at + 1).name: pair for at, pair in enumerate(pairs)}
    for role, (own, other) in (
        stages | {"assignment": (old["assignment"], new["assignment"])}
    ).items():
        for key in own if own and other else ():
            if key != "apart" and not _agree(own[key], other.get(key)):
                yield (
                    f"The {role} {key} is {shown(own[key])} in the record, but "
                    f"{shown(other.get(key))} in the redraw."
                )
    for part in ("population", "balance", "selections"):
        if not _agree(_comparable(part, old.get(part)), _comparable(part, new.get(part)), 1e-9):
            yield f"The record's {part} figures differ from the redraw's."


def _comparable(part: str, figures: Any) -> Any:
    """Imbalances are differences, so their rounding is beside the largest of them."""
    if part != "selections" or figures is None:
        return figures

    def scaled(row: list[float]) -> list[float]:
        return (np.array(row) / (np.abs(row).max() or 1)).tolist()

    return [x | {"imbalances": list(map(scaled, x["imbalances"] or ()))} for x in figures]


def _id_lists(old: dict[str, Any], new: dict[str, Any]) -> Iterator[tuple[str, set[str], set[str]]]:
    for group in ("sampled", "treated", "control"):
        yield f"{group} ids", set(old["ids"][group] or ()), set(new["ids"][group] or ())
    for arm, ids in (old["ids"].get("arms") or {}).items():
        yield f"ids of arm {shown(arm)}", set(ids), set((new["ids"]["arms"] or {}).get(arm, ()))


def _agree(old: Any, new: Any, tolerance: float = 1e-10) -> bool:
    """Equality, but for the rounding in which formats and machines differ."""
    if isinstance(old, dict) and isinstance(new, dict):
        if "difference" in old:  # A difference of large means is mostly rounding. Its parts count.
            old, new = old | {"difference": 0}, new | {"difference": 0}
        return old.keys() == new.keys() and all(_agree(old[x], new[x], tolerance) for x in old)
    if isinstance(old, list | tuple) and isinstance(new, list | tuple):
        return len(old) == len(new) and all(
            _agree(*pair, tolerance) for pair in zip(old, new, strict=True)
        )
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=tolerance, abs_tol=tolerance)
    return old == new
