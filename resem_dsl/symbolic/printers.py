"""Expressions as plain text and as LaTeX, with terms in the order that a textbook would use."""

import re
from typing import Any

import attrs
import sympy as sp
from sympy.printing.latex import LatexPrinter
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from resem_dsl.symbolic.notation import Entry, Expr, L


class _Ordered:
    """Plus before minus, then in the order in which the derivation met the symbols."""

    def __init__(self, glossary: dict[Expr, Entry], **settings: Any) -> None:
        super().__init__({"order": "none", **settings})  # type: ignore[call-arg]
        self.glossary = glossary
        self.rank = {name: at for at, name in enumerate(glossary)}

    def _age(self, expr: Expr) -> tuple:
        names = expr.atoms(sp.Symbol, sp.Indexed, sp.MatrixSymbol)
        return tuple(sorted((self.rank[name] for name in names if name in self.rank), reverse=True))

    def terms(self, expr: Expr) -> list[Expr]:
        def key(term: Expr) -> tuple:
            is_random = term.has(L)
            return (_signed(term)[0], is_random, self._age(term), sp.default_sort_key(term))

        return sorted(expr.args, key=key)

    def _print_Add(self, expr: Expr, order: Any = None) -> str:
        text = ""
        for term in self.terms(expr):
            is_negative, size = _signed(term)
            body = self.parenthesize(size, PRECEDENCE["Add"], not is_negative)  # type: ignore[attr-defined]
            text += f" {'-' if is_negative else '+'} {body}"
        return text.removeprefix(" + ").strip()

    _print_MatAdd = _print_Add

    def factors(self, expr: Expr) -> Expr:
        """A product with its numbers and shares first, and its random variable last."""

        def key(factor: Expr) -> tuple:
            entry = self.glossary.get(factor)
            is_last = isinstance(factor, L) or (entry is not None and entry.text == "eps")
            is_form = factor.has(sp.Trace, sp.Sum)
            is_moment = entry is not None and entry.text[0] in "SRQ"
            is_V = entry is not None and entry.text == "V"
            place = (is_last, is_form, is_moment, not is_V, factor.is_Add)
            return (not factor.is_Number, *place, self._age(factor))

        return sp.Mul(*sorted(expr.args, key=key), evaluate=False)


def _signed(term: Expr) -> tuple[bool, Expr]:
    """Whether `term` is best written after a minus, and what then follows. So is (v - 1) x."""
    if isinstance(term, sp.MatMul):
        weight, matrices = term.as_coeff_matrices()
        is_negative, size = _signed(weight)
        return is_negative, sp.MatMul(*([] if size == 1 else [size]), *matrices)
    if term.is_Matrix:
        return False, term
    factors = sp.Mul.make_args(term)
    flips = [(factor.as_coeff_Add()[0] < 0) == sp.true for factor in factors]
    sizes = [-factor if flip else factor for factor, flip in zip(factors, flips, strict=True)]
    return sum(flips) % 2 == 1, sp.Mul(*sizes)


class _Text(_Ordered, StrPrinter):
    def _print_Symbol(self, expr: Expr) -> str:
        return self.glossary[expr].text if expr in self.glossary else expr.name

    _print_MatrixSymbol = _print_Symbol

    def _print(self, expr: Expr, **options: Any) -> str:
        if isinstance(expr, sp.Indexed) and expr in self.glossary:
            return self.glossary[expr].text
        return super()._print(expr, **options)

    def _print_Mul(self, expr: Expr) -> str:
        return super()._print_Mul(self.factors(expr))

    def _print_Pow(self, expr: Expr, rational: bool = False) -> str:
        return super()._print_Pow(expr, rational).replace("**", "^")

    def _print_Trace(self, expr: Expr) -> str:
        return self._print(expr.arg)

    def _print_Transpose(self, expr: Expr) -> str:
        return f"{self.parenthesize(expr.arg, PRECEDENCE['Pow'])}'"

    def _print_Inverse(self, expr: Expr) -> str:
        return f"inv({self._print(expr.arg)})"

    def _print_ZeroMatrix(self, expr: Expr) -> str:
        return "0"

    def _print_Sum(self, expr: Expr) -> str:
        return f"sum_{expr.variables[0]}({self._print(expr.function)})"


class _Latex(_Ordered, LatexPrinter):
    def _print_Symbol(self, expr: Expr, style: str = "plain") -> str:
        return expr.name if expr in self.glossary else super()._print_Symbol(expr, style)

    def _print_MatrixSymbol(self, expr: Expr) -> str:
        return expr.name

    def _print_Indexed(self, expr: Expr) -> str:
        name, index = expr.base.name, expr.indices[0].name
        inner = re.fullmatch(r"(.*)_\{?(.*?)\}?", name)
        return f"{inner[1]}_{{{inner[2]},{index}}}" if inner else f"{name}_{{{index}}}"

    def _print_Mul(self, expr: Expr) -> str:
        return super()._print_Mul(self.factors(expr))

    def _print_Trace(self, expr: Expr) -> str:
        return self._print(expr.arg)

    def _print_Transpose(self, expr: Expr) -> str:
        return self._raised(expr.arg, r"\top")

    def _print_Inverse(self, expr: Expr) -> str:
        return self._raised(expr.arg, "-1")

    def _print_ZeroMatrix(self, expr: Expr) -> str:
        return r"\boldsymbol{0}"

    def _print_Sum(self, expr: Expr) -> str:
        """With the group's weight in front, apart from what it weighs."""

        def is_weight(factor: Expr) -> bool:
            entry = self.glossary.get(factor.as_base_exp()[0])
            return entry is not None and entry.recipe[:1] in (("size",), ("share",))

        factors = sp.sift(sp.Mul.make_args(expr.function), is_weight, binary=True)
        weight, rest = (sp.Mul(*part) for part in factors)
        body = rf"\left({self._print(rest)}\right)" if rest.is_Add else self._print(rest)
        index, _, count = expr.limits[0]
        return rf"\sum_{{{index}=1}}^{{{count}}} {self._print(weight)} \, {body}"

    def _raised(self, base: Expr, power: str) -> str:
        text = self._print(base)
        is_bare = isinstance(base, sp.MatrixSymbol) and "^" not in text
        return f"{text}^{{{power}}}" if is_bare else rf"\left({text}\right)^{{{power}}}"


@attrs.frozen(eq=False)
class Printers:
    glossary: dict[Expr, Entry]

    def text(self, expr: Expr) -> str:
        return _Text(self.glossary).doprint(expr)

    def latex(self, expr: Expr) -> str:
        return _Latex(self.glossary).doprint(expr)

    def latex_lines(self, expr: Expr, width: int) -> list[str]:
        """`expr` in LaTeX, cut between terms into lines of about `width` printed characters."""
        if not expr.is_Add:
            return [self.latex(expr)]
        lines: list[str] = []
        used = 0
        for term in _Latex(self.glossary).terms(expr):
            is_negative, size = _signed(term)
            text = rf"\left({self.latex(size)}\right)" if size.is_Add else self.latex(size)
            sign = "- " if is_negative else "+ " if lines else ""
            length = len(
                re.sub(r"\\(left|right|boldsymbol|tilde|frac)|\\[a-z]+(?=[a-z])|[{}^_ ]", "", text)
            )
            if lines and (used + length <= width or used < 4):
                lines[-1] += f" {sign}{text}"
                used += length + 2
            else:
                lines.append(sign + text)
                used = length
        return lines
