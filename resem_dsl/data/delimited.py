"""CSV and TSV files as people save them: the encoding, the delimiter and the rows."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter

from resem_dsl.errors import DataError, shown, warn

Row = tuple[int, list]  # A line number, and the cells that start on that line.

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARED = re.compile(r'"?sep=(.)"?\s*?(\r\n|\r|\n)', re.IGNORECASE)
_GUARDED = re.compile(r"'+[=+\-@]")
_TEXT_FORMULA = re.compile(r'="([^"]*)"')
_FORMULA = re.compile(r"'*[=+\-@]")
_PLAIN_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")


def guarded(text: str) -> str:
    """`text` for a CSV cell, with an apostrophe in front if a spreadsheet would run it."""
    return f"'{text}" if _FORMULA.match(text) and not _PLAIN_NUMBER.fullmatch(text) else text


def unguarded(text: str) -> str:
    """The inverse of `guarded`. It also unwraps the ="007" that protects leading zeros."""
    if text[:1] == "'":
        return text[1:] if _GUARDED.match(text) else text
    wrapped = _TEXT_FORMULA.fullmatch(text) if text[:1] == "=" else None
    return wrapped[1] if wrapped else text


def decode(content: bytes, source: str, encoding: str | None = None) -> str:
    encoding = encoding or _evident_encoding(content) or _guessed_encoding(content, source)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise DataError(f"There is no text encoding {shown(encoding)}. Try 'cp1252'.") from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(
            f"{source} is not valid {encoding} at line {line}. Correct that line, or name the "
            "file's encoding with encoding= (--encoding)."
        ) from None
    if "\0" in text:
        raise DataError(f"{source} is not a text file. Check its format and its name's ending.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if 3 * high_bytes.count(0) > len(high_bytes) > 0:
            return encoding
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        # A legacy page is seldom valid UTF-8 by chance, so mostly valid means damaged or mixed.
        text = content.decode("utf-8", "replace")
        return "utf-8" if 2 * text.count("\ufffd") <= len(re.findall(r"[^\0-\x7f]", text)) else None
    return "utf-8"


def _guessed_encoding(content: bytes, source: str) -> str:
    from charset_normalizer import from_bytes

    # Accents that stand alone among ASCII letters mean a Latin page, and a few of those are too
    # little for a statistical guess, so the commonest Latin page is taken.
    runs = re.findall(rb"[\x80-\xff]+", content)
    encoding = "cp1252"
    if sum(map(len, runs)) > 2 * len(runs) or re.search(rb"[\x81\x8d\x8f\x90\x9d]", content):
        best = from_bytes(content).best()
        if best is None:
            raise DataError(
                f"{source} is not text in any encoding that can be recognised. If it is a text "
                "file, name its encoding with encoding= (--encoding)."
            )
        encoding = best.encoding
    if b"\0" not in content:
        text = content.decode(encoding, "replace")
        first = next((at for at, char in enumerate(text) if not char.isascii()), 0)
        words = re.findall(r"\w*[^\x00-\x7f]\w*", text[max(first - 30, 0) : first + 30]) or [""]
        warn(
            f"{source} is not UTF-8, so it was read as {encoding}, which gives {shown(words[0])}. "
            "If that is misspelt, name the encoding with encoding= (--encoding)."
        )
    return encoding


def split(text: str, source: str, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows of `text`, and the delimiter between their cells."""
    # The module's limit on a cell is below the size of a map's shape, and is never lowered here.
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
    declared = _DECLARED.match(text)
    if declared:
        text = "\n" + text[declared.end() :]
    delimiter = delimiter or (declared[1] if declared else _likeliest_delimiter(text))
    stream = io.StringIO(text, newline="")
    # A space after a closing quote is harmless. Any other stray quote could swallow rows.
    padded = re.compile(rf'" +(?={re.escape(delimiter)}|\r?$)')
    lines = (padded.sub('"', line) if '" ' in line else line for line in stream)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    rows: list[Row] = []
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line:
                _refuse_swallowed_rows(cells, delimiter, source, line)
            rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"{source} cannot be split into cells at line {line} ({error}). Look for a quotation "
            "mark that is not closed, or name the delimiter with delimiter= (--delimiter)."
        ) from None
    if "'" in text or '="' in text:
        rows = [(line, [unguarded(cell) for cell in cells]) for line, cells in rows]
    return rows, delimiter


def _refuse_swallowed_rows(cells: list[str], delimiter: str, source: str, line: int) -> None:
    """Refuse a row over several lines if, without its quotes, each line would be a row."""
    pieces = [text.split(delimiter) for text in re.split(r"\r\n|\r|\n", delimiter.join(cells))]
    if len(cells) < 2 or any(len(piece) != len(cells) for piece in pieces):
        return
    digits = {tuple(any(map(str.isdigit, piece[at])) for at in (0, -1)) for piece in pieces}
    if delimiter == "\t" or (len(digits) == 1 and digits != {(False, False)}):
        raise DataError(
            f"In {source}, a quotation mark on line {line} is closed only on line "
            f"{line + len(pieces) - 1}, which makes one row of what look like {len(pieces)}. "
            "Remove the stray marks, or put their cells in quotes with each inner mark doubled."
        )


def _likeliest_delimiter(text: str) -> str:
    head = "".join(itertools.islice(io.StringIO(text, newline=""), 200))

    def fit(delimiter: str) -> tuple[int, int]:
        """The number of first rows that `delimiter` cuts into the same two or more cells.

        The second number breaks ties: the cells of the first such row that start with no space.
        A comma in a sentence is followed by one.
        """
        try:
            rows = list(csv.reader(io.StringIO(head, newline=""), delimiter=delimiter))
        except csv.Error:
            return 0, 0
        widths = Counter(len(row) for row in rows if len(row) > 1).most_common(1) or [(0, 0)]
        first = next((row for row in rows if len(row) == widths[0][0]), [])
        return widths[0][1], sum(not cell.startswith(" ") for cell in first)

    # Commas come last because decimal commas can also line up, but they win when nothing does.
    fits = {delimiter: fit(delimiter) for delimiter in "\t;|,"}
    best = max("\t;|,", key=lambda x: (fits[x][0], x == "\t", fits[x][1]))
    lines = sum(bool(line.strip()) for line in head.splitlines()[:200])
    return best if 2 * fits[best][0] >= lines and fits[best][0] else ","
