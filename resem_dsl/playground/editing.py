"""Places in a design's text: the numbers that sliders move, and the word that an error is about.

Places count characters from 0.
"""

import ast
import re
from collections.abc import Iterator
from typing import Any

import lark

from resem_dsl.errors import ParseError, ResemError
from resem_dsl.language.parser import syntax_tree
from resem_dsl.terms.node import quoted

_MOST_SLIDERS = 12
_ROUND = (10, 12, 15, 20, 25, 30, 40, 50, 60, 80)
_COUNTS = [*range(1, 10), *(x * 10**power for power in range(3) for x in _ROUND), 10_000]
_SMALL = [float(f"{x}e{power}") for power in range(-4, 0) for x in (1, 2, 5)]
_TINY = [float(f"1e{power}") for power in (-40, -30, -20, -15, -12, -9, -6)]
_STOPS: dict[str, list[Any]] = {
    "count": _COUNTS,
    "share": [x / 20 for x in range(1, 20)],
    "accept": [*_SMALL, 1],
    "walk": [*_TINY, *_SMALL, 1],
    "best_of": [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10_000],
    "threshold": [*_SMALL[3:], 1, 1.5, 2, 3, 5, 10, 20, 50],
}
_SIZED = ("SRS", "PPS", "CRE", "Bernoulli", "GreedyPairSwitch")
_SIZES = ("n", "n1", "each", "share", "arms")
_QUOTED = r"""('(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*")"""
_WORD = re.compile(rf"#[^\n]*|{_QUOTED}|[\w.]+|\S")


def sliders(text: str) -> list[dict[str, Any]]:
    """One for each size and threshold of a design that parses."""
    *definitions, chain = syntax_tree(text).children
    named = {str(name): value for name, value in (x.children for x in definitions)}
    found: dict[int, dict[str, Any]] = {}
    for label, kind, token in _numbers(chain, named, "", None, "accept"):
        value = float(token)
        kind = "share" if kind == "count" and value < 1 else kind
        stops = {x: str(x) for x in _STOPS[kind]} | {value: str(token)}
        own = {"label": label, "stops": [stops[x] for x in sorted(stops)], "value": str(token)}
        found.setdefault(token.start_pos, own | {"start": token.start_pos, "end": token.end_pos})
        if len(found) == _MOST_SLIDERS:
            break
    return [found[start] for start in sorted(found)]


def _numbers(
    node: Any, named: dict[str, Any], label: str, kind: str | None, chance: str
) -> Iterator[tuple[str, str, Any]]:
    """`kind` is that of a number in this place, and `chance` that of one in accept(...)."""
    if isinstance(node, lark.Token):
        return
    first, *rest = node.children or [None]
    if node.data == "number" and kind:
        yield label, kind, first
    elif node.data == "name" and first in named:
        earlier = {name: x for name, x in named.items() if name != first}
        if kind or named[first].data == "call":
            yield from _numbers(named[first], earlier, f"{first}, in {label}", kind, chance)
    elif node.data == "criterion":
        own = f"{label.partition(' ')[0]} {first.children[0]}"
        yield from _numbers(rest[0], named, own, "threshold", chance)
    elif node.data == "entry":
        key = " ".join(map(str, first.scan_values(lambda _: True))).strip("\"'")
        yield from _numbers(rest[0], named, f"{label} {key}", kind, chance)
    elif node.data == "call" and first in ("accept", "best_of"):
        for value in rest[:1]:
            own = chance if first == "accept" else "best_of"
            yield from _numbers(value, named, f"{label}: {first}", own, chance)
    elif node.data == "call":
        keys = [str(x.children[0]) if x.data == "keyword" else "" for x in rest]
        label = str(first) if first in ("Survey", "Assign") else label
        walks = any("walk" in str(x) for key, x in zip(keys, rest, strict=True) if key == "search")
        for at, (key, value) in enumerate(zip(keys, rest, strict=True)):
            is_size = first in _SIZED and (key in _SIZES if key else at == 0)
            own = f"{label} {first} {key}".strip() if is_size else label
            yield from _numbers(
                value, named, own, "count" if is_size else None, "walk" if walks else chance
            )
    elif node.data != "list":
        for child in node.children:
            yield from _numbers(child, named, label, kind, chance)


def problem(error: ResemError, text: str) -> dict[str, Any]:
    """Its message, the word that it is about if that is known, and any word to put there."""
    message, words = str(error), [x for x in _WORD.finditer(text) if x[0][0] != "#"]
    if isinstance(error, ParseError):
        message = message.rsplit("\n", 2)[0]  # The page marks the place itself.
        at = sum(len(line) + 1 for line in text.split("\n")[: error.line - 1]) + error.column - 1
        words = [x for x in words if x.end() > at] or words[-1:]
    name = re.search(rf"(?:[Cc]olumn|name|argument|: ) ?{_QUOTED}", message)
    hint = re.search(rf"Did you mean {_QUOTED}\?", message)
    own = [x for x in words if name and x[0].strip("\"'") == _unquoted(name[1])]
    word = next(iter(words if isinstance(error, ParseError) else own), None)
    if word is None:
        return {"message": message}
    found = {"message": message, "start": word.start(), "end": word.end()}
    if hint and word in own and (meant := _unquoted(hint[1])):
        found["meant"] = (
            meant if meant.isidentifier() and word[0][0] not in "\"'" else quoted(meant)
        )
    return found


def _unquoted(text: str) -> str:
    try:
        return ast.literal_eval(text)
    except (SyntaxError, ValueError):
        return ""
