"""A table's columns, read as they were when a record was drawn from them."""

from typing import Any

import attrs
import numpy as np

from resem_dsl.data import stray_rows
from resem_dsl.data.column import Column
from resem_dsl.data.copies import as_before_r, like
from resem_dsl.data.table import Table
from resem_dsl.errors import DataError
from resem_dsl.records import snapshot


def as_recorded(content: dict[str, Any], table: Table, is_converted: bool) -> Table:
    """With each labelled column read by its labels or its codes, as it was for the draw."""
    labels, id = content.get("value_labels", {}), content["id"] or snapshot.ROW
    known = snapshot.restored_table(id, content["ids"]["sampled"], content["columns"], labels)
    columns = []
    for name in (name for name in dict.fromkeys([*known.names, *labels]) if name in table):
        own = table[name]
        earlier = known[name] if name in known else Column(name, np.zeros(0))
        if is_converted:
            own = as_before_r(own, is_amount=name in known and earlier.values.dtype != object)
        earlier = attrs.evolve(earlier, value_labels=labels.get(name, {}))
        again = like(own, earlier, by_codes=is_converted)
        if content["format_version"] == 1 and own.codes is not None:
            again = (
                _as_in_release_1(own) if again is own or earlier.values.dtype != object else again
            )
        columns.append(again)
    return table.replacing(columns)


def without_former_notes(table: Table) -> Table:
    """Less any last rows that release 2 took for notes: a long name, and no other value."""
    tail = np.arange(len(table))[-stray_rows.SAMPLE :]
    try:
        columns = [table.load(at).take(tail).cells() for at in range(len(table.names))]
    except DataError:  # A column of lists has a value in every row.
        return table
    texts = [stray_rows.texts_of(row) for row in zip(*columns, strict=True)]
    numbers = tail + 1 if table.places.marks is None else table.places.marks[tail]
    count = stray_rows.count_notes(texts, numbers.tolist(), particles=False)
    return table.take(np.arange(len(table) - count)) if count else table


def _as_in_release_1(column: Column) -> Column:
    """It went by labels alone, and so merged the codes that shared one."""
    labels = {code: text.removesuffix(f" ({code})") for code, text in column.value_labels.items()}
    merged = column.without_labels().with_labels(labels, are_distinct=False)
    return attrs.evolve(merged, codes=None, value_labels={})
