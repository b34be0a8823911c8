"""One column of a table, read as numbers or as labels when a design asks for it."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from resem_dsl.arrays import Array, Flags, Floats, Ints
from resem_dsl.data import amounts, cell_text, number_reading, suspect_values
from resem_dsl.errors import DataError, listed, shown, warn

_PADDED_CODE = re.compile(r"0[0-9]+")


@attrs.frozen
class CellRules:
    """How the text of a table's cells is to be read."""

    decimal: str | None = None
    likely_decimal: str | None = None  # What the delimiter suggests.
    others_decimal: str | None = None  # What the other columns suggest.
    gaps: frozenset[str] = frozenset()
    label_case: str = "error"

    @cached_property
    def gap_numbers(self) -> list[float]:
        """A gap that is a number is one however it is written."""
        texts = (text for text in self.gaps if text not in cell_text.TRUTH)
        numbers = (cell_text.number_of(text, self.decimal or ".") for text in texts)
        return [number for number in numbers if number is not None]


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
    # In a labelled column, `values` are the labels. These are its cells as stored, and by the text
    # of each code its label.
    codes: Array | None = None
    value_labels: Mapping[str, str] = attrs.Factory(dict)
    index: Any = None  # A pandas source's own row labels.

    def take(self, rows: Ints) -> "Column":
        """Some rows of the column. A row of -1 gives a gap."""

        def taken(values: Array) -> Array:
            if not len(rows) or rows.min() >= 0:
                return values[rows]
            gap = np.nan if values.dtype.kind == "f" else np.array(None)
            return np.where(rows < 0, gap, values[rows])

        codes, places = None if self.codes is None else taken(self.codes), self.places.take(rows)
        return attrs.evolve(self, values=taken(self.values), places=places, codes=codes, index=None)

    def cells(self) -> Array:
        """Its values, with None for every kind of null."""
        return np.append(np.asarray(self.distinct[1], dtype=object), np.array(None))[
            self.distinct[0]
        ]

    def with_labels(self, labels: Mapping[str, str], *, are_distinct: bool = True) -> "Column":
        """These cells as codes. If they `are_distinct`, two that share a label stay apart."""
        labels = {
            code: text for code, label in labels.items() if (text := cell_text.label_of(label))
        }
        kept = [x for x in self.texts if self._is_label(x) and self._is_label(labels.get(x, x))]
        uses = Counter(labels.get(code, code) for code in kept)
        is_shared = {x: are_distinct and x in labels and uses[labels[x]] > 1 for x in kept}
        shown_as = {x: f"{labels[x]} ({x})" if is_shared[x] else labels.get(x, x) for x in kept}
        index = self.distinct[0]
        is_kept = np.array([*(text in shown_as for text in self.texts), False])[index]
        codes = self.take(np.where(is_kept, np.arange(len(index)), -1)).values
        if not any(code in labels for code in kept):
            return attrs.evolve(self, values=codes)
        return attrs.evolve(
            self,
            values=np.array([*map(shown_as.get, self.texts), None], dtype=object)[index],
            is_categorical=all(code in labels for code in kept),
            codes=codes,
            value_labels=labels | {x: shown_as[x] for x in kept if x in labels},
        )

    def without_labels(self) -> "Column":
        if self.codes is None:
            return self
        return Column(self.name, self.codes, self.rules, self.places)

    def variable(self) -> Floats | Labels:
        """Numbers if most cells are numbers, and labels otherwise."""
        if self.is_categorical:
            return self.labels()
        if self._is_numeric:
            return self.numbers()
        if self.codes is None and (values := number_reading.plain(self)) is not None:
            return values
        texts = self.texts
        present = np.array([self.is_number_or_word(text) for text in texts], dtype=bool)
        numeric = present & np.array([cell_text.looks_numeric(x) for x in texts], dtype=bool)
        counts = np.bincount(self.distinct[0] + 1, minlength=len(texts) + 1)[1:]
        if 2 * counts[numeric].sum() < counts[present].sum():
            return self.labels()
        if self.codes is not None:
            return self.numbers()
        if padded := [at for at, text in enumerate(texts) if _PADDED_CODE.fullmatch(text)]:
            raise DataError(
                f"Column {shown(self.name)} holds codes with leading zeros, like an identifier "
                f"({self.cell_in_words(padded[0])}). An identifier cannot be a covariate. If these "
                f"are categories, write categorical({shown(self.name)}); if they are amounts, "
                f"write numeric({shown(self.name)})."
            )
        return number_reading.parsed(
            self, f", or write categorical({shown(self.name)}) if these are categories"
        )

    def numbers(self) -> Floats:
        """The column as float64, with NaN for its gaps. A labelled one gives its codes."""
        if self.codes is not None:
            return self.without_labels().numbers()
        if not self._is_numeric:
            plain = number_reading.plain(self)
            return number_reading.parsed(self, "") if plain is None else plain
        # Through the shortest decimal, so that a stored 0.1 equals the 0.1 of a text file.
        values = self.values.astype(str) if self.values.dtype == np.float32 else self.values
        return self.with_gaps(values.astype(np.float64, copy=False))

    def amounts(self) -> "Column":
        """As plain numbers: codes for labels, money and measures without their unit, and days."""
        column = self.without_labels()
        filled = [] if column._is_numeric else list(filter(column.is_number_or_word, column.texts))
        if amounts.kind_of(filled) == "dates":
            values = number_reading.days_in(column, filled)
        else:
            values = (number_reading.without_unit(column, filled) if filled else column).numbers()
        return Column(self.name, values, places=self.places, value_labels=self.value_labels)

    def labels(self, *, exact_case: bool = False) -> Labels:
        texts = [text if self._is_label(text) else None for text in self.texts]
        # Different codes are different groups, however alike their labels.
        unchecked = ("keep", "error") if self.value_labels else ("keep",)
        if is_checked := not exact_case and self.rules.label_case not in unchecked:
            texts = self._with_one_spelling(texts)
        levels = sorted({text for text in texts if text is not None}, key=cell_text.label_order)
        code_of: dict[str | None, int] = {level: code for code, level in enumerate(levels)}
        codes = np.array([*(code_of.get(text, -1) for text in texts), -1])[self.distinct[0]]
        counts = np.bincount(codes + 1, minlength=len(levels) + 1)[1:].tolist()
        typos = suspect_values.likely_typos(levels, counts) if is_checked else {}
        for rare, usual in list(typos.items())[:1]:
            warn(
                f"In column {shown(self.name)}, {shown(rare)} is a likely typo for {shown(usual)} "
                f"(first: {self.places(int((codes == code_of[rare]).argmax()))}). They count as "
                "two labels. Spell them alike, or pass label_case='keep' if they do differ."
            )
        return Labels(codes, self._annotated(levels, typos))

    def identities(self) -> Labels:
        """As the names of strata, blocks, clusters or subgroups."""
        self.refuse_rounded()
        return self.labels()

    def refuse_rounded(self) -> None:
        column = self.without_labels()
        cells = (
            column.values if column._is_numeric else np.asarray(column.distinct[1], dtype=object)
        )
        if (cell := suspect_values.rounded_label(cells)) is not None:
            raise DataError(
                f"Column {shown(self.name)} holds numbers such as {shown(cell)} that were too long "
                "for the way they were stored, and have been rounded. Different ones may have "
                "become the same. Export them again from their source, as text."
            )

    def doubt_of_codes(self, values: Floats) -> str | None:
        """If its `values`, as amounts, include one that looks like a code for no answer."""
        codes = suspect_values.missing_codes(values, self.value_labels)
        if not codes:
            return self._doubt_of_numbered_labels()
        code, count = cell_text.label_of(codes[0]), int((values == codes[0]).sum())
        label = f" ({shown(self.value_labels[code])})" if code in self.value_labels else ""
        more = f", and also {', '.join(map(cell_text.label_of, codes[1:]))}" * (len(codes) > 1)
        return (
            f"Column {shown(self.name)} has {code}{label} in {count:,} rows{more}, which looks "
            "like a code for no answer, but counts as an amount. If it is a gap, pass "
            f"na_values={code} to read_table (--na-values {code})."
        )

    def _doubt_of_numbered_labels(self) -> str | None:
        """Stata's `encode` on a column of numbers makes those the labels, and ranks the codes."""
        numbers = {x: cell_text.number_of(text, ".") for x, text in self.value_labels.items()}
        odd = [code for code, x in numbers.items() if x != cell_text.number_of(code, ".")]
        if not odd or None in numbers.values():
            return None
        return (
            f"Column {shown(self.name)} counts by its codes, but its labels are other numbers: "
            f"{odd[0]} is labelled {shown(self.value_labels[odd[0]])}. If the labels are the "
            "amounts, convert them first, in Stata with decode and destring."
        )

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
    def distinct(self) -> tuple[Ints, Array]:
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
    def texts(self) -> list[str]:
        return [cell_text.label_of(cell) for cell in self.distinct[1]]

    def _is_label(self, text: str) -> bool:
        if not text or text.lower() in self.rules.gaps:
            return False
        if not self.rules.gap_numbers or _PADDED_CODE.fullmatch(text) or text in cell_text.TRUTH:
            return True
        return cell_text.number_of(text, self.rules.decimal or ".") not in self.rules.gap_numbers

    def is_number_or_word(self, text: str) -> bool:
        """Whether it would be anything but a gap among numbers."""
        return self._is_label(text) and text.lower() not in cell_text.NUMERIC_GAP_SPELLINGS

    def with_gaps(self, values: Floats) -> Floats:
        gaps = self.rules.gap_numbers
        return np.where(np.isin(values, gaps), np.nan, values) if gaps else values

    def _annotated(self, levels: list[str], typos: Mapping[str, str]) -> tuple[str, ...]:
        if not (typos or self.value_labels):
            return tuple(levels)
        code_of = {label: code for code, label in self.value_labels.items()}
        annotated = tuple(map(cell_text.Level, levels))
        for level in annotated:
            level.code, level.meant = code_of.get(level), typos.get(level)
        return annotated

    def cell_in_words(self, distinct: int) -> str:
        row = int((self.distinct[0] == distinct).argmax())
        return f"{self.places(row)} reads {shown(self.texts[distinct])}"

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
        for spelt, count in zip(texts, np.bincount(self.distinct[0] + 1)[1:], strict=True):
            usage[spelt] += count
        usual = {key: max(sorted(group), key=usage.__getitem__) for key, group in spellings.items()}
        return [text and usual[_skeleton(text)] for text in texts]


def _skeleton(label: str) -> str:
    return label.casefold().replace(" ", "")
