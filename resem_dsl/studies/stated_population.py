"""Facts about a population that the user states with N=, M= and means=."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from resem_dsl import arguments
from resem_dsl.compiler.program import Program
from resem_dsl.data.cell_text import label_of, label_order
from resem_dsl.data.column import Column
from resem_dsl.data.table import Table
from resem_dsl.errors import DataError, listed, shown, suggestion, warn
from resem_dsl.mechanisms.simple_random import SRS
from resem_dsl.population.encoding import GAP, key_of
from resem_dsl.population.frame import Frame
from resem_dsl.population.selection import positive_amounts
from resem_dsl.population.units import Units
from resem_dsl.terms.covariates import ClusterSize, Term, Terms
from resem_dsl.terms.labels import Label, by_own_labels, label_text

_NEEDS_N = "The paper's estimator needs the population's number of individuals. Give it with N=."


def stated_sizes(program: Program, sample: Units, N: Any, M: Any) -> Frame:
    if N is None and (M is None or program.clusters is None):
        raise DataError(
            "The data holds only the sampled units, so give the population's size with N=. "
            "Or pass the whole population, with empty outcomes for the units not sampled."
        )
    if isinstance(N, list | tuple) and len(N) != 1:
        raise DataError(
            f"N= has {len(N)} entries, but the design has one Survey. For a sample that was drawn "
            "in stages, write a Survey(...) for each."
        )
    if program.clusters is not None and M is None and isinstance(N, list | tuple | str):
        N, M = None, N  # A stage's entry counts its own units.
    N, M = (_read(name, x, sample, program.strata) for name, x in (("N", N), ("M", M)))
    if program.clusters is None:
        strata = _by_stratum(program, sample, "N", N)
        return Frame(program, sum(strata.values()), strata)
    if M is None:
        raise DataError("Give the number of clusters in the population with M=.")
    strata = _by_stratum(program, sample, "M", M)
    if N is None:  # The individuals' mean does not depend on their number.
        individuals = round(sum(strata.values()) * len(sample.rows) / len(sample))
        return Frame(program, individuals, strata, paper_fault=_NEEDS_N)
    return Frame(program, stated_total(N), strata)


def _read(option: str, entry: Any, sample: Units, strata: tuple[str, ...]) -> Any:
    """The counts, if they are in a column, or follow from a column of chances."""
    entry = entry[0] if isinstance(entry, list | tuple) and len(entry) == 1 else entry
    if not isinstance(entry, str):
        return entry
    counts, groups = column_by_stratum(option, entry, sample, strata), sample.groups(strata)
    if max(counts.values()) > 1:
        return counts
    return {
        x: round(n / counts[x]) for x, n in zip(groups.labels, groups.sizes.tolist(), strict=True)
    }


def with_count_columns(units: Units, N: Any, M: Any) -> tuple[Units, Any, Any]:
    """With each entry that has a value for every row made a column, and replaced by its name."""
    table, columns = units.table, list[Column]()

    def named(entry: Any) -> Any:
        index = getattr(entry, "index", None) if hasattr(entry, "items") else table.index
        is_array = hasattr(entry, "__array__") or isinstance(entry, list)
        if not is_array or np.shape(entry) != (len(table),) or len(table) < 4:
            return entry
        if hasattr(entry, "items") and (table.index is None or set(index) != set(table.index)):  # type: ignore[arg-type]
            return entry
        columns.append(table.column(f"N[{len(columns)}]", entry))
        return columns[-1].name

    is_by_stage = isinstance(N, list | tuple) and len(N) != len(table)
    N, M = list(map(named, N)) if is_by_stage else named(N), named(M)
    if columns:
        units = attrs.evolve(units, table=table.beside(Table.of(columns, len(table))))
    return units, N, M


def stated_total(N: Any) -> int:
    sizes = [size for _, size in N.items()] if hasattr(N, "items") else [N]
    return sum(arguments.whole("N", size) for size in sizes)


def by_label(sizes: Any) -> dict[Label, Any]:
    return {
        tuple(map(label_of, key if isinstance(key, tuple) else (key,))): size
        for key, size in sizes.items()
    }


def column_by_stratum(
    option: str, name: str, sample: Units, strata: tuple[str, ...]
) -> dict[Label, Any]:
    """The value that a column has on every row of each stratum."""
    values, groups = (
        positive_amounts(sample, name, "count"),
        sample.in_clusters(None).groups(strata),
    )
    first = values[np.unique(groups.codes, return_index=True)[1]]
    for row in np.flatnonzero(first[groups.codes] != values)[:1]:
        code = groups.codes[row]
        where = f"stratum {label_text(groups.labels[code])}" if strata else "a stage with no strata"
        raise DataError(
            f"{option}= reads the population's count from column {shown(name)}, which has both "
            f"{first[code]:g} and {values[row]:g} in {where}. Give it one value there, or name the "
            "strata that it counts."
        )
    counts = [int(count) if count.is_integer() else count for count in first.tolist()]
    return dict(zip(groups.labels, counts, strict=True))


def _by_stratum(program: Program, sample: Units, name: str, sizes: Any) -> dict[Label, int]:
    columns = program.strata
    if not columns:
        is_read = isinstance(sizes, dict) and () in sizes
        return {(): arguments.whole(name, sizes[()] if is_read else sizes)}
    if not hasattr(sizes, "items"):
        raise DataError(
            f"The sample is stratified by {listed(columns)}, so {name}= must give each stratum's "
            f'size, as in {name}={{"north": 5200, "south": 3100}}, or name a column of them.'
        )
    sizes = by_own_labels(by_label(sizes), sample.groups(columns).labels)
    strata = {label: arguments.whole(name, size) for label, size in sizes.items()}
    return dict(sorted(strata.items(), key=lambda item: [*map(label_order, item[0])]))


def subsampling_doubt(program: Program, sample: Units) -> str | None:
    """If the sampled clusters are all smaller than N / M, and many alike, they are not whole."""
    sizes = sample.membership.sizes if program.clusters else np.ones(1)
    most = int(sizes.max())
    if most >= sample.mean_size * 0.95 or (sizes == most).sum() < max(len(sizes) / 5, 2):
        return None
    inner = SRS(each=most, strata=program.clusters)
    return (
        f"N= and M= give clusters of {sample.mean_size:,.4g} individuals on average, but none in "
        f"the data has more than {most:,} rows, and this design takes whole clusters. If rows were "
        f"sampled within them, write Survey({program.stages[0].mechanism}) >> Survey({inner}), and "
        "give N=[the number of clusters, a column of their sizes]."
    )


def stated_means(terms: Terms, sample: Units, means: Any, *, is_required: bool) -> dict[str, Any]:
    """The means that the user gave for `terms`, by name or in the order of the encoded columns."""
    terms = tuple(term for term in terms if not isinstance(term, ClusterSize))
    names = sample.matrix(terms).names
    if means is not None and not hasattr(means, "items"):
        values = np.atleast_1d(means).tolist()
        if len(values) != len(names):
            raise DataError(
                f"means= has {len(values)} values, but it needs one for each of {listed(names)}."
            )
        means = dict(zip(names, values, strict=True))
    given = {str(name): value for name, value in (means if means is not None else {}).items()}
    given = {f"numeric({name})": value for name, value in given.items()} | given
    found: dict[str, Any] = {}
    remaining = iter(names)
    for term in terms:
        own = [next(remaining) for _ in sample.encoded(term).names]
        # Where arrays' names clash, the later ones carry a prime.
        name = own[0] if own and sample.encoded(term).left_out is None else term.name
        stated = _of_term(term, name, sample, given)
        if not stated and is_required:
            example = '{"a": 0.3, "b": 0.7}' if sample.encoded(term).levels else "..."
            raise DataError(
                f"The adjustment needs the population mean of {shown(name)}. Give it with "
                f"means={{{shown(name)}: {example}}} (--means), or pass the whole population."
                + suggestion(name, given).replace("Did you mean", "Is it")
            )
        found |= stated
    return found


def _of_term(term: Term, name: str, sample: Units, given: Mapping[str, Any]) -> dict[str, Any]:
    encoded, key = sample.encoded(term), key_of(term)
    inner = {k[len(name) + 1 : -1]: v for k, v in given.items() if k.startswith(f"{name}[")}
    if encoded.left_out is None:
        if name not in given:
            return {}
        if len(encoded.names) > 1 and GAP not in inner:
            raise DataError(f"means= also needs the share of gaps, as '{name}[{GAP}]'.")
        gaps = arguments.finite(f"The share of gaps in {shown(name)}", inner.get(GAP, 0), 0, 1)
        mean = arguments.finite(f"The mean of {shown(name)}", given[name])
        return {key: mean, f"{key}[{GAP}]": gaps}
    if name in given and not hasattr(given[name], "items"):
        raise DataError(f"{shown(name)} holds categories, so means= needs a mapping of shares.")
    shares = {
        label_of(level): arguments.finite(f"The share of {shown(level)}", share, 0, 1)
        for level, share in given.get(name, inner).items()
    }
    coded = by_own_labels(
        {(x,): share for x, share in shares.items()}, [(x,) for x in encoded.levels]
    )
    shares = {level: share for (level,), share in coded.items()}
    if not shares:
        return {}
    unstated = [level for level in encoded.levels if level not in shares]
    if len(unstated) == 1:
        level, strangers = unstated.pop(), [x for x in shares if x not in encoded.levels]
        shares[level] = max(0.0, 1 - sum(shares.values()))
        if shares[level] < 1e-9:
            problem = (
                f"means= leaves no share of {shown(name)} for {shown(level)}, which the sample has."
                f"{f' It names {listed(strangers)}, which the sample lacks.' * bool(strangers)} "
                "Give each category's share, spelt as in the data."
            )
            if sample.selections:
                raise DataError(problem)
            warn(problem)
    if unstated or abs(sum(shares.values()) - 1) > 0.011:
        lacks = f" It lacks {listed(unstated)}." if unstated else ""
        raise DataError(f"means= needs shares of {shown(name)} that sum to 1.{lacks}")
    return {key: shares}
