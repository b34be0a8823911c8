"""Writing files: whole or not at all, and never over another unless told to."""

import csv
import io
import os
import secrets
from collections.abc import Iterable, Sequence
from pathlib import Path

from resem_dsl.data.delimited import guarded
from resem_dsl.errors import ResemError, shown


def require_writable(path: Path, force: bool) -> None:
    try:
        if path.is_dir() or not path.parent.is_dir():
            raise ResemError(f"Cannot write {shown(str(path))}. Name a file in an existing folder.")
        if not force and os.path.lexists(path):
            raise _exists(path)
    except OSError as error:
        raise _unwritable(path, error) from None


def write_text(path: str | os.PathLike[str], text: str, force: bool) -> None:
    path = Path(path)
    require_writable(path, force)
    draft = path.with_name(f".resem-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(text.encode("utf-8", "backslashreplace"))
            file.flush()
            os.fsync(file.fileno())
        if force or not _linked(draft, path):
            os.replace(draft, path)
    except OSError as error:
        raise _unwritable(path, error) from None
    finally:
        draft.unlink(missing_ok=True)


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """With text that a spreadsheet would run as a formula guarded, and a gap for None."""
    stream = io.StringIO()
    # Quoting keeps a cell whole for a spreadsheet that splits on semicolons.
    plain, quoted = (csv.writer(stream, quoting=q) for q in (csv.QUOTE_MINIMAL, csv.QUOTE_ALL))
    for row in (header, *rows):
        cells = ["" if cell is None else guarded(str(cell)) for cell in row]
        (quoted if any(";" in cell or "|" in cell for cell in cells) else plain).writerow(cells)
    text = stream.getvalue()
    return text if text.isascii() else f"\ufeff{text}"  # The mark tells Excel that this is UTF-8.


def _linked(draft: Path, path: Path) -> bool:
    """A link cannot replace a file that appeared a moment ago, but some file systems have none."""
    try:
        os.link(draft, path)
    except FileExistsError:
        raise _exists(path) from None
    except OSError:
        return False
    return True


def _exists(path: Path) -> ResemError:
    return ResemError(
        f"{shown(str(path))} exists already. Choose another name, or overwrite it with --force "
        "(force=True in Python)."
    )


def _unwritable(path: Path, error: OSError) -> ResemError:
    return ResemError(f"Cannot write {shown(str(path))}: {error.strerror}. Choose another place.")
