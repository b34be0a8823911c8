"""What the mechanisms that draw a sample share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from resem_dsl.errors import DesignError, shown
from resem_dsl.mechanisms.mechanism import Mechanism, group_columns, size_in_words
from resem_dsl.mechanisms.quotas import Quotas
from resem_dsl.mechanisms.sizes import Allocation, Each, Size, Split, count_of, size_of, written
from resem_dsl.terms.labels import label_text
from resem_dsl.terms.roles import SAMPLING


class Sampling(Mechanism):
    """It keeps `n` of the units, within its `strata`."""

    __slots__ = ()
    _role = SAMPLING
    n: Size
    strata: tuple[str, ...]

    @property
    def _split(self) -> Split:
        return Split(("unsampled", "sampled"), (None, self.n), drops=True)

    @property
    def _groups(self) -> tuple[str, ...]:
        return self.strata

    def _with_values(self, values: Mapping[str, Any]) -> "Sampling":
        if not self._split.symbols:
            return self
        size = {"each" if isinstance(self.n, Each) else "n": written(self.n, values)}
        return type(self)(**self._options | {"n": None} | size)

    def _refuse_infeasible(self, quotas: Quotas, unit_word: str, is_balanced: bool) -> None:
        asked, present = self._split.drawn or 1, int(quotas.sizes.sum())
        if asked > present and not self._split.is_by_group:
            raise DesignError(
                f"The design samples {asked:,} of {present:,} {unit_word}. There are not that "
                "many: choose a smaller number."
            )
        if len(wrong := np.flatnonzero(quotas.floor[:, 0] < 0)):
            at = wrong[0]
            raise DesignError(
                f"The design samples {quotas.ceiling[at, 1]:,} {unit_word} from stratum "
                f"{label_text(quotas.labels[at])}, which has {quotas.sizes[at]:,}. Choose a "
                "smaller number."
            )
        if len(wrong := np.flatnonzero(quotas.floor[:, 1] < (is_balanced and self._is_even))):
            at = wrong[0]
            raise DesignError(
                f"Stratum {label_text(quotas.labels[at])} would get only "
                f"{quotas.expected[at, 1]:.2f} sampled {unit_word} on average, and balance cannot "
                "be measured with a stratum left empty. Merge the small strata, sample more, or "
                "give the counts as a mapping."
            )

    def _in_words(self, units: str) -> str:
        count = size_in_words(self.n) + (" of" if isinstance(self.n, Allocation) else "")
        return f"Sample {count} {units} at random{self._groups_in_words(self.n)}."


def sample_size_of(name: str, n: Any, each: Any, strata: tuple[str, ...]) -> Size:
    if (n is None) == (each is None):
        raise DesignError(
            f"{name} takes either the number to sample, {name}(400), or the number from each "
            f'stratum, {name}(each=20, strata="village").'
        )
    if each is None:
        return size_of(n, "The sample size", "strata", strata)
    if not strata:
        raise DesignError(
            "each= is the number to sample from every stratum, so it needs strata=: "
            f'{name}(each=20, strata="village").'
        )
    return Each(count_of(each, "each="))


def amount_column(option: str, value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise DesignError(f"{option} takes the name of one column, not {shown(value)}.")
    return group_columns(option, value)[0]
