"""The labels of groups, and how sentences name them."""

from collections.abc import Sequence

from resem_dsl.errors import shown

Label = tuple[str, ...]  # One label from each grouping column.
# The column that names the clusters, or several that do so together.
Clusters = str | tuple[str, ...] | None


def columns_of(clusters: Clusters) -> tuple[str, ...]:
    return (clusters,) if isinstance(clusters, str) else clusters or ()


def label_text(label: Label) -> str:
    return shown(label[0] if len(label) == 1 else label)


def joined(words: Sequence[str], last: str = "and") -> str:
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else words[0]
