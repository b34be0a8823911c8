"""From the rows of a text file or a spreadsheet to a table: the header, blank rows, totals."""

import attrs
import numpy as np

from resem_dsl.data import cell_text
from resem_dsl.data.column import CellRules, Column, Places
from resem_dsl.data.delimited import Row
from resem_dsl.data.table import Table
from resem_dsl.errors import DataError, shown

_TOTALS = ("total", "totals", "grand total", "sum")


def table_from_rows(
    rows: list[Row], source: str, rules: CellRules, header_row: int | None, word: str
) -> Table:
    """`word` is what the source calls its rows: "line" or "row"."""
    filled = [row for row in rows if any(map(_is_filled, row[1]))]
    if not filled:
        raise DataError(f"{source} is empty. It needs a header and a row for each unit.")
    start = _header_position(filled, source, header_row)
    header_line, header = filled[start]
    header = list(header)
    body = filled[start + 1 :]
    if len(header) == 1 and body:
        # In a single column, a blank line between others is a unit with a gap.
        body = [(at, row or [""]) for at, row in rows if header_line < at <= body[-1][0]]
    if not body:
        raise DataError(f"{source} has a header but no rows below it.")
    while not _is_filled(header[-1]) and not any(
        _is_filled(cell) for _, row in body for cell in row[len(header) - 1 : len(header)]
    ):
        header.pop()
    _check_body(body, header, header_line, f"{source}, {word}")

    grid = np.empty((len(body), len(header)), dtype=object)
    grid[:] = [row[: len(header)] for _, row in body]
    rules = attrs.evolve(rules, likely_decimal=_decimal_mark(grid) or rules.likely_decimal)
    columns = [
        Column(cell_text.label_of(name), grid[:, at], rules) for at, name in enumerate(header)
    ]
    return Table.of(columns, len(body), Places(word, np.array([line for line, _ in body])))


def _is_filled(cell: object) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


def _header_position(rows: list[Row], source: str, header_row: int | None) -> int:
    if header_row is not None:
        lines = [line for line, _ in rows]
        if header_row not in lines:
            raise DataError(f"{source} has nothing in row {header_row}. Check header_row=.")
        return lines.index(header_row)
    # A title or a note fills at most half of the cells that the header fills.
    counts = [sum(map(_is_filled, row)) for _, row in rows[:100]]
    widths = [len(row) for _, row in rows[:100]]
    usual = max(sorted(set(widths), reverse=True), key=widths.count)
    fullest = max(count for count, width in zip(counts, widths, strict=True) if width == usual)
    for at, count in enumerate(counts):
        is_comment = str(rows[at][1][0]).startswith("# ") and widths[at] != usual
        if 2 * count > fullest and not is_comment:
            return at
    return 0


def _check_body(body: list[Row], header: list, header_line: int, where: str) -> None:
    width = len(header)
    for line, row in body:
        if len(row) != width and (len(row) < width or any(map(_is_filled, row[width:]))):
            raise DataError(
                f"{where} {line} has {len(row)} cells, but the header ({header_line}) has {width}. "
                "Mend or remove that row. If the header is elsewhere or the delimiter is another, "
                "say so with header_row= or delimiter= (--header-row, --delimiter)."
            )
        if row[:width] == header and width > 1:
            raise DataError(f"{where} {line} repeats the header. Remove that row.")
    line, last = body[-1]
    first_cell = cell_text.label_of(next(filter(_is_filled, last)))
    if first_cell.lower().rstrip(":") in _TOTALS:
        raise DataError(
            f"{where} {line} starts with {shown(first_cell)}, so it looks like a sum and not a "
            "unit. Remove that row, or move it up if it is a unit."
        )


def _decimal_mark(grid: np.ndarray) -> str | None:
    """The decimal mark that the first rows give away, for columns that do not by themselves."""
    marks = set()
    for column in grid[:2000].T:
        texts = {cell.strip() for cell in column if isinstance(cell, str)}
        marks.add(cell_text.decimal_mark_in(texts))
    marks.discard(None)
    return marks.pop() if len(marks) == 1 else None
