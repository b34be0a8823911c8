"""`verify`: draw again from a record's seeds, and compare."""

import math
import os
import warnings
from collections.abc import Iterator
from typing import Any

import attrs

from resem_dsl.compiler.lowering import lower
from resem_dsl.data.identifiers import id_texts
from resem_dsl.data.reading import read_table
from resem_dsl.data.table import Table
from resem_dsl.display.result import Result
from resem_dsl.errors import RecordError, ResemError, ResemWarning, listed, shown
from resem_dsl.plan import compile_design
from resem_dsl.population.units import Units
from resem_dsl.records import snapshot
from resem_dsl.records.record import Record, is_intact, read_unchecked, record_of
from resem_dsl.runtime.streams import SAMPLER_VERSION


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
    copy of those columns is used.
    """
    stored = record if isinstance(record, Record) else read_unchecked(record)
    content, table = stored.to_dict(), read_table(data)
    if content["sampler_version"] > SAMPLER_VERSION:
        raise RecordError("This record was drawn by a newer sampler. Upgrade resem_dsl.")
    later = None if later is None else read_table(later)
    differences, notes = [], []
    if not is_intact(stored):
        differences.append("The record's checksum does not match: it is damaged or was edited.")
    if content["fingerprints"]["later"] is not None and later is None:
        recorded = (
            content["columns"].keys() - content["fingerprints"]["population"]["columns"].keys()
        )
        if recorded and all(name in table for name in recorded):
            later = table
        elif recorded:
            notes.append(
                f"The values of {listed(sorted(recorded))} were taken from the record. To check "
                "them too, also give the data that the assignment used."
            )
    try:
        with warnings.catch_warnings(action="ignore", category=ResemWarning):
            differences += _data_differences(stored, table)
            again = _redrawn(stored, table, later, max_tries, False).to_dict()
            if stored._program.clusters and not _agree(content["balance"], again["balance"], 1e-9):
                # A stage that release 1 drew has the balance of its clusters' totals.
                totals = _redrawn(stored, table, later, max_tries, True)._content["balance"]
                rows = zip(content["balance"], totals, again["balance"], strict=False)
                mixed = [old if _agree(own, old, 1e-9) else new for own, old, new in rows]
                again["balance"][: len(mixed)] = mixed
        differences += _draw_differences(content, again)
    except ResemError as error:
        differences.append(
            f"The draw cannot be repeated on this data. {' '.join(str(error).split())}"
        )
    return Verification(tuple(differences), tuple(notes))


def _data_differences(stored: Record, table: Table) -> list[str]:
    content, program = stored._content, lower(stored.design)
    old, units = content["fingerprints"]["population"], Units.of(table, content["id"], None)
    absent = [name for name in old["columns"] if name not in table]
    new = snapshot.fingerprint(program, units, [x for x in old["columns"] if x not in absent])
    found = [f"The data lacks the column {shown(name)}." for name in absent]
    if old["rows"] != new["rows"]:
        found.append(f"The data has {new['rows']:,} rows, but the record's had {old['rows']:,}.")
    if old["ids"] != new["ids"]:
        lost = sorted(set(stored.sampled) - set(id_texts(table, content["id"])))
        detail = f" It lacks the sampled ids {listed(lost)}." if lost else ""
        return [*found, f"The data's ids differ from the record's.{detail}"]
    for name in (name for name in new["columns"] if old["columns"][name] != new["columns"][name]):
        found.append(f"Column {shown(name)} differs from the one that the record was drawn from.")
        if name in content["columns"] and content["fingerprints"]["later"] is None:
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
    stored: Record, table: Table, later: Table | None, max_tries: int | None, on_totals: bool
) -> Record:
    content = stored._content
    first = content["sampling"] or content["assignment"]
    # Columns that the frame has gained since must not enter a draw that did not have them.
    names = [*filter(None, [content["id"]]), *content["fingerprints"]["population"]["columns"]]
    frame = Table.of(
        [table[name] for name in dict.fromkeys(names) if name in table], len(table), table.places
    )
    plan = compile_design(stored.design, frame, content["id"])
    if content["assignment"] is not None and content["fingerprints"]["later"] is None:
        return record_of(
            plan.draw(first["seed"], index=first["index"], max_tries=max_tries), on_totals
        )
    sample = record_of(
        plan.sample(first["seed"], index=first["index"], max_tries=max_tries), on_totals
    )
    if content["assignment"] is None or sample.sampled != stored.sampled:
        return sample
    if later is None:
        later = snapshot.restored_table(
            content["id"] or snapshot.ROW, stored.sampled, content["columns"]
        )
    return sample._assigned(later, content["assignment"]["seed"], max_tries, on_totals)


def _draw_differences(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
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
    for role in ("sampling", "assignment"):
        for key in old[role] if old[role] and new[role] else ():
            if not _agree(old[role][key], new[role][key]):
                yield (
                    f"The {role} {key} is {shown(old[role][key])} in the record, but "
                    f"{shown(new[role][key])} in the redraw."
                )
    for part in ("population", "balance"):
        if not _agree(old[part], new[part], 1e-9):
            yield f"The record's {part} figures differ from the redraw's."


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
