"""The fourth rule: a mean over some individuals is a ratio of two totals over the units."""

import attrs
import numpy as np

from resem_dsl.estimation.arm_cells import Cells
from resem_dsl.estimation.batch import Batch


def normalised(batch: Batch, n_arms: int, width: int) -> Batch:
    """`batch`, with its outcomes and its first `width` covariates no longer totals.

    A unit of size s and total t becomes ratio + (t - ratio s) / (mean s), with its arm's ratio and
    mean size. The arm's mean of that is the ratio, and its spread is the ratio's to first order.
    """
    assert batch.sizes is not None
    studies, outcomes = len(batch.arms), batch.y.shape[1]
    layers = (batch.y, batch.z[:, :width], batch.sizes[:, None])
    totals = np.concatenate([np.broadcast_to(x, (studies, *x.shape[1:])) for x in layers], axis=1)
    cells = Cells(attrs.evolve(batch, y=totals), n_arms)
    by_unit = np.take_along_axis(cells.arm_means(cells.y[1]).mT, batch.arms[:, None], axis=2)
    size, mean_size = totals[:, -1:], np.where(by_unit[:, -1:] > 0, by_unit[:, -1:], 1)
    ratios = by_unit[:, :-1] / mean_size
    values = ratios + (totals[:, :-1] - ratios * size) / mean_size

    z = np.array(np.broadcast_to(batch.z, (studies, *batch.z.shape[1:])))
    pooled = (totals @ batch.weights[..., None])[..., 0]
    centre = (z @ batch.weights[..., None])[..., 0]
    centre[:, :width] = pooled[:, outcomes:-1] / np.maximum(pooled[:, -1:], 1e-300)
    z[:, :width] = values[:, outcomes:]
    return attrs.evolve(
        batch, y=values[:, :outcomes], z=z, centre=centre, mean_sizes=mean_size[:, 0]
    )
