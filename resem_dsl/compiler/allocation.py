"""How many units each stratum or block gets, and how much each then weighs."""

from fractions import Fraction
from functools import cached_property, lru_cache

import attrs
import numpy as np

from resem_dsl.arrays import Floats, Ints
from resem_dsl.compiler.checks import total
from resem_dsl.compiler.program import Stage
from resem_dsl.compiler.units import Label, label_text
from resem_dsl.errors import DataError, DesignError, EmptyArm, suggestion, warn
from resem_dsl.language.mechanisms import Allocation, Share


@attrs.frozen(eq=False)
class Quotas:
    """Group j is due `numerators[j] / denominator` of its `sizes[j]` units."""

    stage: Stage
    labels: tuple[Label, ...]
    sizes: Ints
    numerators: Ints
    denominator: int

    @property
    def expected(self) -> Floats:
        return self.numerators / self.denominator

    @cached_property
    def floor(self) -> Ints:
        return self.numerators // self.denominator

    @property
    def ceiling(self) -> Ints:
        return -(-self.numerators // self.denominator)

    @cached_property
    def needs_lot(self) -> bool:
        return bool((self.numerators % self.denominator).any())

    def by_lot(self, start: int) -> Ints:
        """The counts when the lot falls on `start`, which is uniform below the denominator.

        The quotas are laid end to end, and a group gets one unit for each of the evenly spaced
        points in its stretch. That is its floor or its ceiling, and its quota on average. Strata
        that are analysed as one lie together, so that between them they get at least one.
        """
        order = np.argsort(self.merged(), kind="stable")
        counts = np.empty_like(self.numerators)
        points = (np.cumsum(self.numerators[order]) + start) // self.denominator
        counts[order] = np.diff(points, prepend=0)
        return counts

    def merged(self) -> Ints:
        """Each group's group in the analysis. Strata that the lot may leave empty become one."""
        merged = np.arange(len(self.sizes))
        is_small = self.numerators < self.denominator
        if is_small.any():
            if self.numerators[is_small].sum() < self.denominator:
                is_small[np.where(is_small, np.inf, self.numerators).argmin()] = True
            merged = np.where(is_small, 0, np.cumsum(~is_small))
        return merged

    def check_observed(self, counts: Ints, unit_word: str, *, is_weighted: bool) -> None:
        """Refuse `counts` that contradict a number in the design.

        Groups out of proportion only bring a warning, if the estimator `is_weighted` by them.
        """
        verb = "sampled" if self.stage.role == "sampling" else "treated"
        due, found = int(self.numerators.sum()), int(counts.sum())
        cure = "Check the data against the draw, or correct the design."
        if abs(found * self.denominator - due) >= self.denominator:
            raise DataError(
                f"The data has {found:,} {verb} {unit_word}, but the design has "
                f"{due / self.denominator:,.10g}. {cure}"
            )
        for at in np.flatnonzero((counts < self.floor) | (counts > self.ceiling))[:1]:
            group, allowed = self.stage.letters.group, sorted({self.floor[at], self.ceiling[at]})
            problem = (
                f"In {group} {label_text(self.labels[at])}, the data has {counts[at]:,} {verb} "
                f"{unit_word} of {self.sizes[at]:,}, but the design has "
                f"{' or '.join(map(str, allowed))}."
            )
            is_stated = isinstance(self.stage.size, Allocation)
            if is_stated or not is_weighted or (counts > self.sizes).any():
                raise DataError(f"{problem} {cure}")
            warn(
                f"{problem} The analysis weighs each {group} by the counts in the data. If those "
                "were chosen, give them in the design as a mapping. If not, check the data."
            )


def quotas(stage: Stage, labels: tuple[Label, ...], sizes: Ints) -> Quotas:
    size = stage.size
    if isinstance(size, Allocation):
        return Quotas(stage, labels, sizes, given_counts(stage, labels), 1)
    if isinstance(size, Share):
        rate = _fraction(size.value)
    else:
        rate = Fraction(min(total(size) or 0, 2**31), int(sizes.sum()))
    return Quotas(stage, labels, sizes, sizes * rate.numerator, rate.denominator)


def feasible_quotas(stage: Stage, labels: tuple[Label, ...], sizes: Ints, unit_word: str) -> Quotas:
    """The quotas, if every draw under them can be made and analysed."""
    due = quotas(stage, labels, sizes)
    is_sampling = stage.role == "sampling"
    asked, present = total(stage.size) or 1, int(sizes.sum())
    if asked > present - (not is_sampling):
        problem = "There are not that many" if is_sampling else "That leaves no controls"
        raise DesignError(
            f"The design {'samples' if is_sampling else 'treats'} {asked:,} of {present:,} "
            f"{unit_word}. {problem}: choose a smaller number."
        )
    if not is_sampling:
        for at in np.flatnonzero((due.floor < 1) | (due.ceiling >= sizes))[:1]:
            raise empty_arm(labels[at], sizes[at], due.expected[at], unit_word)
        return due
    for at in np.flatnonzero(due.ceiling > sizes)[:1]:
        raise DesignError(
            f"The design samples {due.ceiling[at]:,} {unit_word} from stratum "
            f"{label_text(labels[at])}, which has {sizes[at]:,}. Choose a smaller number."
        )
    for at in np.flatnonzero(due.floor < bool(stage.balanced))[:1]:
        raise DesignError(
            f"Stratum {label_text(labels[at])} is due only {due.expected[at]:.2f} {unit_word}, and "
            "a distance cannot be measured with a stratum left empty. Merge the small strata, "
            "sample more, or give the counts as a mapping."
        )
    return due


def empty_arm(label: Label, size: int, treated: float, unit_word: str) -> EmptyArm:
    where = f"Block {label_text(label)}" if label else "The experiment"
    cure = "Merge it with another block, or bring" if label else "Bring"
    return EmptyArm(
        f"{where} has {size:,} {unit_word if size != 1 else unit_word[:-1]} and {treated:.3g} "
        "treated, which leaves an arm empty or open to being so. Its effect cannot be estimated "
        f"without a treated unit and a control. {cure} the share treated nearer a half."
    )


def given_counts(stage: Stage, labels: tuple[Label, ...]) -> Ints:
    assert isinstance(stage.size, Allocation)
    counts, group = dict(stage.size.counts), stage.letters.group
    for label in sorted(counts.keys() - set(labels))[:1]:
        hint = suggestion(", ".join(label), [", ".join(other) for other in labels[:1000]])
        raise (EmptyArm if stage.role == "assignment" else DesignError)(
            f"The design gives a count for {group} {label_text(label)}, which has no units."
            f"{hint or ' Take it out, or check the labels.'}"
        )
    for label in [label for label in labels if label not in counts][:1]:
        raise DesignError(
            f"The design gives no count for {group} {label_text(label)}. Give one for each."
        )
    return np.array([counts[label] for label in labels], dtype=np.int64)


@lru_cache(maxsize=64)
def _fraction(share: float) -> Fraction:
    """The share that the user meant: 1/3 for 0.333..., and 1/10 for 0.1."""
    return Fraction(share).limit_denominator(10**9)
