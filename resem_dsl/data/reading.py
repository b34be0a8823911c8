"""`read_table`: every source of data becomes a `Table` here."""

import importlib
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from resem_dsl import arguments
from resem_dsl.data import cell_text, delimited
from resem_dsl.data.column import CellRules, Column
from resem_dsl.data.grid import table_from_rows
from resem_dsl.data.table import Table, column_of
from resem_dsl.errors import DataError, ResemError, listed, shown, suggestion

_SPREADSHEETS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_LABELLED = {".dta": "read_dta", ".sav": "read_sav", ".zsav": "read_sav"}


def read_table(
    data: Any,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    na_values: Sequence[str] | None = None,
    label_case: str = "error",
) -> Table:
    """Read a file, a data frame or a mapping of columns.

    Every function that takes `data` calls this. Call it yourself only to settle what a file
    leaves open: its `encoding`, `delimiter`, `decimal` mark, `header_row` (counted from 1) or
    `sheet`; the spellings of a gap, `na_values`; or whether labels that differ only in case or
    spaces are one category (`label_case="merge"`) or several ("keep").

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
    spellings = [na_values] if isinstance(na_values, str) else na_values or ()
    rules = CellRules(
        decimal=decimal,
        gaps=frozenset(cell_text.label_of(text).lower() for text in spellings),
        label_case=arguments.one_of("label_case", label_case, ("error", "merge", "keep")),
    )
    if not isinstance(data, str | os.PathLike):
        return _from_frame(data, rules)

    path = Path(data)
    source, ending = shown(os.fspath(data)), path.suffix.lower()
    content = read_bytes(path)
    if ending in (".json", ".resem"):
        raise DataError(
            f"{source} is not a table. The design or record comes first, then the data."
        )
    if ending in (".parquet", ".pq"):
        with _reading(source, "Parquet"):
            return _from_frame(_extra("pyarrow.parquet").read_table(path), rules)
    if ending in _LABELLED:
        return _from_labelled(path, source, rules, encoding)
    if na_values is None:
        rules = attrs.evolve(rules, gaps=cell_text.GAP_SPELLINGS)
    if ending in _SPREADSHEETS:
        return table_from_rows(_sheet_rows(path, source, sheet), source, rules, header_row, "row")
    text = delimited.decode(content, source, encoding)
    rows, delimiter = delimited.split(text, source, delimiter)
    if delimiter == ",":
        rules = attrs.evolve(rules, likely_decimal=".")
    return table_from_rows(rows, source, rules, header_row, "line")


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


@attrs.frozen(eq=False)
class _Series:
    """Converts a column only when it is used, so that a wide frame costs nothing."""

    sources: tuple[tuple[str, Any], ...]
    rules: CellRules

    def __call__(self, at: int) -> Column:
        return attrs.evolve(column_of(*self.sources[at]), rules=self.rules)


def _from_frame(data: Any, rules: CellRules) -> Table:
    if isinstance(data, Mapping):
        sources = list(data.items())
    elif isinstance(data, np.ndarray) and data.dtype.names:
        sources = [(name, data[name]) for name in data.dtype.names]
    elif type(data).__module__.startswith(("pandas", "geopandas")) and hasattr(data, "columns"):
        levels = [name for name in data.index.names if name is not None and name not in data]
        sources = [*data.items(), *((name, data.index.get_level_values(name)) for name in levels)]
    else:
        import narwhals as nw

        try:
            frame = nw.from_native(data, eager_only=True)
        except (TypeError, nw.exceptions.NarwhalsError):
            raise DataError(
                "data must be a pandas or Polars frame, an Arrow table, a mapping of columns, or "
                f"a path, not {type(data).__name__}. Collect a lazy frame first."
            ) from None
        sources = [(name, frame.get_column(name).to_native()) for name in frame.columns]
    lengths = {}
    for name, values in sources:
        if isinstance(values, str) or not hasattr(values, "__len__"):
            raise DataError(f"Column {shown(name)} must be a list or an array, with a value a row.")
        lengths[len(values)] = name
    if len(lengths) > 1:
        found = ", ".join(f"{shown(name)} has {length:,}" for length, name in lengths.items())
        raise DataError(f"The columns differ in length: {found}. Give each a value for every row.")
    n_rows = next(iter(lengths), 0) if isinstance(data, Mapping) else len(data)
    if not n_rows:
        raise DataError("The data has no rows. It needs one for each unit.")
    named = tuple((str(name), values) for name, values in sources)
    index = data.index if hasattr(data, "iloc") else None
    return Table(tuple(name for name, _ in named), n_rows, _Series(named, rules), index=index)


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


def _sheet_rows(path: Path, source: str, sheet: str | None) -> list[delimited.Row]:
    from python_calamine import CalamineWorkbook

    with _reading(source, "a spreadsheet"), CalamineWorkbook.from_path(path) as book:
        names = book.sheet_names
        if sheet is not None and sheet not in names:
            raise DataError(f"{source} has no sheet {shown(sheet)}. It has {listed(names)}.")
        grids = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in (names if sheet is None else [sheet])
        }
    filled = [name for name, grid in grids.items() if grid]
    if len(filled) > 1:
        raise DataError(
            f"{source} has several sheets: {listed(filled)}. Name one with sheet= (--sheet)."
        )
    return list(enumerate(grids[filled[0]], start=1)) if filled else []


def _from_labelled(path: Path, source: str, rules: CellRules, encoding: str | None) -> Table:
    read = getattr(_extra("pyreadstat"), _LABELLED[path.suffix.lower()])
    with _reading(source, "Stata or SPSS data"):
        frame, meta = read(str(path), encoding=encoding)
    table = _from_frame(frame, rules)
    columns = []
    for at, name in enumerate(table.names):
        column = table.load(at)
        if meta.readstat_variable_types.get(name) == "float" and column.values.dtype.kind == "f":
            column = attrs.evolve(column, values=column.values.astype(np.float32))
        columns.append(_labelled(column, meta.variable_value_labels.get(name)))
    return Table.of(columns, len(table))


def _labelled(column: Column, labels: Mapping[Any, str] | None) -> Column:
    if not labels or not any(value in labels for value in column.values):
        return column
    values = np.array([labels.get(value, value) for value in column.values], dtype=object)
    # Labels on only some values mark codes such as 99 = "refused". Left as stray words among
    # numbers, they stop the analysis instead of entering it as amounts.
    if not all(value in labels or value is None or value != value for value in column.values):
        return attrs.evolve(column, values=values)
    try:
        codes = column.numbers()
    except DataError:
        codes = None
    return attrs.evolve(column, values=values, is_categorical=True, codes=codes)
