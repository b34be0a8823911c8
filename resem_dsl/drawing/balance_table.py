"""Balance tables. Means are weighted over strata or blocks as the distance weighs them."""

from typing import TYPE_CHECKING, Any

import numpy as np

from resem_dsl.drawing.stage_sampler import Choice, StageSampler

if TYPE_CHECKING:
    import pandas as pd

# `mean` is the sample's or the treated arm's, and `reference` the population's or the controls'.
_COLUMNS = ("stage", "covariate", "mean", "reference", "difference", "standardized")


def balance_rows(sampler: StageSampler, choice: Choice) -> list[dict[str, Any]]:
    stage, values, codes = sampler.stage, sampler.matrix.take(), sampler.groups.codes
    parts, n_parts = choice.by_unit(len(codes)), len(stage.split.parts)
    weights = sampler.shares[codes] / sampler.groups.counts(parts, n_parts)[codes, parts]
    reference = values.mean(1) if stage.split.drops else values @ (weights * (parts == 0))
    spread, rows = values.std(1, ddof=1), []
    for part in range(1, n_parts):
        mean = values @ (weights * (parts == part))
        gap = mean - reference
        standardized = np.divide(gap, spread, out=np.zeros(len(mean)), where=spread > 0)
        figures = np.array([mean, reference, gap, standardized]).T.tolist()
        rows += [
            dict(zip(_COLUMNS, (stage.role.name, name, *row), strict=True))
            for name, row in zip(sampler.matrix.names, figures, strict=True)
        ]
    return rows


def balance_frame(rows: list[Any]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(rows, columns=_COLUMNS)
