"""The labels of groups, and how sentences name them."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

from resem_dsl.data.cell_text import names_of
from resem_dsl.errors import shown

Value = TypeVar("Value")
Label = tuple[str, ...]  # One label from each grouping column.
# The column that names the clusters, or several that do so together.
Clusters = str | tuple[str, ...] | None


def columns_of(clusters: Clusters) -> tuple[str, ...]:
    return (clusters,) if isinstance(clusters, str) else clusters or ()


def label_text(label: Label) -> str:
    text = shown(label[0] if len(label) == 1 else tuple(map(str, label)))
    meant = [meant for part in label if (meant := getattr(part, "meant", None))]
    return f"{text} (a likely typo for {shown(meant[0])})" if meant else text


def by_own_labels(given: Mapping[Label, Value], labels: Sequence[Label]) -> dict[Label, Value]:
    """`given`, with any codes in its keys replaced by the `labels` that they stand for."""
    if given.keys() >= set(labels) or not labels:
        same = {label: label for label in labels}  # Which keep their codes.
        return {same.get(key, key): value for key, value in given.items()}
    parts = []
    for at, own in enumerate(map(set, zip(*labels, strict=True))):
        keys, coded = {key[at] for key in given if at < len(key)}, {names_of(x)[-1]: x for x in own}
        # A text that is one group's code and another's label is a code if the other keys are.
        parts.append(
            coded if keys >= coded.keys() else {x: y for x, y in coded.items() if x not in own}
        )
    return {
        tuple(codes.get(x, x) for codes, x in zip(parts, key, strict=True))
        if len(key) == len(parts)
        else key: value
        for key, value in given.items()
    }


def joined(words: Sequence[str], last: str = "and") -> str:
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else words[0]
