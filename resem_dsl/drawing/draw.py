"""A draw: who was sampled, and who is in which arm."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from resem_dsl.arrays import Array, Flags, Floats, Ints
from resem_dsl.compiler.program import Stage
from resem_dsl.data.identifiers import id_texts
from resem_dsl.display.result import Result, number
from resem_dsl.drawing.arm_list import arm_columns, weight_columns, with_ids
from resem_dsl.drawing.balance_table import balance_frame, balance_rows
from resem_dsl.drawing.named_balance import named_rows, named_terms
from resem_dsl.drawing.sampler import Choices, Sampler
from resem_dsl.drawing.stage_sampler import Choice, StageSampler
from resem_dsl.language.design import Design
from resem_dsl.population.units import Units

if TYPE_CHECKING:
    import pandas as pd


def _figure(letter: str, name: str, doc: str) -> Any:
    def get(draw: "Draw") -> Any:
        choices = (x for stage, x in draw._stages if stage.role.letter == letter and stage.balanced)
        return getattr(next(choices, None), name, None)

    return property(get, doc=f"{doc} None if the stage has no criterion or has not been drawn.")


@attrs.frozen(eq=False, repr=False)
class Draw(Result):
    """One sample and its assignment. `plan.draw(seed=seed, index=index)` gives it again."""

    _sampler: Sampler
    _choices: Choices
    seed: int
    index: int = 0
    # When the stages were drawn apart: the sample's own draw, and its units with their later data.
    _first: "Draw | None" = None
    _later: Units | None = None

    _KEYS = (
        "seed",
        "index",
        "n",
        "n1",
        "M_S",
        "a_S",
        "J",
        "M_T",
        "a_T",
        "K",
        "tries_S",
        "tries_T",
        "search",
    )

    M_S = _figure("S", "distance", "The sample's distance.")
    a_S = _figure("S", "threshold", "The sampling threshold, as a number.")
    J = _figure("S", "rank", "The rank of the sampling covariates.")
    tries_S = _figure("S", "tries", "How many samples were tried.")
    M_T = _figure("T", "distance", "The assignment's distance.")
    a_T = _figure("T", "threshold", "The assignment threshold, as a number.")
    K = _figure("T", "rank", "The rank of the assignment covariates in the sample.")
    tries_T = _figure("T", "tries", "How many assignments were tried.")

    @property
    def design(self) -> Design:
        return self._sampler.program.design

    @property
    def search(self) -> dict[str, str]:
        """By stage, what made it: "rejection" or "walk"."""
        return {stage.role.name: stage.search for stage, _ in self._stages}

    @property
    def tiers(self) -> dict[str, list[tuple[float, float]]]:
        """For each stage that has a criterion, each tier's distance and the most that it may be.

        For best_of, that is what large samples pass only once in ten thousand times.
        """
        found = {}
        for sampler, choice, _ in self._bound_stages():
            if sampler.stage.balanced:
                parts = choice.by_unit(len(sampler.groups.codes))
                by_tier = sampler.observed(parts)[0].by_tier(sampler.positions(parts))
                found[sampler.stage.role.name] = [(float(x[0]), limit) for x, limit in by_tier]
        return found

    @property
    def n(self) -> int:
        """The number of units, or clusters, in the study."""
        return len(self._arms)

    @property
    def n1(self) -> int:
        """The number of them that are treated: with named arms, in any but the first."""
        return int(np.count_nonzero(self._arms))

    @cached_property
    def sampled(self) -> Flags:
        """For each row of the data, in its given order, whether it is in the study."""
        return self._by_row(self._enrolled)

    @cached_property
    def treated(self) -> Flags:
        """For each row of the data, whether it is in any arm but the first, the controls'."""
        return self._by_row(self._enrolled[self._enrolled_arms > 0])

    @cached_property
    def arm(self) -> Array:
        """For each row of the data, the label of its arm, or None if it has none."""
        labels = np.array([*self._sampler.program.arms, None], dtype=object)[self._arm_by_row]
        labels.flags.writeable = False
        return labels

    @property
    def chance(self) -> Floats:
        """For each row of the data, its chance of being sampled, or NaN if it was not.

        Each stage's part in that is given the stages before it, and leaves out any criterion.
        """
        return self._weight_columns.get("chance", np.full(len(self.sampled), np.nan))

    @property
    def weight(self) -> Floats:
        """For each row of the data, its sampling weight, or NaN if it was not sampled."""
        return self._weight_columns["weight"]

    def to_dict(self) -> dict[str, Any]:
        is_named = self._is_assigned and self._sampler.program.named_arms
        return super().to_dict() | ({"counts": self._counts} if is_named else {})

    def to_frame(self, *, weights: bool | None = None) -> "pd.DataFrame":
        """A row for each row of the data: its id, `sampled`, and its arm (empty if unsampled).

        The arm is `treated` if there are two, `arm` if they have names, and any factors' levels.
        With `weights`, which a complex sample has by default, `chance` and `weight` follow.
        """
        import pandas as pd

        units, columns = self._sampler.units, self._columns(weights)
        if "treated" in columns:
            columns["treated"] = pd.arrays.BooleanArray(self.treated.copy(), ~self.sampled)
        if units.id is not None:
            ids = units.table[units.id].values
            ids = ids if ids.dtype.kind in "iu" else id_texts(units.table, units.id)
            columns = with_ids(units.id, ids, columns)
        return pd.DataFrame(columns)

    def balance(self, columns: Any = None) -> "pd.DataFrame":
        """Each stage's covariate means, and their difference in standard deviations.

        The covariates are each stage's criterion's, or any `columns` of the data, by name.
        """
        if columns is None:
            return balance_frame(self._balance_rows())
        sampler, terms = self._sampler, named_terms(columns)
        arms, rows = self._arms if self._is_assigned else None, []
        if self._later is not None:  # Its rows are its own, so the stages are taken apart.
            assert self._first is not None
            if known := [term for term in terms if term.name in sampler.units.table]:
                table = self._first.balance(known)
                rows = table[table["stage"] == sampler.first.stage.role.name].to_dict("records")
        is_given = sampler.program.stages[0].mechanism._is_given
        population = None if self._later or is_given else sampler.units
        return balance_frame(rows + named_rows(sampler.frame, self._study, arms, population, terms))

    def _columns(self, weights: bool | None) -> dict[str, Any]:
        """Those of its list, but for the id."""
        program = self._sampler.program
        columns: dict[str, Any] = {"sampled": self.sampled}
        if self._is_assigned:
            columns |= arm_columns(program, self._arm_by_row)
        has_weights = program.is_complex if weights is None else weights
        return columns | (self._weight_columns if has_weights else {})

    @cached_property
    def _weight_columns(self) -> dict[str, Floats]:
        units, columns = self._sampler.units, {}
        for name, values in weight_columns(self._sampler.frame, self._study).items():
            columns[name] = np.full(len(units.table), np.nan)
            columns[name][units.rows_of(self._enrolled)] = values
            columns[name].flags.writeable = False
        return columns

    def _balance_rows(self, on_totals: bool = False) -> list[dict[str, Any]]:
        return [
            row
            for stage, choice, units in self._bound_stages()
            for row in balance_rows(stage, choice, None if on_totals else units)
        ]

    def _bound_stages(self) -> Iterator[tuple[StageSampler, Choice, Units]]:
        """Each stage that has been drawn, on the units that it split."""
        sampler = self._sampler
        for depth, (stage, choice) in enumerate(self._stages):
            if choice.among is not None:
                yield StageSampler.on(stage, choice.among), choice, choice.among
            elif depth:
                yield StageSampler.of_study(sampler.frame, self._study), choice, self._study
            else:
                yield sampler.first, choice, sampler.units

    def __eq__(self, other: object) -> bool:
        """Draws are equal when they sample the same rows and give them the same arms."""
        return self._identity == other._identity if isinstance(other, Draw) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple[bytes, bytes]:
        return self.sampled.tobytes(), np.maximum(self._arm_by_row, 0).tobytes()

    @property
    def _arm_by_row(self) -> Array:
        """As an index, with -1 for none."""
        units = self._sampler.units
        by_unit, by_row = (np.full(size, -1, np.int8) for size in (len(units), len(units.table)))
        if self._is_assigned:
            by_unit[self._enrolled] = self._enrolled_arms
            by_row[units.rows] = units.spread(by_unit)
        return by_row

    @property
    def _counts(self) -> dict[str, int]:
        arms = self._sampler.program.arms
        return dict(zip(arms, np.bincount(self._arms, minlength=len(arms)).tolist(), strict=True))

    @property
    def _stages(self) -> list[tuple[Stage, Choice]]:
        """The stages that have been drawn."""
        return list(zip(self._sampler.program.stages, self._choices, strict=False))

    @property
    def _is_assigned(self) -> bool:
        return len(self._stages[-1][0].split.kept) > 1

    @property
    def _enrolled(self) -> Ints:
        kept = self._sampler.kept(self._choices)
        return np.arange(len(self._sampler.units)) if kept is None else kept

    @property
    def _arms(self) -> Array:
        """The arm of each of the study's units, as an index."""
        return self._sampler.arms(self._choices)

    @property
    def _enrolled_arms(self) -> Array:
        """In a complex sample, `_enrolled` are rows even where clusters are assigned."""
        return self._study.spread(self._arms) if self._sampler.program.is_complex else self._arms

    @property
    def _study(self) -> Units:
        """The units in the study, with every column that is known for them."""
        return self._later or self._sampler.study(self._choices)

    def _by_row(self, units: Ints) -> Flags:
        flags = np.zeros(len(self._sampler.units.table), dtype=bool)
        flags[self._sampler.units.rows_of(units)] = True
        flags.flags.writeable = False
        return flags

    def _title(self) -> str:
        return f"Draw with seed {self.seed}" + (f", number {self.index}" if self.index else "")

    def _rows(self) -> list[tuple[str, str]]:
        program, rows, among = self._sampler.program, [], len(self._sampler.units)
        for stage, choice in self._stages:
            among = among if choice.among is None else len(choice.among)
            sizes = [(stage.role.verb, self.n1, self.treated.sum())]
            if stage.split.drops:
                people = self.sampled.sum() if choice.kept is None else len(choice.kept.rows)
                sizes = [(stage.role.verb, choice.count, people)]
            elif program.named_arms:
                sizes = [(arm, n, (self.arm == arm).sum()) for arm, n in self._counts.items()]
            for name, count, people in sizes:
                is_grouped = stage.mechanism.clusters and (people > count or choice.among is None)
                people = f" ({people:,} individuals)" if is_grouped else ""
                rows.append((name, f"{count:,} of {among:,} {stage.unit_word}{people}"))
            if stage.balanced:
                how = "after a walk of {:,} steps" if stage.walks else "at try {:,}"
                test = f" <= {number(choice.threshold)}, {how.format(choice.tries)}"
                test = test if np.isfinite(choice.threshold) else ""
                test = (
                    f", the best of {stage.criterion._best_of:,}"
                    if stage.criterion._is_ranked
                    else test
                )
                rows.append((f"M_{stage.role.letter}", number(choice.distance) + test))
            among = self.n
        return rows
