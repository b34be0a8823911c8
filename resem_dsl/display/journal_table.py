"""A table for a paper, as LaTeX or as Markdown. Its cells are text, and never markup."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

_LATEX = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    **{char: f"{{{char}}}" for char in "[]*"},  # After the end of a row, these are its options.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\textquotedbl{}",
    "`": r"\textasciigrave{}",
}
_MARKDOWN = re.compile(r"[\\`*|<>&$~#!]|\](?=[(\[:])|(?<!\w)_|_(?!\w)|__+")
_FIGURES = re.compile(r"[(\[]?(-?([0-9][0-9,.]*|inf)(, )?)+[)\]]?")


class JournalTable(NamedTuple):
    """The `sections` of rows have a rule between them, and the first column has names."""

    header: Sequence[str]
    sections: Sequence[Sequence[Sequence[str]]]
    note: str = ""

    def latex(self) -> str:
        def line(row: Sequence[str]) -> str:
            return " & ".join([_latex(row[0]), *map(_latex_cell, row[1:])]) + r" \\"

        width = len(self.header)
        lines = [rf"\begin{{tabular}}{{l{'c' * (width - 1)}}}", r"\toprule"]
        lines.append(" & ".join(map(_latex, self.header)) + r" \\")
        for section in self.sections:
            lines += [r"\midrule", *map(line, section)]
        lines += [r"\bottomrule", r"\end{tabular}"]
        if self.note:
            lines += ["", rf"{{\footnotesize {_latex(self.note)}}}"]
        return "\n".join(lines) + "\n"

    def markdown(self) -> str:
        rows = [self.header, *(row for section in self.sections for row in section)]
        cells = [[_markdown(cell) for cell in row] for row in rows]
        widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
        rule = [":".ljust(widths[0], "-"), *(":".rjust(width, "-") for width in widths[1:])]
        lines = [
            " | ".join([first.ljust(widths[0]), *map(str.rjust, others, widths[1:])])
            for first, *others in (cells[0], rule, *cells[1:])
        ]
        note = f"\n{_markdown(self.note)}\n" if self.note else ""
        return "".join(f"| {line} |\n" for line in lines) + note


def fixed(value: float, digits: int) -> str:
    """A figure with so many `digits` after the point, or nothing for NaN."""
    return "" if math.isnan(value) else f"{round(value, digits) + 0.0:.{digits}f}"


def _one_line(text: str) -> str:
    return "".join(char if char.isprintable() else " " for char in text)


def _latex(text: str) -> str:
    escaped = "".join(_LATEX.get(char, char) for char in _one_line(text))
    return re.sub("-(?=-)", "-{}", escaped)  # Two hyphens would become a dash.


def _latex_cell(text: str) -> str:
    if not _FIGURES.fullmatch(text):
        return _latex(text)
    return "$" + re.sub(r",(?! )", "{,}", text).replace("inf", r"\infty") + "$"


def _markdown(text: str) -> str:
    return _MARKDOWN.sub(lambda match: "".join(f"\\{x}" for x in match[0]), _one_line(text))
