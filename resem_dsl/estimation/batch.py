"""What the estimator works on: a batch of studies of one size."""

from collections.abc import Sequence

import attrs
import numpy as np

from resem_dsl.arrays import Flags, Floats, Ints
from resem_dsl.errors import DataError
from resem_dsl.studies.study import Study


@attrs.frozen(eq=False)
class Batch:
    """Studies along the first axis, which has length 1 for what they share, and units last.

    `y` may hold several outcomes, and `z` holds the covariates. `groups` are those of the last
    stage. `strata`, `weights` and `fractions` are what `Frame.weigh` gives.

    With `sizes`, each unit's number of individuals who count, a mean is a ratio of totals. Once the
    batch is `normalised` for that, it has their `centre` in z, and each unit's arm's `mean_sizes`.
    The groups that it marks as `pooled` are so whatever their counts.
    """

    y: Floats
    z: Floats
    arms: Ints
    groups: Ints
    strata: Ints
    weights: Floats
    fractions: Floats
    sizes: Floats | None = None
    centre: Floats | None = None
    mean_sizes: Floats | None = None
    pooled: Flags | bool = False

    @classmethod
    def of(
        cls, study: Study, z: Floats, outcomes: Sequence[Floats], members: Flags | None
    ) -> "Batch":
        """One study, with `outcomes` given by row."""
        program, units, frame = study.program, study.units, study.frame
        strata, weights, fractions = frame.weigh(frame.codes(units)[None])
        if program.has_arms and study.drawn is not None:  # Whole strata may go with their blocks.
            weights = weights / weights.sum()
        if abs(weights.sum() - 1) > 1e-9:
            raise DataError("A stratum has no unit with an outcome. Merge it with another.")
        groups = strata
        if program.has_arms:
            groups = np.array(study.blocks.codes[None])
        y = np.array([[units.totals(outcome, members) for outcome in outcomes]])
        sizes = None if members is None else units.totals(members)[None]
        return cls(y, z[None], study.arms[None], groups, strata, weights, fractions, sizes)
