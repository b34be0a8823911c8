"""A derivation's page as plain text and LaTeX. Users' text is escaped in each."""

import re
import textwrap
from collections.abc import Callable

from resem_dsl.display.result import paragraph
from resem_dsl.symbolic.page import Page
from resem_dsl.symbolic.rules import Equation

RELATIONS = {"=": "=", "~": r"\mathrel{\dot\sim}"}
_LATEX_ESCAPES = {
    **{char: f"\\{char}" for char in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "[": "{[}",
    "]": "{]}",
}
_LATIN = set("àáâãäåæçèéêëìíîïñòóôõöøùúûüýÿßÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜÝ")


# The mathematics that occurs within the steps' sentences.
_INLINE = {
    "r0 Y(1) + r1 Y(0)": "r_0 Y(1) + r_1 Y(0)",
    "1 / (r1 r0)": "1 / (r_1 r_0)",
    "1 - f": "1 - f",
    "beta'C": r"\beta^\top C",
    "gamma'E": r"\gamma^\top E",
    "beta*": r"\beta^*",
    "gamma*": r"\gamma^*",
    "beta": r"\beta",
    "gamma": r"\gamma",
    "L(k, a)": "L_{k,a}",
    "P(chi2(k + 2) <= a) / P(chi2(k) <= a)": r"P(\chi^2_{k+2} \le a) / P(\chi^2_k \le a)",
    **{name: name for name in ("V_S", "V_T", "V", "W", "X", "C", "E", "F", "L", "v")},
}
_INLINE_PATTERN = re.compile(rf"(?<!\w)({'|'.join(map(re.escape, _INLINE))})(?!\w)")


def prose(text: str, escape: Callable[[str], str], math: Callable[[str], str]) -> str:
    pieces = _INLINE_PATTERN.split(text)
    return "".join(math(_INLINE[x]) if at % 2 else escape(x) for at, x in enumerate(pieces))


def as_text(page: Page) -> str:
    show = page.printers.text
    blocks = ["The design", *(paragraph(text, "  ") for text in page.design)]
    blocks += ["", "Assumptions", *(f"  - {paragraph(x, '    ')[4:]}" for x in page.assumptions)]
    for count, step in enumerate(page.steps, start=1):
        blocks += ["", f"{count}. {step.rule}", paragraph(step.text, "  ")]
        for equation in step.equations:
            line = f"{show(equation.left)} {equation.relation} {show(equation.right)}"
            # The only spaces at which a line may break are those before a sign.
            line = line.replace(" ", "\0").replace("\0+", " +").replace("\0-", " -")
            lines = textwrap.wrap(
                line, 82, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
            )
            blocks += ["      " + text.replace("\0", " ") for text in lines]
    width = max(len(show(name)) for name, _ in page.key) if page.key else 0
    blocks += ["", "Symbols"]
    for name, about in page.key:
        blocks.append(f"  {show(name):{width}}  {paragraph(about, ' ' * (width + 4)).lstrip()}")
    return "\n".join(blocks)


def as_latex(page: Page, standalone: bool) -> str:
    def said(text: str) -> str:
        return prose(text, _escaped, "${}$".format)

    blocks = [r"\subsection*{The design}", *(f"{_escaped(text)}\n" for text in page.design)]
    blocks += [r"\subsection*{Assumptions}", r"\begin{itemize}"]
    blocks += [*(rf"\item {_escaped(text)}" for text in page.assumptions), r"\end{itemize}"]
    blocks.append(r"\subsection*{Derivation}")
    for count, step in enumerate(page.steps, start=1):
        blocks.append(rf"\paragraph{{{count}. {said(step.rule)}.}} {said(step.text)}")
        if step.equations:
            rows = [row for equation in step.equations for row in aligned(page, equation)]
            body = " \\\\\n".join(f"{left} &{right}" for left, right in rows)
            blocks += [r"\begin{align*}", body, r"\end{align*}"]
    blocks.append(r"\subsection*{Symbols}")
    for name, about in page.key:
        blocks.append(
            rf"\noindent\hangindent=6em\makebox[6em][l]{{${page.printers.latex(name)}$}}"
            rf"{said(about)}\par\smallskip"
        )
    if standalone:
        head = [r"\documentclass{article}", r"\usepackage{amsmath}", r"\allowdisplaybreaks"]
        margins = r"\textwidth=16cm \oddsidemargin=0cm \textheight=23cm \topmargin=-1cm"
        blocks = [*head, margins, r"\begin{document}", *blocks, r"\end{document}"]
    return "\n".join(blocks) + "\n"


def aligned(page: Page, equation: Equation, width: int = 56) -> list[tuple[str, str]]:
    """The rows of an equation, each cut at the point of alignment."""
    first, *rest = page.printers.latex_lines(equation.right, width)
    left = page.printers.latex(equation.left)
    return [
        (left, f"{RELATIONS[equation.relation]} {first}"),
        *(("", rf"\quad {x}") for x in rest),
    ]


def _escaped(text: str) -> str:
    """`text` for pdfLaTeX. A character that its standard fonts lack is given by its number."""
    return "".join(
        _LATEX_ESCAPES.get(char, char)
        if " " <= char <= "~" or char in _LATIN
        else f"(U+{ord(char):04X})"
        for char in text
    )
