"""The ways to choose units: SRS for a sample, CRE and GreedyPairSwitch for an assignment."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import attrs

from resem_dsl.arguments import is_number
from resem_dsl.data.cells import label_of, label_order
from resem_dsl.errors import DesignError, shown
from resem_dsl.language.covariates import Named, Terms, terms_of, terms_text
from resem_dsl.language.criteria import Balanced, Criterion, Mahalanobis
from resem_dsl.language.node import Node, Unknown, call_text, name_text, quoted, scalar_of


@attrs.frozen(repr=False)
class Allocation(Node):
    """A count for each group. A group is named by one label from each grouping column."""

    counts: tuple[tuple[tuple[str, ...], int | Unknown], ...]

    def __str__(self) -> str:
        def key(labels: tuple[str, ...]) -> str:
            return quoted(labels[0]) if len(labels) == 1 else f"({', '.join(map(quoted, labels))})"

        return f"{{{', '.join(f'{key(labels)}: {count}' for labels, count in self.counts)}}}"


@attrs.frozen(repr=False)
class Share(Node):
    value: float | Unknown

    def __str__(self) -> str:
        return f"share={self.value}"


Size: TypeAlias = int | Unknown | Allocation | Share


class Mechanism(Node):
    __slots__ = ()

    def __or__(self, other: object) -> Any:
        if isinstance(other, Criterion):
            return Balanced(self, other)
        if isinstance(other, Mahalanobis) and other.mechanism is None:
            return Mahalanobis(other.covariates, self)
        raise DesignError(
            f"After `{self} |` comes a criterion such as `mahalanobis(...) <= accept(0.01)`, "
            f"not {shown(other)}."
        )


@attrs.frozen(repr=False, init=False)
class SRS(Mechanism):
    """Simple random sampling of `n` units, or of `n` whole `clusters`.

    With `strata`, `n` is shared out in proportion to their sizes, or is a mapping of counts.

    >>> SRS({"high": 50, "middle": 80}, strata="level")
    SRS({"high": 50, "middle": 80}, strata=level)
    """

    n: Size
    strata: tuple[str, ...]
    clusters: str | None

    def __init__(self, n: Any, *, strata: Any = None, clusters: Any = None) -> None:
        groups = _columns("strata", strata)
        size = _size(n, "The sample size", "strata", groups)
        self.__attrs_init__(size, groups, _cluster_column(clusters, groups))

    def __str__(self) -> str:
        return call_text(
            "SRS", self.n, strata=_columns_text(self.strata), clusters=_cluster_text(self.clusters)
        )


@attrs.frozen(repr=False, init=False)
class CRE(Mechanism):
    """Complete randomization: treat `n1` of the units or `clusters`, or a `share` of them.

    With `blocks`, `n1` is shared out in proportion to their sizes, or is a mapping of counts.

    >>> CRE(share=0.5, blocks=["level", "county"])
    CRE(share=0.5, blocks=[level, county])
    """

    n1: Size
    blocks: tuple[str, ...]
    clusters: str | None

    def __init__(
        self, n1: Any = None, *, share: Any = None, blocks: Any = None, clusters: Any = None
    ) -> None:
        if (n1 is None) == (share is None):
            raise DesignError(
                "CRE takes either the number to treat, CRE(200), or a share, CRE(share=0.5)."
            )
        groups = _columns("blocks", blocks)
        size = _share(share) if n1 is None else _size(n1, "The number treated", "blocks", groups)
        self.__attrs_init__(size, groups, _cluster_column(clusters, groups))

    def __str__(self) -> str:
        return call_text(
            "CRE", self.n1, blocks=_columns_text(self.blocks), clusters=_cluster_text(self.clusters)
        )


@attrs.frozen(repr=False, init=False)
class GreedyPairSwitch(Mechanism):
    """Randomize, then keep making the swap of two units that most improves the balance.

    This is the design of Krieger, Azriel and Kapelner (2019). It has no known limit law.

    >>> GreedyPairSwitch(50, ["age", "income"])
    GreedyPairSwitch(50, [age, income])
    """

    n1: Size
    covariates: Terms

    def __init__(self, n1: Any, *covariates: Any) -> None:
        terms = terms_of(covariates)
        if not terms:
            raise DesignError("GreedyPairSwitch needs covariates: GreedyPairSwitch(50, ['age']).")
        self.__attrs_init__(_count(n1, "The number treated"), terms)

    def __or__(self, other: object) -> Any:
        raise DesignError(
            "GreedyPairSwitch balances its covariates by itself and takes no criterion. "
            "For a threshold, use CRE(...) | mahalanobis(...) <= accept(p)."
        )

    def __str__(self) -> str:
        return call_text("GreedyPairSwitch", self.n1, terms_text(self.covariates))


def _count(value: Any, what: str) -> int | Unknown:
    count = scalar_of(value, what)
    if isinstance(count, Unknown) or (isinstance(count, int) and count >= 1):
        return count
    hint = " For a fraction of the units, write CRE(share=...)." if 0 < count < 1 else ""
    hint = hint if "treated" in what else ""
    raise DesignError(f"{what} must be a whole number, 1 or more, not {shown(value)}.{hint}")


def _share(value: Any) -> Share:
    share = scalar_of(value, "share")
    if not isinstance(share, Unknown) and not 0 < share < 1:
        raise DesignError(f"share must be above 0 and below 1, not {shown(value)}. Try 0.5.")
    return Share(share)


def _size(value: Any, what: str, option: str, groups: tuple[str, ...]) -> Size:
    if not isinstance(value, Mapping):
        return _count(value, what)
    if not groups or not value:
        raise DesignError(f"A mapping of counts needs {option}=, and a count for each of them.")
    counts: dict[tuple[str, ...], int | Unknown] = {}
    for key, count in value.items():
        parts = key if isinstance(key, tuple) else (key,)
        if len(parts) != len(groups) or not all(
            isinstance(part, str | bool) or is_number(part) for part in parts
        ):
            raise DesignError(
                f"The key {shown(key)} must have one label for each column of {option}= "
                f"({len(groups)} in all). Write several as a tuple."
            )
        labels = tuple(map(label_of, parts))
        if labels in counts:
            raise DesignError(f"The counts name the group {shown(key)} twice. Keep one.")
        counts[labels] = _count(count, f"{what} in {shown(key)}")
    return Allocation(tuple(sorted(counts.items(), key=lambda item: [*map(label_order, item[0])])))


def _columns(option: str, value: Any) -> tuple[str, ...]:
    terms = () if value is None else terms_of(value)
    if not all(isinstance(term, Named) and not term.is_filled for term in terms):
        raise DesignError(f'{option}= takes the names of columns, as in {option}="region".')
    return tuple(dict.fromkeys(term.name for term in terms))


def _cluster_column(value: Any, groups: tuple[str, ...]) -> str | None:
    names = _columns("clusters", value)
    if len(names) > 1:
        raise DesignError("clusters= takes one column. Combine the columns into one cluster id.")
    if names and names[0] in groups:
        raise DesignError(
            f"{shown(names[0])} cannot be both the clusters and their grouping: each group would "
            "hold one cluster. Group the clusters by a coarser column."
        )
    return names[0] if names else None


def _columns_text(names: tuple[str, ...]) -> str | None:
    text = ", ".join(map(name_text, names))
    return f"[{text}]" if len(names) > 1 else text or None


def _cluster_text(name: str | None) -> str | None:
    return None if name is None else name_text(name)
