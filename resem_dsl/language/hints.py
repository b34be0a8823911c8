"""Hints for text that other notations would accept, such as 1,000, 50% and curly quotes.

They are looked for only where a text has failed to parse, so they never change what one means.
"""

import re
from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple

from resem_dsl.terms.node import quoted

_PIECES = re.compile(
    r"""
    (?P<comment> \#[^\n]* )
    | (?P<string> "(?:[^"\\\n]|\\.)*" | '(?:[^'\\\n]|\\.)*' )
    | (?P<quotes> [“”„«"][^“”„«»"\n]{0,200}[“”»"] | `[^`\n]{1,200}`
        | [\u2018-\u201a'][^\n]{0,200}?[\u2018\u2019'](?!\w) )
    | (?P<percent> (?:[0-9]{1,9}(?:[.,][0-9]{1,9})?|\.[0-9]{1,9})\ ?%(?![\w>]) )
    | (?P<thousands> [1-9][0-9]{0,2}(?:[,_'\u2019\ \u00a0\u202f][0-9]{3}){1,5}(?![\w.]|\s*:) )
    | (?P<decimal> [0-9],[0-9]{1,30}(?![\w.]|\s*:) )
    | (?P<minus> [\u2212\u2013](?=[0-9.]) )
    | (?P<at_most> ≤ | =< )
    | (?P<join> %>% | [-=|]?>(?:\ ?>){0,3}(?!=) | [+→»≫] )
    | (?P<opening> (?:\w+\s*)?\( | [\[{] )
    | (?P<closing> [)\]}] )
    | [\w.]+
    """,
    re.VERBOSE,
)
_STAGE_FOLLOWS = re.compile(r"(?:\s|#[^\n]*\n)*(?:[^\W\d]|\Z)")
_SPACE = re.compile(r"\s*")


class Hint(NamedTuple):
    """Advice on the text from `start` to `end`. Unless it `is_certain`, it is only a guess."""

    start: int
    end: int
    advice: str
    replacement: str | None
    is_certain: bool = True


def hint_for(text: str, start: int, end: int, *, is_syntax: bool) -> Hint | None:
    """The hint that explains an error between `start` and `end`, if there is one.

    A syntax error is also explained by what comes just before it: {a: 1,000} fails at the brace.
    """
    brackets = [""]  # The open ones. That of a call is the called name.
    for piece in _PIECES.finditer(text):
        if piece.start() > start and piece.start() >= end:
            break
        kind = piece.lastgroup or ""
        if kind == "opening":
            brackets.append(piece[0][:-1].strip() or piece[0])
        elif kind == "closing" and len(brackets) > 1:
            brackets.pop()
        elif kind in _RULES:
            space = _SPACE.match(text, piece.end())
            is_just_before = is_syntax and space is not None and space.end() >= start
            if (piece.end() > start or is_just_before) and (
                hint := _RULES[kind](piece, brackets[-1])
            ):
                return hint
    return None


def _quotes(piece: re.Match[str], _: str) -> Hint:
    straight = quoted(piece[0][1:-1])
    return Hint(*piece.span(), f"Names take straight quotes. Write {straight}.", straight)


def _percent(piece: re.Match[str], inside: str) -> Hint:
    if inside in ("SRS", "PPS", "best_of"):
        advice = f"{inside} takes a whole number, not a percentage."
        return Hint(*piece.span(), advice, None)
    proportion = f"{(Decimal(piece[0].rstrip(' %').replace(',', '.')) / 100).normalize():f}"
    if inside == "CRE" and piece.string[: piece.start()].rstrip().endswith("("):
        proportion = f"share={proportion}"
    return Hint(*piece.span(), f"Write {piece[0]} as a proportion: {proportion}.", proportion)


def _thousands(piece: re.Match[str], inside: str) -> Hint | None:
    if "," in piece[0] and inside in ("[", "("):  # There, commas do separate numbers.
        return None
    digits = re.sub(r"\D", "", piece[0])
    if re.fullmatch(r"[0-9]{3},[1-9][0-9]{2}", piece[0]):  # CRE(100,100) may mean two arms.
        advice = f"If {piece[0]} is one number, write {digits}."
        return Hint(*piece.span(), advice, digits, is_certain=False)
    return Hint(*piece.span(), f"Numbers take no thousands separator. Write {digits}.", digits)


def _decimal(piece: re.Match[str], inside: str) -> Hint | None:
    if inside in ("[", "("):
        return None
    number = piece[0].replace(",", ".")
    if number.startswith("0"):
        return Hint(*piece.span(), f"Decimals take a point. Write {number}.", number)
    advice = f"If {piece[0]} is one number, write {number}."
    return Hint(*piece.span(), advice, number, is_certain=False)


def _minus(piece: re.Match[str], _: str) -> Hint:
    return Hint(*piece.span(), "Write a minus sign as a plain hyphen, -.", "-")


def _at_most(piece: re.Match[str], _: str) -> Hint:
    return Hint(*piece.span(), "A criterion is written with <=.", "<=")


def _join(piece: re.Match[str], inside: str) -> Hint | None:
    is_between_stages = inside in ("", "single_stage") and _STAGE_FOLLOWS.match(
        piece.string, piece.end()
    )
    if piece[0] == ">>" or not is_between_stages:
        return None
    if re.search(r"=[^\n()]*\Z", piece.string[: piece.start()][-200:]):  # As in X = W + level.
        return None
    return Hint(*piece.span(), f"Stages are joined with >>, not {piece[0]}.", ">>")


_RULES: dict[str, Callable[[re.Match[str], str], Hint | None]] = {
    "quotes": _quotes,
    "percent": _percent,
    "thousands": _thousands,
    "decimal": _decimal,
    "minus": _minus,
    "at_most": _at_most,
    "join": _join,
}
