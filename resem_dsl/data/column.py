"""One column of a table, read as numbers or as labels when a design asks for it."""

import decimal
import re
from collections import defaultdict
from functools import cached_property
from numbers import Real
from typing import Any

import attrs
import numpy as np

from resem_dsl.arrays import Array, Flags, Floats, Ints
from resem_dsl.data import cell_text
from resem_dsl.errors import DataError, listed, shown

_PADDED_CODE = re.compile(r"0[0-9]+")


@attrs.frozen
class CellRules:
    """How the text of a table's cells is to be read."""

    decimal: str | None = None
    likely_decimal: str | None = None  # What the rest of the file suggests.
    gaps: frozenset[str] = frozenset()
    label_case: str = "error"


@attrs.frozen(eq=False)
class Places:
    """Where each row is, in words that its owner would search for."""

    word: str = "row"
    marks: Array | None = None

    def __call__(self, row: int) -> str:
        mark = row + 1 if self.marks is None else cell_text.label_of(self.marks[row])
        return f"{self.word} {mark if str(mark).isprintable() else shown(mark)}"

    def take(self, rows: Ints) -> "Places":
        return Places(self.word, rows + 1 if self.marks is None else self.marks[rows])


@attrs.frozen(eq=False)
class Labels:
    """A column as categories: `levels` in label order, and each row's code, -1 for a gap."""

    codes: Ints
    levels: tuple[str, ...]

    def texts(self) -> Array:
        """Each row's label, or None."""
        return np.array([*self.levels, None], dtype=object)[self.codes]


@attrs.frozen(eq=False)
class Column:
    name: str
    values: Array
    rules: CellRules = CellRules()
    places: Places = Places()
    is_categorical: bool = False  # The source says so, whatever the labels look like.
    codes: Floats | None = None  # The numbers behind a Stata or SPSS column's value labels.
    index: Any = None  # A pandas source's own row labels.

    def take(self, rows: Ints) -> "Column":
        """Some rows of the column. A row of -1 gives a gap."""
        values = self.values[rows]
        if len(rows) and rows.min() < 0:
            values = np.where(
                rows < 0, np.nan if values.dtype.kind == "f" else np.array(None), values
            )
        codes = None if self.codes is None else np.where(rows < 0, np.nan, self.codes[rows])
        return attrs.evolve(
            self, values=values, places=self.places.take(rows), codes=codes, index=None
        )

    def variable(self) -> Floats | Labels:
        """Numbers if most cells are numbers, and labels otherwise."""
        if self.is_categorical:
            return self.labels()
        if self._is_numeric:
            return self.numbers()
        texts = self._texts
        present = np.array([text.lower() not in cell_text.NUMERIC_GAP_SPELLINGS for text in texts])
        present &= np.array([bool(text) for text in texts])
        numeric = np.array([cell_text.looks_numeric(text) for text in texts])
        counts = np.bincount(self._distinct[0] + 1, minlength=len(texts) + 1)[1:]
        if texts and 2 * counts[numeric].sum() < counts[present].sum():
            return self.labels()
        if padded := [at for at, text in enumerate(texts) if _PADDED_CODE.fullmatch(text)]:
            raise DataError(
                f"Column {shown(self.name)} holds codes with leading zeros, like an identifier "
                f"({self._cell(padded[0])}). An identifier cannot be a covariate. If these are "
                f"categories, write categorical({shown(self.name)}); if they are amounts, remove "
                "the zeros."
            )
        return self._parsed(f", or write categorical({shown(self.name)}) if these are categories")

    def numbers(self) -> Floats:
        """The column as float64, with NaN for its gaps."""
        if self.codes is not None:
            return self.codes
        if not self._is_numeric:
            return self._parsed("")
        if self.values.dtype == np.float32:
            # Through the shortest decimal, so that a stored 0.1 equals the 0.1 of a text file.
            return self.values.astype(str).astype(np.float64)
        return self.values.astype(np.float64, copy=False)

    def labels(self, *, exact_case: bool = False) -> Labels:
        texts = [text if self._is_label(text) else None for text in self._texts]
        if not exact_case and self.rules.label_case != "keep":
            texts = self._with_one_spelling(texts)
        levels = sorted({text for text in texts if text is not None}, key=cell_text.label_order)
        code_of: dict[str | None, int] = {level: code for code, level in enumerate(levels)}
        recode = np.array([*(code_of.get(text, -1) for text in texts), -1])
        return Labels(recode[self._distinct[0]], tuple(levels))

    def require_complete(self, gaps: Flags, cure: str) -> None:
        if not gaps.any():
            return
        first = int(gaps.argmax())
        cell = self.values[first]
        spelt = f", which reads {shown(cell)}" if isinstance(cell, str) and cell.strip() else ""
        if spelt and self.rules.gaps:
            cure += " If that is a real label, list the spellings of a gap with na_values=."
        raise DataError(
            f"Column {shown(self.name)} is empty in {gaps.sum():,} of {len(gaps):,} rows "
            f"(first: {self.places(first)}{spelt}).\n{cure}"
        )

    def require_finite(self, values: Floats) -> None:
        # Beyond this size, sums of squares overflow.
        wild = (values > 1e100) | (values < -1e100)
        if wild.any():
            first = int(wild.argmax())
            raise DataError(
                f"Column {shown(self.name)} is infinite, or beyond 1e100, in {wild.sum():,} of "
                f"{len(wild):,} rows (first: {self.places(first)}). Put finite numbers there."
            )

    @property
    def _is_numeric(self) -> bool:
        return self.values.dtype.kind in "biuf"

    @cached_property
    def _distinct(self) -> tuple[Ints, Array]:
        """Each row's index among the distinct cells (-1 for a null), and those cells."""
        import pandas as pd

        try:
            return pd.factorize(self.values)
        except TypeError:
            raise DataError(
                f"Column {shown(self.name)} holds lists or other nested values. "
                "Give each row one number or one label."
            ) from None

    @cached_property
    def _texts(self) -> list[str]:
        return [cell_text.label_of(cell) for cell in self._distinct[1]]

    def _is_label(self, text: str) -> bool:
        return bool(text) and text.lower() not in self.rules.gaps

    def _cell(self, distinct: int) -> str:
        row = int((self._distinct[0] == distinct).argmax())
        return f"{self.places(row)} reads {shown(self._texts[distinct])}"

    def _parsed(self, other_cure: str) -> Floats:
        gaps = {"", *cell_text.NUMERIC_GAP_SPELLINGS, *self.rules.gaps}
        index, distinct = self._distinct
        written = {
            at: cell_text.tidy(cell) if isinstance(cell, str) else self._texts[at]
            for at, cell in enumerate(distinct)
            if not isinstance(cell, Real | decimal.Decimal) or self._texts[at] in gaps
        }
        mark = self._decimal_mark(written)
        parsed = np.full(len(distinct) + 1, np.nan)
        for at, cell in enumerate(distinct):
            if at not in written:
                parsed[at] = cell
            elif written[at].lower() not in gaps:
                number = cell_text.number_of(written[at], mark)
                if number is None:
                    raise DataError(
                        f"Column {shown(self.name)} should hold numbers, but {self._cell(at)}. "
                        f"Put a plain number there, or leave the cell empty{other_cure}."
                    )
                parsed[at] = number
        return parsed[index]

    def _decimal_mark(self, written: dict[int, str]) -> str:
        rules = self.rules
        mark = rules.decimal or cell_text.decimal_mark_in(written.values()) or rules.likely_decimal
        if mark:
            return mark
        for at, text in written.items():
            point, comma = cell_text.number_of(text, "."), cell_text.number_of(text, ",")
            if point is not None and comma is not None and point != comma:
                raise DataError(
                    f"In column {shown(self.name)}, {self._cell(at)}, which could be {point:g} or "
                    f"{comma:g}. Name the decimal mark with decimal='.' or decimal=',' in "
                    "read_table (--decimal on the command line)."
                )
        return "."

    def _with_one_spelling(self, texts: list[str | None]) -> list[str | None]:
        spellings: dict[str, set[str]] = defaultdict(set)
        for text in filter(None, texts):
            spellings[_skeleton(text)].add(text)
        clash = next((sorted(group) for group in spellings.values() if len(group) > 1), None)
        if clash is None:
            return texts
        if self.rules.label_case == "error":
            raise DataError(
                f"Column {shown(self.name)} has labels that differ only in case or spaces: "
                f"{listed(clash)}. Spell them alike, or pass label_case='merge' to read them as "
                "one or label_case='keep' to keep them apart (in read_table, or --label-case)."
            )
        usage: dict[str | None, int] = defaultdict(int)
        for spelt, count in zip(texts, np.bincount(self._distinct[0] + 1)[1:], strict=True):
            usage[spelt] += count
        usual = {key: max(sorted(group), key=usage.__getitem__) for key, group in spellings.items()}
        return [text and usual[_skeleton(text)] for text in texts]


def _skeleton(label: str) -> str:
    return label.casefold().replace(" ", "")
