"""Named arms: a list of them, a mapping to their sizes, or the combinations of a factorial."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import attrs

from resem_dsl.data.cell_text import label_of, plain_label
from resem_dsl.errors import DesignError, listed, shown, suggestion
from resem_dsl.mechanisms.sizes import Allocation, Share, Size, Split, is_label, share_of, size_of
from resem_dsl.terms.node import Node, call_text, is_bare, quoted, scalar_of

MAX_ARMS = 64
_LIST_COLUMNS = ("arm", "sampled", "treated")  # A draw's list has these beside the factors.


@attrs.frozen(repr=False)
class Factor(Node):
    name: str
    levels: tuple[str, ...]

    def __str__(self) -> str:
        return _labels_text(self.levels)


@attrs.frozen(repr=False)
class Arms(Node):
    """The first of `labels` is the reference. Without `sizes`, the arms are equal."""

    labels: tuple[str, ...]
    sizes: tuple[Size, ...] | None = None
    factors: tuple[Factor, ...] = ()

    @property
    def split(self) -> Split:
        return Split(self.labels, self.sizes or (Share(1 / len(self.labels)),) * len(self.labels))

    @property
    def levels(self) -> list[tuple[str, ...]]:
        """In a factorial, each arm's level of each factor."""
        return list(itertools.product(*(factor.levels for factor in self.factors)))

    def __str__(self) -> str:
        if self.factors:
            if all(is_bare(factor.name) for factor in self.factors):
                return call_text("factorial", *(f"{x.name}={x}" for x in self.factors))
            entries = (f"{quoted(factor.name)}: {factor}" for factor in self.factors)
            return call_text("factorial", f"{{{', '.join(entries)}}}")
        if self.sizes is None:
            return _labels_text(self.labels)
        sizes = (size.value if isinstance(size, Share) else size for size in self.sizes)
        entries = (f"{quoted(x)}: {size}" for x, size in zip(self.labels, sizes, strict=True))
        return f"{{{', '.join(entries)}}}"


def factorial(factors: Mapping[str, Any] | None = None, /, **named: Any) -> Arms:
    """Equal arms, one for each combination of the factors' levels. First levels are references.

    An arm's label is its levels, joined by colons. Factors whose names are not plain words go in
    a mapping.

    >>> factorial(name=["white", "black"], quality=["low", "high"]).labels
    ('white:low', 'white:high', 'black:low', 'black:high')
    """
    if not isinstance(factors, Mapping | None) or not (factors or named):
        raise DesignError(
            'factorial takes factors by name, as in factorial(price=["low", "high"], frame=...).'
        )
    found: list[Factor] = []
    for name, levels in (*(factors or {}).items(), *named.items()):
        taken = (*_LIST_COLUMNS, *(factor.name.casefold() for factor in found))
        if not isinstance(name, str) or not name or name.casefold() in taken:
            raise DesignError(
                f"A factor cannot be called {shown(name)}. Each becomes a column of the draw's "
                f"list, so give it a name of its own, and none of {listed(_LIST_COLUMNS)}."
            )
        found.append(Factor(str(name), _labels(levels, f"The factor {shown(name)}", "levels")))
        _refuse_too_many(math.prod(len(factor.levels) for factor in found))
    labels = [":".join(levels) for levels in itertools.product(*(x.levels for x in found))]
    return Arms(_labels(labels, "The factorial", "arms"), None, tuple(found))


def arms_of(value: Any, blocks: tuple[str, ...]) -> Arms:
    if isinstance(value, Arms):
        return value
    if not isinstance(value, Mapping):
        return Arms(_labels(value, "arms=", "arms"))
    labels = _labels(list(value), "arms=", "arms")
    given = dict(zip(labels, value.values(), strict=True))
    numbers = [
        scalar_of(size, f"The size of arm {shown(label)}")
        for label, size in given.items()
        if not isinstance(size, Mapping)
    ]
    if any(isinstance(number, float) and 0 < number < 1 for number in numbers):
        return Arms(labels, _shares(given))
    sizes = [
        size_of(x, f"The size of arm {shown(arm)}", "blocks", blocks) for arm, x in given.items()
    ]
    if len({isinstance(size, Allocation) for size in sizes}) > 1:
        raise DesignError("Give every arm a count for each block, or every arm one count.")
    return Arms(labels, tuple(sizes))


def arm_index(labels: tuple[str, ...], key: Any, where: str) -> int:
    """The arm that `key` names: its label, or in a factorial its levels."""
    label = arm_label(key)
    plain = [plain_label(arm) for arm in labels]
    if plain_label(label) not in plain:
        raise DesignError(
            f"{where} names {shown(label)}, which is not an arm.{suggestion(label, labels)} "
            f"The arms are {listed(labels, 20)}."
        )
    return plain.index(plain_label(label))


def arm_label(key: Any) -> str:
    levels = key if isinstance(key, tuple) else (key,)
    if not all(map(is_label, levels)):
        raise DesignError(f"An arm is named by a word or a number, not {shown(key)}.")
    return ":".join(map(label_of, levels))


def _shares(given: Mapping[str, Any]) -> tuple[Size, ...]:
    shares = [share_of(x, f"The share of arm {shown(arm)}") for arm, x in given.items()]
    values = [share.value for share in shares if isinstance(share.value, float)]
    if len(values) == len(shares) and abs(sum(values) - 1) > 1e-9:
        raise DesignError(
            f"The arms' shares sum to {sum(values):.10g}, not 1. Correct them, and write a third "
            "as 1/3. For equal arms, give a list of their names."
        )
    return tuple(shares)


def _labels(value: Any, what: str, things: str) -> tuple[str, ...]:
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple | range) or len(value) < 2:
        raise DesignError(
            f'{what} needs a list of two or more {things}, such as ["control", "sms"], with the '
            f"reference first, not {shown(value)}."
        )
    _refuse_too_many(len(value))
    labels = tuple(map(arm_label, value))
    plain = [plain_label(label) for label in labels]
    for at, label in enumerate(labels):
        if not label or plain[at] in plain[:at]:
            raise DesignError(
                f"{what} has {shown(label)} {'twice' if label else 'as a name'}. Give its {things} "
                "names that differ in more than case."
            )
    return labels


def _refuse_too_many(count: int) -> None:
    if count > MAX_ARMS:
        raise DesignError(
            f"A design may have at most {MAX_ARMS} arms, and this has {count:,} or more. Merge "
            "arms, or leave out a factor."
        )


def _labels_text(labels: tuple[str, ...]) -> str:
    return f"[{', '.join(map(quoted, labels))}]"
