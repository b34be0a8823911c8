"""Spreadsheets: their sheets, and the one that a design means."""

import io
import re
import zipfile
from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any

import attrs

from resem_dsl.data.column import Column
from resem_dsl.data.delimited import Row
from resem_dsl.data.table import Table
from resem_dsl.errors import DataError, listed, shown

_UNREADABLE = re.compile(rb' t="e"|</f>(<v ?/>|<v></v>)?</c>')  # An error, or a formula never run.


def sheet_rows(content: bytes, source: str, sheet: str | None) -> dict[str, list[Row]]:
    """The named `sheet`, or every visible one that is not empty."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    with CalamineWorkbook.from_filelike(io.BytesIO(content)) as book:
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(
                f"{source} has no sheet {shown(sheet)}. It has {listed(book.sheet_names)}."
            )
        grids = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in (book.sheet_names if sheet is None else [sheet])
        }
        visible = [x.name for x in book.sheets_metadata if x.visible == SheetVisibleEnum.Visible]
    names = [name for name in visible if grids.get(name)] or [x for x in grids if grids[x]]
    if _has_error_cells(content):
        _restore_error_cells(content, {name: grids[name] for name in names})
    return {name: list(enumerate(grids[name], start=1)) for name in names}


def _has_error_cells(content: bytes) -> bool:
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return False
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        sheets = (
            x for x in archive.namelist() if x.startswith("xl/worksheets/") and x.endswith(".xml")
        )
        return any(_UNREADABLE.search(archive.read(name)) for name in sheets)


def _restore_error_cells(content: bytes, grids: dict[str, list[list[Any]]]) -> None:
    """Calamine reads #DIV/0!, or a formula with no saved value, as a gap."""
    import openpyxl

    books = [
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=is_saved)
        for is_saved in (True, False)
    ]
    for name, grid in grids.items():
        for book in books:
            book[name].reset_dimensions()
        saved, typed = (chain.from_iterable(book[name].iter_rows()) for book in books)
        for cell, own in zip(saved, typed, strict=True):
            is_unrun = own.data_type == "f" and cell.data_type == "n" and cell.value is None
            is_lost = is_unrun or cell.data_type == "e"
            if is_lost and cell.row <= len(grid) and cell.column <= len(grid[0]):
                grid[cell.row - 1][cell.column - 1] = cell.value or "#formula with no saved value"
    for book in books:
        book.close()


@attrs.frozen(eq=False, repr=False)
class Sheets(Table):
    """Several sheets, of which the columns that are asked for will pick one.

    `headers` are tables with no rows, and `opener` reads a whole sheet.
    """

    source: str = ""
    headers: dict[str, Table] = attrs.Factory(dict)
    opener: Callable[[str], Table] = attrs.field(kw_only=True)
    _opened: dict[str, Table] = attrs.field(factory=dict, init=False)

    def having(self, names: Iterable[Any]) -> Table:
        wanted = [name for name in names if isinstance(name, str) and name in self]
        fits = [sheet for sheet, x in self.headers.items() if all(name in x for name in wanted)]
        if len(fits) > 1:  # Notes have one column.
            fits = [sheet for sheet in fits if len(self.headers[sheet].names) > 1]
        if len(fits) != 1:
            raise self.undecided()
        if fits[0] not in self._opened:
            self._opened[fits[0]] = self.opener(fits[0])
        return self._opened[fits[0]]

    def undecided(self) -> DataError:
        return DataError(
            f"{self.source} has several sheets: {listed(self.headers)}. Name one with sheet= "
            "(--sheet)."
        )

    def __getitem__(self, name: str) -> Column:
        return self.having([name])[name]

    def __len__(self) -> int:
        return len(self.having(()))

    def __repr__(self) -> str:
        return f"<Workbook with the sheets {listed(self.headers, 20)}>"
