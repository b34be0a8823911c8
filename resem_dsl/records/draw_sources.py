"""The tables that a record was drawn from, as they are given to `verify`."""

from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from resem_dsl.data.reading import table_with
from resem_dsl.data.table import Table
from resem_dsl.errors import RecordError
from resem_dsl.records import json_format


@attrs.frozen(eq=False)
class Sources:
    """The sampling frame, the listings of later stages, and any data that the assignment used."""

    frame: Table
    listings: tuple[Table, ...]
    assignment_data: Table | None

    def __iter__(self) -> Iterator[Table]:
        yield self.frame
        yield from self.listings
        if self.assignment_data is not None:
            yield self.assignment_data

    def map(self, change: Callable[[Table], Table]) -> "Sources":
        """These sources, with `change` applied to each table."""
        return Sources(
            change(self.frame),
            tuple(map(change, self.listings)),
            None if self.assignment_data is None else change(self.assignment_data),
        )


def read_frame(content: dict[str, Any], data: Any) -> Table:
    """The sampling frame in `data`. Of a workbook, it is the sheet with the record's columns."""
    columns = list(content["fingerprints"]["population"]["columns"])
    return table_with(data, id_columns(content)[0], columns)


def read_sources(content: dict[str, Any], frame: Table, later: Any) -> Sources:
    """The `frame` with the tables in `later`: each listing, and then any assignment's data."""
    given, fingerprints = _each_source(later), listing_fingerprints(content)
    count = len(fingerprints)
    if not count <= len(given) <= count + 1:
        listings = "1 listing" if count == 1 else f"{count} listings"
        files = "1 later file is" if len(given) == 1 else f"{len(given)} later files are"
        raise RecordError(
            f"This record was drawn from its frame and {listings}, but {files} given. After the "
            "frame, give each listing in its order, and then any data that the assignment used."
        )
    tables = tuple(
        table_with(source, list(fingerprint["columns"]))
        for source, fingerprint in zip(given[:count], fingerprints, strict=True)
    )
    if len(given) == count:
        return Sources(frame, tables, None)
    return Sources(frame, tables, table_with(given[-1], content["id"], list(content["columns"])))


def listing_fingerprints(content: dict[str, Any]) -> list[dict[str, Any]]:
    """The fingerprint of each listing that a later sampling stage was drawn from."""
    return [step["listing"] for step in json_format.steps(content) if step["listing"]]


def id_columns(content: dict[str, Any]) -> list[str | None]:
    """The frame's id column, and then the one in use after each call of `Record.sample`."""
    return [*(step["id"] for step in json_format.steps(content)), content["id"]]


def _each_source(later: Any) -> list[Any]:
    """The tables in `later`. A list of rows, each a dict of single values, is one table."""
    if later is None:
        return []
    if isinstance(later, list | tuple) and not any(map(_is_row, later)):
        return list(later)
    return [later]


def _is_row(item: object) -> bool:
    return isinstance(item, dict) and np.isscalar(next(iter(item.values()), 0))
