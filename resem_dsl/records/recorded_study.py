"""A study taken up again from its record, without the population's frame."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from resem_dsl.compiler.program import Program
from resem_dsl.data.reading import read_table
from resem_dsl.data.treatment import indicator
from resem_dsl.errors import DataError, RecordError, listed, shown
from resem_dsl.population.encoding import key_of
from resem_dsl.population.frame import Frame
from resem_dsl.population.later_covariates import joined
from resem_dsl.population.units import Units
from resem_dsl.records import snapshot
from resem_dsl.studies.attrition import complete
from resem_dsl.studies.conformity import checked
from resem_dsl.studies.stated_population import stated_means
from resem_dsl.studies.study import Study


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

    def study(
        self,
        data: Any,
        outcome: str,
        treatment: str | None,
        treated_label: Any,
        missing: str = "error",
        means: Any = None,
        *,
        is_conditional: bool = False,
    ) -> Study:
        program, content, frame = self.program, self.content, self.frame
        if program.has_arms and content["assignment"] is None:
            raise RecordError("This is the record of the sample alone. Use the one from assign.")
        if not isinstance(outcome, str) or not isinstance(treatment, str | None):
            raise DataError("Give outcome=. With a record, it and any treatment= name columns.")
        data = read_table(data)
        data[outcome].numbers()  # So that a bad cell is named by its place in the user's own file.
        units = self.units(data, allow_absent=missing == "drop")
        ids, in_treatment = content["ids"]["sampled"], set(content["ids"]["treated"] or ())
        treated = np.array([id in in_treatment for id in ids], dtype=float)
        if treatment is not None:
            stated = indicator(units.table[treatment], treated_label)
            if differ := [ids[row] for row in np.flatnonzero(stated == 1 - treated)]:
                raise DataError(
                    f"Column {shown(treatment)} contradicts the record for {len(differ):,} ids: "
                    f"{listed(differ)}. The analysis must follow the arms as drawn, whatever was "
                    "delivered. Leave out treatment= to use those."
                )
        distances = {}
        for at, stage in enumerate(program.samplings):
            if not is_conditional:
                lacking = tuple(term for term in stage.adjusted if key_of(term) not in frame.means)
                more = stated_means(lacking, units, means, is_required=True)
                frame = attrs.evolve(frame, means={**frame.means, **more})
                units = frame.sample_of(units)
            if stage.balanced:
                distances[at] = content[stage.role.name]["distance"]
        column = units.table[outcome]
        study = Study(program, units, frame, column.numbers(), treated, distances=distances)
        return complete(checked(study), column, missing)
