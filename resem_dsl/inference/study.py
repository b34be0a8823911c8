"""One finished study: who took part, their arms and their outcomes."""

from collections.abc import Mapping

import attrs
import numpy as np

from resem_dsl.arrays import Floats, Ints
from resem_dsl.compiler.allocation import empty_arm
from resem_dsl.compiler.facts import Facts
from resem_dsl.compiler.program import Program
from resem_dsl.compiler.units import Units
from resem_dsl.errors import DataError
from resem_dsl.inference.trials import Trials


@attrs.frozen(eq=False)
class Study:
    """`outcome` and `treated` have a value for each row of `units.table`."""

    program: Program
    units: Units
    facts: Facts | None
    outcome: Floats
    treated: Floats
    constraints: Mapping[str, tuple[int, float]] = attrs.Factory(dict)
    distances: Mapping[str, float] = attrs.Factory(dict)
    dropped: Mapping[str, int] = attrs.Factory(dict)

    @property
    def arms(self) -> Ints:
        cure = "A cluster is assigned as a whole. Check the treatment column, or the clusters."
        return self.units.shared(self.treated[self.units.rows], "treatments", cure).astype(np.int64)

    @property
    def notes(self) -> tuple[str, ...]:
        if not self.dropped:
            return ()
        counts = " and ".join(f"{count:,} {arm}" for arm, count in self.dropped.items())
        return (
            f"Complete cases only: {counts} units have no outcome and were left out. The result "
            "holds only if dropping out is unrelated to the outcome and the arm.",
        )

    def trials(self, z: Floats, *outcomes: Floats) -> Trials:
        """This study as a batch of one, with `outcomes` given by row."""
        program, units, n = self.program, self.units, len(self.units)
        strata, weights, fractions = (
            np.zeros((1, n), np.int64),
            np.full((1, n), 1 / n),
            np.ones((1, n)),
        )
        if self.facts is not None:
            codes = self.facts.codes(units.groups(program.stages[0].groups))
            strata, weights, fractions = self.facts.weigh(codes[None])
            if abs(weights.sum() - 1) > 1e-9:
                raise DataError("A stratum has no unit with an outcome. Merge it with another.")
        groups = strata
        if program.assignment is not None:
            groups = np.array(units.groups(program.assignment.groups).codes[None])
        y = np.array([[units.totals(outcome) for outcome in outcomes]])
        return Trials(y, z[None], self.arms[None], groups, strata, weights, fractions)


def sample_of(units: Units, facts: Facts) -> Units:
    return attrs.evolve(units, scale=facts.individuals / facts.size, means=facts.means)


def refuse_empty_arms(study: Study) -> None:
    blocks = study.units.groups(study.program.stages[-1].groups)
    treated = np.bincount(blocks.codes, study.arms)
    for at in np.flatnonzero((treated == 0) | (treated == blocks.sizes))[:1]:
        raise empty_arm(blocks.labels[at], blocks.sizes[at], treated[at], study.program.unit_word)
