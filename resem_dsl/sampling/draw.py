"""A draw: who was sampled, and who was treated."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import attrs
import numpy as np

from resem_dsl.arrays import Array, Flags, Floats, Ints
from resem_dsl.compiler.units import Units
from resem_dsl.data.identifiers import id_texts
from resem_dsl.display.result import Result, number
from resem_dsl.language.design import Design
from resem_dsl.sampling.balance import balance_frame, balance_rows
from resem_dsl.sampling.pool import Choice
from resem_dsl.sampling.sampler import Pair, Sampler, assignment_pool

if TYPE_CHECKING:
    import pandas as pd


def _figure(stage: str, name: str, doc: str) -> Any:
    def get(draw: "Draw") -> Any:
        choice, lowered = getattr(draw, f"_{stage}"), getattr(draw._sampler.program, stage)
        return getattr(choice, name) if choice is not None and lowered.balanced else None

    return property(get, doc=f"{doc} None if the stage has no criterion or has not been drawn.")


@attrs.frozen(eq=False, repr=False)
class Draw(Result):
    """One sample and its assignment. `plan.draw(seed=seed, index=index)` gives it again."""

    _sampler: Sampler
    _sampling: Choice | None
    _assignment: Choice | None
    seed: int
    index: int = 0
    # When the stages were drawn apart: the sample's own draw, and its units with their later data.
    _first: "Draw | None" = None
    _later: Units | None = None

    _KEYS = ("seed", "index", "n", "n1", "M_S", "a_S", "J", "M_T", "a_T", "K", "tries_S", "tries_T")

    M_S = _figure("sampling", "distance", "The sample's Mahalanobis distance.")
    a_S = _figure("sampling", "threshold", "The sampling threshold, as a number.")
    J = _figure("sampling", "rank", "The rank of the sampling covariates.")
    tries_S = _figure("sampling", "tries", "How many samples were tried.")
    M_T = _figure("assignment", "distance", "The assignment's Mahalanobis distance.")
    a_T = _figure("assignment", "threshold", "The assignment threshold, as a number.")
    K = _figure("assignment", "rank", "The rank of the assignment covariates in the sample.")
    tries_T = _figure("assignment", "tries", "How many assignments were tried.")

    @property
    def design(self) -> Design:
        return self._sampler.program.design

    @property
    def n(self) -> int:
        """The number of units, or clusters, in the study."""
        return len(self._enrolled)

    @property
    def n1(self) -> int:
        """The number of them that are treated."""
        return len(self._treated_units)

    @cached_property
    def sampled(self) -> Flags:
        """For each row of the data, in its given order, whether it is in the study."""
        return self._by_row(self._enrolled)

    @cached_property
    def treated(self) -> Flags:
        """For each row of the data, whether it is treated. Rows not sampled are False."""
        return self._by_row(self._treated_units)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each row of the data: its id, `sampled`, and `treated` (empty if unsampled)."""
        import pandas as pd

        units = self._sampler.units
        columns: dict[str, Any] = {"sampled": self.sampled}
        if self._assignment is not None:
            columns["treated"] = pd.arrays.BooleanArray(self.treated.copy(), ~self.sampled)
        if units.id is not None:
            ids = units.table[units.id].values
            ids = ids if ids.dtype.kind in "iu" else id_texts(units.table, units.id)
            columns = {units.id: ids, **columns}
        return pd.DataFrame(columns)

    def balance(self) -> "pd.DataFrame":
        """Each stage's covariate means, and their difference in standard deviations."""
        sampler, rows = self._sampler, []
        if self._sampling is not None:
            rows += balance_rows(sampler.first_pool, self._enrolled)
        if self._assignment is not None and self._assignment.chosen is not None:
            facts = None if self._sampling is None else sampler.facts
            pool = assignment_pool(sampler.program, self._study, facts)
            rows += balance_rows(pool, self._assignment.chosen)
        return balance_frame(rows)

    def __eq__(self, other: object) -> bool:
        """Draws are equal when they sample and treat the same rows."""
        if not isinstance(other, Draw):
            return NotImplemented
        return np.array_equal(self.sampled, other.sampled) and np.array_equal(
            self.treated, other.treated
        )

    def __hash__(self) -> int:
        return hash((self.sampled.tobytes(), self.treated.tobytes()))

    @property
    def _enrolled(self) -> Ints:
        if self._sampling is None or self._sampling.chosen is None:
            return np.arange(len(self._sampler.units))
        return self._sampling.chosen

    @property
    def _treated_units(self) -> Ints:
        chosen = None if self._assignment is None else self._assignment.chosen
        return self._enrolled[:0] if chosen is None else self._enrolled[chosen]

    @property
    def _study(self) -> Units:
        """The units in the study, with every column that is known for them."""
        return self._later or self._sampler.units.subset(self._enrolled)

    def _by_row(self, units: Ints) -> Flags:
        flags = np.zeros(len(self._sampler.units.table), dtype=bool)
        flags[self._sampler.units.rows_of(units)] = True
        flags.flags.writeable = False
        return flags

    def _title(self) -> str:
        return f"Draw with seed {self.seed}" + (f", number {self.index}" if self.index else "")

    def _rows(self) -> list[tuple[str, str]]:
        program, rows = self._sampler.program, []
        stages = (
            ("sampled", "S", self._sampling, self.n, len(self._sampler.units), self.sampled),
            ("treated", "T", self._assignment, self.n1, self.n, self.treated),
        )
        for verb, letter, choice, count, among, flags in stages:
            if choice is None:
                continue
            people = f" ({flags.sum():,} individuals)" if program.clusters else ""
            rows.append((verb, f"{count:,} of {among:,} {program.unit_word}{people}"))
            if getattr(self, f"M_{letter}") is not None:
                test = f" <= {number(choice.threshold)}, at try {choice.tries:,}"
                is_tested = np.isfinite(choice.threshold)
                rows.append((f"M_{letter}", number(choice.distance) + (test if is_tested else "")))
        return rows


@attrs.frozen(eq=False)
class Packed:
    """Some draws in little space: sampled units as indices, and the treated among them as bits."""

    samples: Array | None
    treated: Array | None
    figures: Floats  # By draw and stage: the distance, threshold, rank and tries.

    @classmethod
    def of(cls, pairs: Sequence[Pair], population: int) -> "Packed":
        first, second = pairs[0]
        samples = treated = None
        if first is not None:
            samples = np.array([pair[0].chosen for pair in pairs if pair[0]], dtype=np.uint32)
        if second is not None:
            size = population if samples is None else samples.shape[1]
            treated = np.packbits(treated_flags(pairs, size), axis=1)
        figures = [
            [(c.distance, c.threshold, c.rank, c.tries) if c else (np.nan,) * 4 for c in pair]
            for pair in pairs
        ]
        return cls(samples, treated, np.array(figures))

    def pair(self, at: int) -> Pair:
        def choice(stage: int, chosen: Array) -> Choice:
            distance, threshold, rank, tries = self.figures[at, stage].tolist()
            return Choice(chosen, distance, threshold, int(rank), int(tries))

        return (
            None if self.samples is None else choice(0, self.samples[at]),
            None
            if self.treated is None
            else choice(1, np.unpackbits(self.treated[at]).nonzero()[0]),
        )


def treated_flags(pairs: Sequence[Pair], size: int) -> Flags:
    flags = np.zeros((len(pairs), size), dtype=bool)
    for row, (_, assignment) in zip(flags, pairs, strict=True):
        if assignment is not None:
            row[assignment.chosen] = True
    return flags


@attrs.frozen(eq=False, repr=False)
class Draws(Sequence[Draw]):
    """Independent draws from one seed. The first is `plan.draw(seed=seed)`."""

    _sampler: Sampler
    _chunks: list[Packed]
    seed: int

    def __len__(self) -> int:
        return (len(self._chunks) - 1) * len(self._chunks[0].figures) + len(
            self._chunks[-1].figures
        )

    @overload
    def __getitem__(self, index: int) -> Draw: ...
    @overload
    def __getitem__(self, index: slice) -> list[Draw]: ...
    def __getitem__(self, index: int | slice) -> Draw | list[Draw]:
        if isinstance(index, slice):
            return [self[at] for at in range(len(self))[index]]
        index = range(len(self))[index]
        chunk, at = divmod(index, len(self._chunks[0].figures))
        return Draw(self._sampler, *self._chunks[chunk].pair(at), self.seed, index)

    def __repr__(self) -> str:
        return f"<{len(self):,} draws with seed {self.seed}>"
