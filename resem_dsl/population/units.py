"""The units that the stages act on, rows or clusters, in the one order that draws rest on."""

import functools
import math
from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from resem_dsl.arrays import Array, Flags, Floats, Ints
from resem_dsl.data.column import Column, Labels
from resem_dsl.data.identifiers import identified
from resem_dsl.data.table import Table
from resem_dsl.errors import DataError, DesignError, shown, warn
from resem_dsl.population.encoding import Encoded, Means, encode
from resem_dsl.population.selection import Selection
from resem_dsl.terms.covariates import MAX_COLUMNS, ClusterSize, Covariates, Given, Term, Terms
from resem_dsl.terms.labels import Clusters, Label, columns_of, label_text
from resem_dsl.terms.node import name_text

_GATHERED = 2**16  # Rows at a time, so that the copy in between stays in the cache.


@attrs.frozen(eq=False)
class Groups:
    """Each unit's stratum or block, as an index into `labels`."""

    codes: Ints
    labels: tuple[Label, ...]

    @cached_property
    def sizes(self) -> Ints:
        if len(self.labels) == 1:
            return np.array([len(self.codes)])
        return np.bincount(self.codes, minlength=len(self.labels))

    def counts(self, parts: Array, n_parts: int) -> Ints:
        """By group, how many units are in each of their `parts`."""
        counts = np.bincount(self.codes * n_parts + parts, minlength=len(self.labels) * n_parts)
        return counts.reshape(-1, n_parts)

    def take(self, units: Ints) -> "Groups":
        """The groups of some units, less those that are left empty."""
        if len(self.labels) == 1:
            return Groups(self.codes[: len(units)], self.labels)
        present, codes = np.unique(self.codes[units], return_inverse=True)
        return Groups(codes, tuple(self.labels[code] for code in present))


@attrs.frozen(eq=False)
class Matrix:
    """Encoded covariates. The columns are kept apart, so that a large table is never copied."""

    names: tuple[str, ...]
    columns: tuple[Array, ...]
    rows: Ints  # Each unit's place in the columns.
    owners: tuple[int, ...]  # Each column's place among the terms.
    # For clustered categories: the totals of the level left out, and where the others are.
    families: tuple[tuple[Floats, slice], ...] = ()
    # For the individuals' means: the clusters' sizes.
    # Their totals are then measured from the mean of the clusters that are taken.
    sizes: Floats | None = None

    def take(self, units: Ints | None = None) -> Floats:
        """A fresh array with a row for each covariate and a column for each of `units`."""
        rows = self.rows if units is None else self.rows[units]
        values = np.empty((len(self.columns), len(rows)))
        for target, column in zip(values, self.columns, strict=True):
            for start in range(0, len(rows), _GATHERED):
                target[start : start + _GATHERED] = column[rows[start : start + _GATHERED]]
        if self.sizes is not None:
            sizes = self.sizes[rows]
            for row in values:
                gaps = row - math.fsum(row) / math.fsum(sizes) * sizes
                row[:] = gaps * (np.abs(gaps).max() > 1e-12 * np.abs(row).max())
        # If the level left out is absent, the others' totals sum to the cluster size. Leaving out
        # the next level gives the distance that these units' data would give on their own.
        for left_out, others in self.families:
            if not left_out[rows].any():
                values[others][np.flatnonzero(values[others].any(1))[:1]] = 0
        return values


@attrs.frozen(eq=False)
class Units:
    """Some `rows` of a table, sorted by id, and the units that they form.

    With `clusters`, a unit's value is its cluster's total over `scale`, the mean cluster size in
    the population. `means` are the population's, when these rows are a sample.

    The rows of a complex sample have `selections`, one for each stage that kept them. Every value
    is then multiplied by its row's weight.
    """

    table: Table
    id: str | None
    rows: Ints
    clusters: Clusters = None
    scale: float | None = None
    means: Means = attrs.Factory(dict)
    selections: tuple[Selection, ...] = ()
    _encoded: dict[Term, Encoded] = attrs.field(factory=dict, init=False)
    _grouped: dict[tuple[str, ...], Groups] = attrs.field(factory=dict, init=False)
    # The units whose encoding and labels these share, and the places of `rows` among theirs.
    _origin: list[tuple["Units", Ints]] = attrs.field(factory=list, init=False)

    @classmethod
    def of(cls, table: Table, id: str | None, clusters: Clusters, terms: Terms = ()) -> "Units":
        """All rows of `table`, which gains a column for each array among `terms`."""
        table, order = identified(table, id)
        arrays = {t.digest: t.column for t in terms if isinstance(t, Given)}
        columns = [
            attrs.evolve(table.aligned(column, "A covariate array"), name=digest)
            for digest, column in arrays.items()
        ]
        return cls(table.beside(Table.of(columns, len(table))), id, order, clusters)

    def __len__(self) -> int:
        return len(self.rows) if self.clusters is None else len(self.membership.labels)

    @cached_property
    def membership(self) -> Groups:
        """The cluster of each of `rows`."""
        assert self.clusters is not None
        return self.row_groups(columns_of(self.clusters))

    @cached_property
    def weights(self) -> Floats | None:
        """The weight of each of `rows`, with a mean of 1, or None if they have none."""
        if not self.selections:
            return None
        weights = functools.reduce(
            np.multiply, (selection.weights for selection in self.selections)
        )
        return weights * (len(self.rows) / math.fsum(weights))

    @property
    def are_totals(self) -> bool:
        return self.clusters is not None or bool(self.selections)

    @property
    def is_list_of_clusters(self) -> bool:
        return self.clusters is not None and len(self) == len(self.rows)

    @property
    def mean_size(self) -> float:
        return self.scale or len(self.rows) / len(self)

    @property
    def cluster_sizes(self) -> dict[int, int]:
        """How many clusters there are of each size."""
        if self.clusters is None:
            return {}
        sizes, counts = np.unique(self.membership.sizes, return_counts=True)
        return dict(zip(sizes.tolist(), counts.tolist(), strict=True))

    @property
    def everyone(self) -> Flags:
        return np.ones(len(self.table), dtype=bool)

    @property
    def is_uneven(self) -> bool:
        """Whether they have weights, or any cluster's size is not the population's mean size."""
        return bool(self.selections) or any(
            abs(size - self.mean_size) > 1e-9 for size in self.cluster_sizes
        )

    def places_in(self, whole: "Units") -> Ints:
        """Where these units are among those of `whole`, which has all their rows."""
        is_kept = np.zeros(len(whole.table), dtype=bool)
        is_kept[self.rows] = True
        return np.flatnonzero(whole.totals(is_kept))

    def name_of(self, unit: int) -> str:
        """For a message."""
        if self.clusters is not None:
            return f"cluster {label_text(self.membership.labels[unit])}"
        return self.table.places(int(self.rows[unit]))

    def rows_of(self, units: Ints) -> Ints:
        """The table's rows that belong to `units`, in the order of ids."""
        return self.rows[self.places_of(units)]

    def places_of(self, units: Ints) -> Ints:
        """Where the rows of `units` are among `rows`."""
        if self.clusters is None:
            return units
        return np.flatnonzero(np.isin(self.membership.codes, units))

    def subset(self, units: Ints) -> "Units":
        """A sample of these units, given in ascending order."""
        places = self.places_of(units)
        selections = tuple(selection.take(places) for selection in self.selections)
        scale = None if selections else self.mean_size
        return attrs.evolve(self, rows=self.rows[places], scale=scale, selections=selections)

    def kept(self, places: Ints, selection: Selection, *, shares: bool = False) -> "Units":
        """The rows at `places`, as units, after one more stage's `selection` of them.

        If it `shares` the encoding and the labels of these, it need not read its columns again.
        """
        selections = (*(earlier.take(places) for earlier in self.selections), selection)
        kept = attrs.evolve(self, rows=self.rows[places], clusters=None, selections=selections)
        if shares:
            whole, own = self._origin[0] if self._origin else (self, None)
            kept._origin.append((whole, places if own is None else own[places]))
        return kept

    def in_clusters(self, clusters: Clusters) -> "Units":
        """The same rows, as these clusters or as units of their own."""
        if clusters == self.clusters:
            return self
        units = attrs.evolve(self, clusters=clusters, scale=None)
        units._origin[:] = self._origin or [(self, np.arange(len(self.rows)))]
        return units

    def unweighted_rows(self) -> "Units":
        """The same rows, each a unit with its own values."""
        rows = attrs.evolve(self, clusters=None, scale=None, selections=())
        rows._origin[:] = self._origin or [(self, np.arange(len(self.rows)))]
        return rows

    def first_of(self, values: Array) -> Array:
        """From a value for each of `rows` (on the last axis) to that of each unit's first row."""
        return values if self.clusters is None else values[..., self._first_rows]

    @cached_property
    def _first_rows(self) -> Ints:
        return np.unique(self.membership.codes, return_index=True)[1]

    def spread(self, values: Array) -> Array:
        """From a value for each unit (on the last axis) to one for each of `rows`."""
        return values if self.clusters is None else values[..., self.membership.codes]

    def totals(self, values: Array, members: Flags | None = None) -> Floats:
        """From a value for each row of the table to one for each unit, over any `members`."""
        values = values[self.rows].astype(float, copy=False)
        if members is not None:
            values = np.where(members[self.rows], values, 0)
        if self.weights is not None:
            values = values * self.weights
        if self.clusters is None:
            return values
        return np.bincount(self.membership.codes, values) / self.mean_size

    def sizes(self, members: Flags | None) -> Floats | None:
        return None if members is None else self.totals(members)

    def shared(self, values: Array, what: str, cure: str) -> Array:
        """From a value for each of `rows` to the one that each unit's rows must share."""
        if self.clusters is None:
            return values
        codes = self.membership.codes
        common = np.empty(len(self), values.dtype)
        common[codes] = values
        mixed = np.unique(codes[common[codes] != values])
        if len(mixed):
            raise DataError(
                f"Cluster {label_text(self.membership.labels[mixed[0]])} of {shown(self.clusters)} "
                f"has mixed {what} ({len(mixed):,} of {len(self):,} clusters do). {cure}"
            )
        return common

    def groups(self, columns: Sequence[str]) -> Groups:
        if not columns:
            return Groups(np.broadcast_to(np.int64(0), len(self)), ((),))
        by_row = self.row_groups(columns)
        what = f"values of {', '.join(map(shown, columns))}"
        both = ", ".join(map(name_text, dict.fromkeys([*columns, *columns_of(self.clusters)])))
        cure = (
            "Strata and blocks hold whole clusters, so give each cluster one value. Or, if the "
            f"clusters' labels start again in each group, write clusters=[{both}]."
        )
        return Groups(self.shared(by_row.codes, what, cure), by_row.labels)

    def column(self, term: Term) -> Column:
        if isinstance(term, Covariates):
            raise DesignError(
                f"{term} is a placeholder, which only derive can work with. "
                "Put column names or an array in its place."
            )
        if isinstance(term, Given):
            return attrs.evolve(self.table[term.digest], name=term.name)
        if self.id is not None and term.name.casefold() == self.id.casefold():
            raise DesignError(
                f"{shown(term.name)} is the identifier (id=), so it cannot be a covariate. "
                "Take it out of the design."
            )
        return self.table[term.name]

    def encoded(self, term: Term) -> Encoded:
        if self._origin:
            return self._origin[0][0].encoded(term)
        if term not in self._encoded:
            if isinstance(term, ClusterSize):
                encoded = Encoded([term.name], [np.ones(len(self.table))])
            else:
                column = self.column(term)
                assert not isinstance(term, Covariates)
                encoded = encode(term, column, self.rows, self.means)
            self._encoded[term] = encoded
        return self._encoded[term]

    def matrix(self, terms: Terms, *, for_distance: bool = False, on_means: bool = False) -> Matrix:
        names: list[str] = []
        columns: list[Array] = []
        families, owners = [], tuple[int, ...]()
        for at, encoded in enumerate(map(self.encoded, terms)):
            start, owners = len(names), owners + (at,) * len(encoded.names)
            for name in encoded.names:
                while name in names:  # Columns of different arrays may both be called x1.
                    name += "'"
                names.append(name)
            columns += encoded.columns
            if len(names) > MAX_COLUMNS:
                raise DataError(
                    f"These covariates encode to more than {MAX_COLUMNS:,} columns, which is the "
                    "limit. Merge categories, or keep the covariates that predict best."
                )
            if for_distance and encoded.left_out is not None and self.clusters is not None:
                families.append((self.totals(encoded.left_out), slice(start, len(names))))
        if not (self.are_totals or on_means):
            return Matrix(tuple(names), tuple(columns), self.rows, owners)
        totals = tuple(map(self.totals, columns))
        if on_means:
            return Matrix(
                tuple(names), totals, np.arange(len(self)), owners, sizes=self.totals(self.everyone)
            )
        return Matrix(tuple(names), totals, np.arange(len(self)), owners, tuple(families))

    def normalised(self, terms: Terms, members: Flags) -> tuple[Floats, Floats]:
        """By column, each unit's total of its `members`' gaps from their mean; and the mean."""
        columns = [column for term in terms for column in self.encoded(term).columns]
        sizes, first = self.totals(members), self.rows[members[self.rows].argmax()]
        values, means = np.empty((len(columns), len(self))), []
        for row, column in zip(values, columns, strict=True):
            gaps = column - float(column[first])  # So that a constant becomes exactly zero.
            totals = self.totals(gaps, members)
            means.append(column[first] + totals.sum() / sizes.sum())
            row[:] = (totals - totals.sum() / sizes.sum() * sizes) / sizes.mean()
            # Clusters with equal means would leave rounding error, which is no real spread.
            row *= (
                np.abs(row).max() * sizes.mean() > 1e-12 * self.totals(np.abs(gaps), members).max()
            )
        return values, np.array(means, dtype=float)

    def numbers(self, argument: str, value: object, cure: str) -> Floats:
        """A numeric column that must be complete in `rows`, with a value for each row."""
        column = self.table.column(argument, value)
        values = column.numbers()
        own = values
        if len(self.rows) < len(values):
            rows = np.sort(self.rows)
            column, own = column.take(rows), values[rows]
        column.require_complete(np.isnan(own), cure)
        column.require_finite(own)
        if doubt := column.doubt_of_codes(own):
            warn(doubt)
        return values

    def row_groups(self, columns: Sequence[str]) -> Groups:
        """The group of each of `rows`."""
        key = tuple(columns)
        if key not in self._grouped and self._origin:
            whole, places = self._origin[0]
            groups = whole.row_groups(key)
            self._grouped[key] = groups if len(places) == len(whole.rows) else groups.take(places)
        elif key not in self._grouped:
            self._grouped[key] = self._read_groups(key)
        return self._grouped[key]

    def _read_groups(self, columns: Sequence[str]) -> Groups:
        parts: list[Labels] = []
        for name in columns:
            column = self.table[name].take(self.rows)
            parts.append(column.identities())
            column.require_complete(parts[-1].codes < 0, "Every unit needs its group. Fill them.")
        codes = parts[0].codes
        for part in parts[1:]:
            codes = np.unique(codes * len(part.levels) + part.codes, return_inverse=True)[1]
        example = np.empty(codes.max() + 1, np.int64)
        example[codes] = np.arange(len(codes))
        labels = tuple(tuple(part.levels[part.codes[row]] for part in parts) for row in example)
        return Groups(codes, labels)
