"""The data that a design used, as a record keeps it: values and fingerprints."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from resem_dsl.arrays import Array
from resem_dsl.compiler.program import Program
from resem_dsl.data.column import CellRules, Column, Labels
from resem_dsl.data.identifiers import id_texts
from resem_dsl.data.table import Table
from resem_dsl.population.units import Units
from resem_dsl.terms.covariates import Named

ROW = "row"  # The id column that stands in when the data has none.


def values_of(program: Program, units: Units, name: str) -> Array:
    """A column as the design reads it, by id: floats, or labels with None for gaps."""
    column = units.table[name]
    plain = (term for term in program.covariates if isinstance(term, Named) and term.name == name)
    values = (
        column.variable() if any(not term.is_categorical for term in plain) else column.labels()
    )
    if isinstance(values, Labels):
        return values.texts()[units.rows]
    column.require_finite(values)
    return values[units.rows]


def stored_columns(program: Program, units: Units) -> dict[str, Any]:
    stored = {}
    for name in (name for name in program.columns if name in units.table):
        values = values_of(program, units, name)
        kind = "labels" if values.dtype == object else "numbers"
        stored[name] = {"kind": kind, "values": [x if x == x else None for x in values.tolist()]}
    return stored


def restored_table(id: str, ids: Sequence[str], stored: Mapping[str, Any]) -> Table:
    rules = CellRules(label_case="keep")
    columns = [Column(id, np.array(ids, dtype=object), rules)]
    for name, column in stored.items():
        is_labels = column["kind"] == "labels"
        values = np.array(column["values"], dtype=object if is_labels else float)
        if name != id:
            columns.append(Column(name, values, rules, is_categorical=is_labels))
    return Table.of(columns, len(ids))


def fingerprint(program: Program, units: Units, names: Iterable[str]) -> dict[str, Any]:
    """A SHA-256 digest of the ids, and one for each of the columns `names`."""
    return {
        "rows": len(units.rows),
        "ids": digest(id_texts(units.table, units.id)[units.rows]),
        "columns": {name: digest(values_of(program, units, name)) for name in names},
    }


def digest(values: Array) -> str:
    if values.dtype == object:
        return hashlib.sha256(
            json.dumps(values.tolist(), separators=(",", ":")).encode()
        ).hexdigest()
    # Formats disagree about a number's last digits, so only 36 binary ones count: 11 decimal.
    fraction, exponent = np.frexp(values)
    rounded = np.ldexp(np.rint(np.ldexp(fraction, 36)), exponent - 36) + 0.0
    bits = np.where(np.isnan(values), np.uint64(2**64 - 1), rounded.view(np.uint64))
    return hashlib.sha256(bits.astype("<u8").tobytes()).hexdigest()
