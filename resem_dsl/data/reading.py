"""`read_table`: every source of data becomes a `Table` here."""

import importlib
import io
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import attrs

from resem_dsl import arguments
from resem_dsl.data import cell_text, delimited, labelled
from resem_dsl.data.column import CellRules
from resem_dsl.data.frames import from_frame, unit_rows
from resem_dsl.data.grid import header_of, table_from_rows
from resem_dsl.data.stray_rows import RowRules
from resem_dsl.data.table import Table, name_of
from resem_dsl.data.workbook import Sheets, sheet_rows
from resem_dsl.errors import DataError, ResemError, shown, suggestion

_SPREADSHEETS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


def read_table(
    data: Any,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    na_values: Any = None,
    label_case: str = "error",
    skip_rows: Any = None,
    all_rows: bool = False,
) -> Table:
    """Read a file, by its path or open in binary mode; a data frame; or a mapping of columns.

    Every function that takes `data` calls this. Call it yourself only to settle what a file
    leaves open: its `encoding`, `delimiter`, `decimal` mark, `header_row` (counted from 1) or
    `sheet`; the values or labels that mean a gap, `na_values`; whether labels that differ only in
    case or spaces are one category (`label_case="merge"`) or several ("keep"); the `skip_rows` that
    are not units, by their numbers; or that `all_rows` are, whatever they look like.

    >>> read_table({"age": [31, 45], "town": ["Ely", "Rye"]})
    <Table of 2 rows: 'age', 'town'>
    """
    if isinstance(data, Table):
        return data
    if decimal is not None:
        arguments.one_of("decimal", decimal, (".", ","))
    if header_row is not None:
        header_row = arguments.whole("header_row", header_row)
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    if delimiter is not None and (len(str(delimiter)) != 1 or delimiter in '"\r\n'):
        raise DataError(f"delimiter must be one character, or 'tab', not {shown(delimiter)}.")
    if isinstance(na_values, Mapping):
        raise DataError("na_values= applies to every column. Give a list of values or labels.")
    is_several = isinstance(na_values, Iterable) and not isinstance(na_values, str | bytes)
    spellings = na_values if is_several else [] if na_values is None else [na_values]
    row_rules = RowRules.of(skip_rows, all_rows)
    rules = CellRules(
        decimal=decimal,
        gaps=frozenset(cell_text.label_of(text).lower() for text in spellings),
        label_case=arguments.one_of("label_case", label_case, ("error", "merge", "keep")),
    )
    if not isinstance(data, str | os.PathLike | io.IOBase):
        return unit_rows(from_frame(data, rules), row_rules, "The data")

    name = str(getattr(data, "name", "data")) if isinstance(data, io.IOBase) else os.fspath(data)
    source, ending = shown(name), Path(name).suffix.lower()
    content = _opened_bytes(data) if isinstance(data, io.IOBase) else read_bytes(Path(name))
    if ending in (".json", ".resem"):
        raise DataError(
            f"{source} is not a table. The design or record comes first, then the data."
        )
    if ending in (".parquet", ".pq"):
        with _reading(source, "Parquet"):
            table = from_frame(_extra("pyarrow.parquet").read_table(io.BytesIO(content)), rules)
        return unit_rows(table, row_rules, source)
    if ending in labelled.READERS:
        with _reading(source, "Stata or SPSS data"):
            table = labelled.from_labelled(content, ending, rules, encoding)
        return unit_rows(table, row_rules, source)
    if na_values is None:
        rules = attrs.evolve(rules, gaps=cell_text.GAP_SPELLINGS)
    if ending in _SPREADSHEETS:
        with _reading(source, "a spreadsheet"):
            sheets = sheet_rows(content, source, sheet)
        return _from_sheets(sheets, source, rules, row_rules, header_row)
    text = delimited.decode(content, source, encoding)
    rows, delimiter = delimited.split(text, source, delimiter)
    if delimiter == ",":
        rules = attrs.evolve(rules, likely_decimal=".")
    return table_from_rows(rows, source, rules, row_rules, header_row, "line")


def table_with(data: Any, *names: Any) -> Table:
    """`read_table`, and of a workbook the sheet with these columns or lists of them."""
    lists = (name if isinstance(name, list | tuple) else [name] for name in names)
    return read_table(data).having(name_of(name) for own in lists for name in own)


def _from_sheets(
    sheets: dict[str, list[delimited.Row]],
    source: str,
    rules: CellRules,
    row_rules: RowRules,
    header_row: int | None,
) -> Table:
    def opener(name: str) -> Table:
        return table_from_rows(sheets.get(name, []), source, rules, row_rules, header_row, "row")

    if len(sheets) < 2:
        return opener(next(iter(sheets), ""))
    headers = {name: header_of(rows, header_row) for name, rows in sheets.items()}
    names = tuple(dict.fromkeys(name for header in headers.values() for name in header.names))
    book = Sheets(names, 0, Table.of([], 0).load, source=source, headers=headers, opener=opener)
    if all(set(header.names) == set(names) for header in headers.values()):
        raise book.undecided()
    return book


def read_bytes(path: Path, limit: int = -1) -> bytes:
    """At most `limit` bytes of a user's file."""
    try:
        if path.is_dir():
            raise DataError(f"{shown(str(path))} is a folder. Give the path of a file.")
        with path.open("rb") as file:
            return file.read(limit)
    except FileNotFoundError:
        near = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        hint = suggestion(path.name, near, 0.75) or " Check the path."
        raise DataError(f"There is no file {shown(str(path))}.{hint}") from None
    except ResemError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read {shown(str(path))}: {reason}.") from None


def _opened_bytes(file: Any) -> bytes:
    if isinstance(file, io.TextIOBase) or file.closed or not file.readable():
        raise DataError(
            'An open file must be readable as bytes. Open it with "rb", or give its path.'
        )
    return file.read()


def _extra(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise DataError(f"This format needs {package}. Run: pip install {package}") from None


@contextmanager
def _reading(source: str, kind: str) -> Iterator[None]:
    """Each reader library has exceptions of its own for a damaged file."""
    try:
        yield
    except ResemError:
        raise
    except Exception as error:
        raise DataError(
            f"{source} cannot be read as {kind}: {shown(str(error))}. Check that the file is whole "
            "and that its name's ending fits its format."
        ) from None
