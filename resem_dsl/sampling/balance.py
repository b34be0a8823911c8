"""The balance table of a draw."""

from typing import TYPE_CHECKING

import numpy as np

from resem_dsl.arrays import Array, Floats, Ints
from resem_dsl.compiler.units import Units
from resem_dsl.sampling.sampler import Sampler, assignment_pool

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ("stage", "covariate", "mean", "reference", "difference", "standardized")


def balance_table(
    sampler: Sampler, sample: Ints, study: Units, treated: Array | None
) -> "pd.DataFrame":
    """`mean` is the sample's or the treated arm's, and `reference` the population's or controls'.

    Means are weighted over strata or blocks as the distance weighs them.
    """
    import pandas as pd

    rows: list[tuple] = []

    def add(stage: str, names: tuple[str, ...], values: Floats, mean: Floats, base: Floats) -> None:
        spread = values.std(1, ddof=1)
        scaled = np.divide(mean - base, spread, out=np.zeros(len(names)), where=spread > 0)
        rows.extend(
            (stage, *row) for row in zip(names, mean, base, mean - base, scaled, strict=True)
        )

    program = sampler.program
    if program.sampling is not None:
        pool = sampler.first_pool
        values, codes = pool.matrix.take(), pool.groups.codes[sample]
        weights = pool.groups.sizes[codes] / np.bincount(codes)[codes] / len(sampler.units)
        add("sampling", pool.matrix.names, values, values[:, sample] @ weights, values.mean(1))
    if treated is not None:
        pool = assignment_pool(program, study, sampler.facts if program.sampling else None)
        arm, codes = np.isin(np.arange(len(study)), treated), pool.groups.codes
        cells = 2 * codes + arm
        weights = pool.shares[codes] / np.bincount(cells)[cells]
        values = pool.matrix.take()
        add(
            "assignment",
            pool.matrix.names,
            values,
            values @ (weights * arm),
            values @ (weights * ~arm),
        )
    return pd.DataFrame(rows, columns=COLUMNS)
