"""Balance tables. Means are weighted over strata or blocks as the distance weighs them."""

from typing import TYPE_CHECKING, Any

import numpy as np

from resem_dsl.arrays import Array, Floats
from resem_dsl.sampling.pool import Pool

if TYPE_CHECKING:
    import pandas as pd

# `mean` is the sample's or the treated arm's, and `reference` the population's or the controls'.
_COLUMNS = ("stage", "covariate", "mean", "reference", "difference", "standardized")


def balance_rows(pool: Pool, chosen: Array) -> list[dict[str, Any]]:
    values, codes = pool.matrix.take(), pool.groups.codes
    is_chosen = np.isin(np.arange(len(codes)), chosen)
    cells = 2 * codes + is_chosen
    weights = pool.shares[codes] / np.bincount(cells)[cells]
    mean: Floats = values @ (weights * is_chosen)
    reference = values.mean(1) if pool.stage.role == "sampling" else values @ (weights * ~is_chosen)
    spread = values.std(1, ddof=1)
    standardized = np.divide(mean - reference, spread, out=np.zeros(len(mean)), where=spread > 0)
    figures = np.array([mean, reference, mean - reference, standardized]).T.tolist()
    return [
        dict(zip(_COLUMNS, (pool.stage.role, name, *row), strict=True))
        for name, row in zip(pool.matrix.names, figures, strict=True)
    ]


def balance_frame(rows: list[Any]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(rows, columns=_COLUMNS)
