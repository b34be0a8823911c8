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
            f"{source} is not valid {encoding} at line {line}. Mend that line, or name the file's "
            "encoding with encoding= (--encoding)."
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
        words = re.findall(r"\w*[^\x00-\x7f]\w*", content.decode(encoding, "replace"))
        warn(
            f"{source} is not UTF-8, so it was read as {encoding}, which gives {shown(words[0])}. "
            "If that is misspelt, name the encoding with encoding= (--encoding)."
        )
    return encoding


def split(text: str, source: str, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows of `text`, and the delimiter between their cells."""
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


def _likeliest_delimiter(text: str) -> str:
    def agreement(delimiter: str) -> int:
        """How many of the first rows it cuts into the same number of cells, two or more."""
        reader = csv.reader(io.StringIO(text[:100_000], newline=""), delimiter=delimiter)
        try:
            widths = Counter(len(row) for row in itertools.islice(reader, 200) if len(row) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    # Commas come last because decimal commas can also line up, but they win when nothing does.
    best = max("\t;|,", key=agreement)
    lines = sum(bool(line.strip()) for line in text[:100_000].splitlines()[:200])
    return best if 2 * agreement(best) >= lines and agreement(best) else ","
