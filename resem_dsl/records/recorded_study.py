"""A study taken up again from its record, without the population's frame."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from resem_dsl.arrays import Ints
from resem_dsl.compiler.program import Program
from resem_dsl.data.identifiers import id_texts, rows_of
from resem_dsl.data.reading import read_table
from resem_dsl.drawing.balance_table import balance_rows
from resem_dsl.drawing.named_balance import named_rows
from resem_dsl.drawing.stage_sampler import Choice, StageSampler
from resem_dsl.errors import DataError, RecordError, listed, shown
from resem_dsl.population.encoding import key_of
from resem_dsl.population.frame import Frame
from resem_dsl.population.later_covariates import joined
from resem_dsl.population.units import Units
from resem_dsl.records import json_format, snapshot
from resem_dsl.studies.attrition import with_outcomes
from resem_dsl.studies.columns import arm_of_each_row, outcome_columns
from resem_dsl.studies.conformity import checked
from resem_dsl.studies.stated_population import stated_means
from resem_dsl.studies.study import Studies, Study
from resem_dsl.terms.covariates import Named


@attrs.frozen(eq=False)
class RecordedStudy:
    program: Program
    content: dict[str, Any]

    @cached_property
    def frame(self) -> Frame:
        known = self.content["population"]
        if known is None:
            return Frame.of(self.program, self._stored)
        strata = {tuple(stratum["label"]): stratum["size"] for stratum in known["strata"]}
        rank, sizes = self.content["sampling"]["rank"], dict(known["cluster_sizes"])
        return Frame(self.program, known["individuals"], strata, known["means"], rank, sizes)

    @cached_property
    def _stored(self) -> Units:
        content, id = self.content, self.content["id"] or snapshot.ROW
        table = snapshot.restored_table(id, content["ids"]["sampled"], content["columns"])
        return Units.of(table, id, self.program.clusters)

    @cached_property
    def arms(self) -> Ints:
        """The arm of each sampled id, as an index."""
        by_arm = json_format.ids_by_arm(self.content) or {}
        arm_of = {id: at for at, arm in enumerate(self.program.arms) for id in by_arm.get(arm, ())}
        return np.array([arm_of.get(id, 0) for id in self.content["ids"]["sampled"]])

    def units(self, data: Any, *, allow_absent: bool = False) -> Units:
        """The recorded units, with the columns of `data`."""
        content, id = self.content, self.content["id"] or snapshot.ROW
        everyone = content["fingerprints"]["population"]["rows"]
        data = None if data is None else read_table(data)
        if content["id"] is None and data is not None and id not in data:
            raise DataError(
                f"This draw was made with no id, so its units are known only by their row numbers. "
                f"Give the data the column {shown(id)} from the draw's list, to join by."
            )
        units = joined(self.program, self._stored, data, everyone, allow_absent=allow_absent)
        return self.frame.sample_of(units)

    def whole(self, data: Any, *, allow_absent: bool = False) -> Study:
        """The study as it was drawn, with the columns of `data`."""
        content = self.content
        if self.program.has_arms and content["assignment"] is None:
            raise RecordError("This is the record of the sample alone. Use the one from assign.")
        distances = {
            at: content[stage.role.name]["distance"]
            for at, stage in enumerate(self.program.samplings)
            if stage.balanced
        }
        units = self.units(data, allow_absent=allow_absent)
        return Study(self.program, units, self.frame, 1.0 * self.arms, distances=distances)

    def own_balance_rows(self) -> list[dict[str, Any]]:
        """Format 1 holds the balance of clusters' totals, so the arms' is worked out again."""
        content, stage = self.content, self.program.stages[-1]
        if content["format_version"] > 1 or not (self.program.clusters and content["assignment"]):
            return content["balance"]
        units = self.units(None)
        arms = units.shared(self.arms[units.rows], "arms", "The record is damaged.")
        choice = Choice(np.flatnonzero(arms), 1, 0, 0, 0, 0)
        earlier = [row for row in content["balance"] if row["stage"] != stage.role.name]
        return earlier + balance_rows(StageSampler.of_study(self.frame, units), choice, units)

    def balance_rows(self, terms: list[Named], data: Any) -> list[dict[str, Any]]:
        content, population = self.content, None
        data = None if data is None else read_table(data)
        units, id = self.units(data), content["id"] or snapshot.ROW
        if data is not None and len(data) == self.frame.individuals > len(units.rows):
            places = rows_of(id_texts(data, id), units.table, id, allow_absent=True)
            population = Units.of(data.beside(units.table.take(places)), id, None)
            rows = rows_of(id_texts(units.table, id), population.table, id)[units.rows]
            units = attrs.evolve(units, table=population.table, rows=rows)
        arms = None
        if content["assignment"] is not None:
            arms = self._stored.shared(self.arms[self._stored.rows], "arms", "It is damaged.")
        return named_rows(self.frame, units, arms, population, terms)

    def studies(
        self,
        data: Any,
        outcome: Any,
        treatment: Any,
        treated_label: Any,
        missing: str,
        incomplete_blocks: str,
        means: Any = None,
        *,
        is_conditional: bool = False,
    ) -> Studies:
        names = [outcome, *([] if treatment is None else [treatment])]
        names = [x for name in names for x in (name if isinstance(name, list | tuple) else [name])]
        if not all(isinstance(name, str) for name in names):
            raise DataError("Give outcome=. With a record, it and any treatment= name columns.")
        data = read_table(data)
        for column in outcome_columns(data, outcome)[0].values():
            column.numbers()  # So that a bad cell is named by its place in the user's own file.
        study = self.whole(data, allow_absent=missing == "drop")
        if treatment is not None:
            self._check_arms(study, treatment, treated_label)
        for stage in () if is_conditional else self.program.samplings:
            known = study.frame.means
            lacking = tuple(term for term in stage.adjusted if key_of(term) not in known)
            more = stated_means(lacking, study.units, means, is_required=True)
            frame = attrs.evolve(study.frame, means={**known, **more})
            study = attrs.evolve(study, frame=frame, units=frame.sample_of(study.units))
        outcomes = outcome_columns(study.units.table, outcome)
        return with_outcomes(checked(study, incomplete_blocks), *outcomes, missing)

    def _check_arms(self, study: Study, treatment: Any, treated_label: Any) -> None:
        stated = arm_of_each_row(self.program, study.units.table, treatment, treated_label)[0]
        rows = np.flatnonzero(~np.isnan(stated) & (stated != study.arm))
        if differ := [self.content["ids"]["sampled"][row] for row in rows]:
            raise DataError(
                f"Column {shown(treatment)} contradicts the record for {len(differ):,} ids: "
                f"{listed(differ)}. The analysis must follow the arms as drawn, whatever was "
                "delivered. Leave out treatment= to use those."
            )
