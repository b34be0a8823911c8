"""What every mechanism can do. A new one is a subclass in a file of its own."""

from typing import Any, ClassVar

import numpy as np

from resem_dsl.arrays import Array, Flags, Floats, Ints
from resem_dsl.criteria.criterion import Balanced, Criterion, Distance, Unbounded
from resem_dsl.criteria.mahalanobis import NO_CRITERION
from resem_dsl.errors import DataError, DesignError, listed, shown, warn
from resem_dsl.mechanisms.arms import Arms
from resem_dsl.mechanisms.quotas import Quotas
from resem_dsl.mechanisms.sizes import Allocation, Each, Share, Size, Split
from resem_dsl.runtime.streams import Stream
from resem_dsl.terms.covariates import Named, terms_of
from resem_dsl.terms.labels import Clusters, Label, columns_of, joined, label_text
from resem_dsl.terms.node import Node, name_text
from resem_dsl.terms.roles import Role


class Mechanism(Node):
    """A way to split units, or whole `clusters`, into parts within groups.

    Unless a subclass says otherwise, a lot fixes each group's counts, and every split with those
    counts is equally likely. Members that begin with an underscore are for the compiler.
    """

    __slots__ = ()
    _role: ClassVar[Role]
    _has_limit_law: ClassVar[bool] = True
    _has_set_counts: ClassVar[bool] = True  # To within a lot.
    _is_even: ClassVar[bool] = True  # Whether all the units of a group have the same chance.
    _is_given: ClassVar[bool] = False  # Whether the sample was drawn before the data was made.
    clusters: Clusters

    def __or__(self, other: object) -> Any:
        if isinstance(other, Criterion):
            return Balanced(self, other)
        if isinstance(other, Distance):
            return Unbounded(self, other)
        raise DesignError(
            f"After `{self} |` comes a criterion such as `mahalanobis(...) <= accept(0.01)`, "
            f"not {shown(other)}."
        )

    @property
    def _split(self) -> Split:
        raise NotImplementedError

    @property
    def _groups(self) -> tuple[str, ...]:
        """The columns that name its strata or blocks."""
        return ()

    def _is_within(self, earlier: "Mechanism") -> bool:
        """Whether each of its groups lies in one of the `earlier` one's clusters."""
        return earlier.clusters is not None and set(columns_of(earlier.clusters)) <= set(
            self._groups
        )

    @property
    def _cluster_text(self) -> str:
        return columns_text(*columns_of(self.clusters)) or ""

    @property
    def _amount(self) -> str | None:
        """The column of its units' sizes or weights."""
        return None

    @property
    def _arms(self) -> Arms | None:
        """Its parts, if the design names them."""
        return None

    @property
    def _own_criterion(self) -> Criterion:
        """What it balances when the design gives it no criterion."""
        return NO_CRITERION

    @property
    def _merges_groups(self) -> bool:
        return False

    def _merged(self, labels: tuple[Label, ...], sizes: Ints) -> Flags | None:
        """The groups that it treats as one, if there are any."""
        return None

    def _with_arms(self, arms: Arms) -> "Mechanism":
        """The nearest mechanism that has these arms, to show in a message."""
        raise NotImplementedError

    def _quotas(self, labels: tuple[Label, ...], sizes: Ints) -> Quotas:
        return Quotas.of(self._split, self._role, labels, sizes)

    def _refuse_infeasible(self, quotas: Quotas, unit_word: str, is_balanced: bool) -> None:
        """Refuse quotas under which some draw could not be made or analysed."""
        raise NotImplementedError

    def _counts(self, quotas: Quotas, stream: Stream, is_balanced: bool) -> Ints:
        """One draw's counts, by group and part."""
        return quotas.by_lot(stream)

    def _improved(self, values: Floats, chosen: Array, distances: Floats) -> Floats:
        """A last step, which may change the uniform draws in `chosen`. Returns their distances."""
        return distances

    def _check_counts(
        self, quotas: Quotas, counts: Ints, unit_word: str, is_weighted: bool
    ) -> None:
        """Refuse a study's `counts` if they contradict a number in the design.

        Groups out of proportion only bring a warning, if the estimator `is_weighted` by them.
        """
        split, group = self._split, self._role.group
        cure = "Check the data against the draw, or correct the design."
        for part in range(1, len(split.parts)):
            name = split.parts[part]
            what = f"{unit_word} in arm {shown(name)}" if self._arms else f"{name} {unit_word}"
            due, found = int(quotas.numerators[:, part].sum()), int(counts[:, part].sum())
            if abs(found * quotas.denominator - due) >= quotas.denominator:
                raise DataError(
                    f"The data has {found:,} {what}, but the design has "
                    f"{due / quotas.denominator:,.10g}. {cure}"
                )
            least, most = quotas.floor[:, part], quotas.ceiling[:, part]
            for at in np.flatnonzero((counts[:, part] < least) | (counts[:, part] > most))[:1]:
                problem = (
                    f"In {group} {label_text(quotas.labels[at])}, the data has "
                    f"{counts[at, part]:,} {what} of {quotas.sizes[at]:,}, but the design has "
                    f"{' or '.join(map(str, sorted({least[at], most[at]})))}."
                )
                if split.is_by_group or not is_weighted or (counts < 0).any():
                    raise DataError(f"{problem} {cure}")
                warn(
                    f"{problem} The analysis weighs each {group} by the counts in the data. If "
                    "those were chosen, give them in the design as a mapping. If not, check the "
                    "data."
                )

    def _in_words(self, units: str) -> str:
        """A sentence on what it does to `units`, such as "sampled clusters"."""
        raise NotImplementedError

    def _balance_in_words(self, criterion: Criterion, sides: str, covariates: str) -> str:
        return criterion._in_words(sides, covariates)

    def _groups_in_words(self, size: Size) -> str:
        if not self._groups:
            return ""
        columns = joined(list(map(name_text, self._groups)))
        text = f" within each {self._role.group} of {columns}"
        if isinstance(size, Each):
            return f"{text}, or all of a smaller stratum"
        if isinstance(size, Share):
            return text
        if not isinstance(size, Allocation):
            return (
                f", shared among the {self._role.groups} of {columns} in proportion to their sizes"
            )
        counts = [f"{count} in {label_text(label)}" for label, count in size.counts[:12]]
        return f"{text}: {joined(counts + ['so on'] * (len(size.counts) > 12))}"


def size_in_words(size: Size) -> str:
    if isinstance(size, Allocation):
        return "a set number"
    if isinstance(size, Each):
        return size_in_words(size.count)
    if isinstance(size, Share):
        return f"a share {size.value}"
    return f"{size:,}" if isinstance(size, int) else str(size)


def group_columns(option: str, value: Any) -> tuple[str, ...]:
    terms = () if value is None else terms_of(value)
    if not all(isinstance(term, Named) and not term.is_filled for term in terms):
        raise DesignError(f'{option}= takes the names of columns, as in {option}="region".')
    return tuple(dict.fromkeys(term.name for term in terms))


def cluster_column(value: Any, groups: tuple[str, ...]) -> Clusters:
    names = group_columns("clusters", value)
    if names and set(names) <= set(groups):
        raise DesignError(
            f"{listed(names)} cannot be both the clusters and their grouping: each group would "
            "hold one cluster. Group the clusters by a coarser column."
        )
    return names[0] if len(names) == 1 else names or None


def columns_text(*names: str | None) -> str | None:
    text = ", ".join(name_text(name) for name in names if name is not None)
    return f"[{text}]" if len(names) > 1 else text or None
