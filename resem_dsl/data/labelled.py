"""Stata and SPSS files, whose columns can have both codes and labels."""

import functools
import io
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from resem_dsl.data.cell_text import label_of
from resem_dsl.data.column import Column
from resem_dsl.data.raw_column import CellRules
from resem_dsl.data.table import Table, column_of
from resem_dsl.errors import DataError, shown

READERS = {".dta": "read_dta", ".sav": "read_sav", ".zsav": "read_sav"}


@attrs.frozen(eq=False)
class _Columns:
    """A labelled file's columns. If a date cannot be read, `again` reads each on its own."""

    frame: Any
    types: dict[str, str]
    labels: dict[str, dict[Any, str]]
    rules: CellRules
    again: Callable[..., Any] | None
    _loaded: dict[int, Column] = attrs.field(factory=dict, init=False)

    @property
    def sources(self) -> list[tuple[str, Any]]:
        return list(self.frame.items())

    def __call__(self, at: int) -> Column:
        if at not in self._loaded:
            name = self.frame.columns[at]
            column = attrs.evolve(column_of(name, self._values(name)), rules=self.rules)
            if self.types.get(name) == "float" and column.values.dtype.kind == "f":
                column = attrs.evolve(column, values=column.values.astype(np.float32))
            labels = {label_of(code): text for code, text in self.labels.get(name, {}).items()}
            self._loaded[at] = column.with_labels(labels) if labels else column
        return self._loaded[at]

    def _values(self, name: str) -> Any:
        if self.again is None:
            return self.frame[name]
        try:
            return self.again(usecols=[name])[0][name]
        except (OverflowError, ValueError):
            raise DataError(
                f"Column {shown(name)} has a date outside the years 1 to 9999. Correct it, or "
                "leave the cell empty."
            ) from None


def from_labelled(content: bytes, ending: str, rules: CellRules, encoding: str | None) -> Table:
    read, again = functools.partial(_read, content, ending, encoding=encoding), None
    try:
        frame, meta = read()
    except (OverflowError, ValueError):
        (frame, meta), again = read(disable_datetime_conversion=True), read
    if not len(frame):
        raise DataError("The data has no rows. It needs one for each unit.")
    known = meta.readstat_variable_types, meta.variable_value_labels
    return Table(tuple(frame.columns), len(frame), _Columns(frame, *known, rules, again))


def _read(content: bytes, ending: str, **options: Any) -> Any:
    import pyreadstat

    return getattr(pyreadstat, READERS[ending])(io.BytesIO(content), **options)
