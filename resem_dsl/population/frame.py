"""The sampling frame in brief: what the analysis of a study needs to know of its population."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from resem_dsl import arguments
from resem_dsl.arrays import Array, Floats, Ints
from resem_dsl.compiler.program import METHODS, PAPER_LACKS_IT, Program, Stage
from resem_dsl.errors import DataError, DesignError
from resem_dsl.mechanisms.quotas import Quotas
from resem_dsl.population.encoding import GAP, Means, key_of
from resem_dsl.population.units import Groups, Units
from resem_dsl.terms.covariates import ClusterSize, Term, Terms
from resem_dsl.terms.labels import Label, label_text

MERGED = ("small blocks, merged",)


def feasible_quotas(stage: Stage, labels: tuple[Label, ...], sizes: Ints) -> Quotas:
    """A stage's quotas, if every draw under them can be made and analysed."""
    quotas = stage.mechanism._quotas(labels, sizes)
    stage.mechanism._refuse_infeasible(quotas, stage.unit_word, bool(stage.balanced))
    return quotas


def as_analysed(program: Program, units: Units, method: str) -> Program:
    """Uneven clusters count by their sizes, unless the `method` is the paper's."""
    arguments.one_of("method", method, METHODS)
    if method == "paper" and program.is_complex:
        raise DesignError(PAPER_LACKS_IT)
    if program.is_complex:
        return program
    if method == "paper" and not all(stage.is_plain for stage in program.stages):
        raise DesignError(
            "The paper's interval is for one Mahalanobis distance within a threshold. Use the "
            "default method, or for analyze, pass conservative=True."
        )
    if method == "paper" and units.is_uneven and any(stage.on_means for stage in program.stages):
        raise DesignError(
            'The paper\'s estimator averages totals, which a criterion with on="means" does not '
            "balance. Use the default method, or for analyze, pass conservative=True."
        )
    return program.on_ratios() if method == "corrected" and units.is_uneven else program


def groups_for(stage: Stage, groups: Groups) -> Groups:
    """The groups of some units, with any that the stage's mechanism merges made one."""
    merged = stage.mechanism._merged(groups.labels, groups.sizes)
    if merged is None:
        return groups
    kept = (label for label, is_merged in zip(groups.labels, merged, strict=True) if not is_merged)
    return Groups(np.where(merged, 0, np.cumsum(~merged))[groups.codes], (MERGED, *kept))


@attrs.frozen(eq=False)
class Frame:
    """`strata` counts the units in each stratum, and `rank` is J, where it is known.

    A study with no sampling is its own frame.
    """

    program: Program
    individuals: int
    strata: Mapping[Label, int]
    means: Means = attrs.Factory(dict)
    rank: int | None = None
    cluster_sizes: Mapping[int, int] = attrs.Factory(dict)
    doubts: tuple[str, ...] = ()  # What the whole population showed, if it was at hand.
    paper_fault: str = ""  # Why the paper's estimator cannot trust `individuals`.

    @classmethod
    def of(cls, program: Program, units: Units, terms: Terms = ()) -> "Frame":
        """Measured on the whole population, with the means of `terms`."""
        strata = units.groups(program.strata)
        means: dict[str, Any] = {}
        for term in terms:
            means |= _means_of(term, units)
        sizes = dict(zip(strata.labels, strata.sizes.tolist(), strict=True))
        return cls(program, len(units.rows), sizes, means, None, units.cluster_sizes)

    @property
    def size(self) -> int:
        return sum(self.strata.values())

    @cached_property
    def quotas(self) -> Quotas:
        """Those of the first stage, which splits the frame."""
        sizes = np.array(list(self.strata.values()), dtype=np.int64)
        return feasible_quotas(self.program.stages[0], tuple(self.strata), sizes)

    def sample_of(self, units: Units) -> Units:
        """`units`, on the scale of this population and encoded as it is."""
        scale = None if units.selections else self.individuals / self.size
        return attrs.evolve(units, scale=scale, means=self.means)

    def codes(self, units: Units) -> Ints:
        """Each sampled unit's index among the population's strata."""
        strata = units.groups(self.program.strata)
        code_of = {label: code for code, label in enumerate(self.strata)}
        for label in [label for label in strata.labels if label not in code_of][:1]:
            raise DataError(
                f"The population size of stratum {label_text(label)} is not given. Give each one."
            )
        return np.array([code_of[label] for label in strata.labels])[strata.codes]

    def weigh(self, codes: Ints) -> tuple[Ints, Floats, Floats]:
        """For samples whose strata are the rows of `codes`, three arrays of that shape.

        They are each unit's stratum in the analysis, its weight (summing to 1), and its stratum's
        sampling fraction.
        """
        n = codes.shape[-1]
        if self.program.is_complex or not self.program.samplings:  # Its weights are in its totals.
            return codes, np.full(codes.shape, 1 / n), np.ones(codes.shape)
        merged = self.quotas.merged()
        codes, sizes = merged[codes], np.bincount(merged, self.quotas.sizes)
        if not self.program.is_weighted:
            return codes, np.full(codes.shape, 1 / n), np.full(codes.shape, n / self.size)
        counts = np.array([np.bincount(row, minlength=len(sizes))[row] for row in codes])
        return codes, sizes[codes] / (self.size * counts), counts / sizes[codes]


def _means_of(term: Term, units: Units) -> dict[str, Any]:
    if isinstance(term, ClusterSize):
        return {}
    encoded, key = units.encoded(term), key_of(term)

    def mean(column: Array) -> float:
        return float(np.average(column[units.rows], weights=units.weights))

    if encoded.left_out is None:
        return dict(zip((key, f"{key}[{GAP}]"), map(mean, encoded.columns), strict=False))
    shares = map(mean, [encoded.left_out, *encoded.columns])
    return {key: dict(zip(encoded.levels, shares, strict=True))}


def mean_vector(terms: Terms, units: Units, means: Means) -> Floats:
    """The population's `means` of the encoded columns of `terms`."""
    vector: list[float] = []
    for term in terms:
        encoded, key = units.encoded(term), key_of(term)
        if isinstance(term, ClusterSize):
            vector.append(1.0)
        elif encoded.left_out is None:
            vector += [means.get(k, 0.0) for k in (key, f"{key}[{GAP}]")][: len(encoded.names)]
        else:
            shares = means[key]
            vector += [shares.get(level, 0.0) for level in encoded.levels[1:]]
    return np.array(vector, dtype=float)
