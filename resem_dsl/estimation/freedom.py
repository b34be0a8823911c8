"""The degrees of freedom of an estimated variance."""

import numpy as np

from resem_dsl.arrays import Floats, Ints
from resem_dsl.linalg import group_sums


def satterthwaite(
    by_row: Floats, freedom: Floats, cells: Ints, explained: Floats, units: int
) -> Floats:
    """For a variance that sums `by_row` over independent `cells`, and adds an `explained` part.

    `freedom` is what each row adds to its cell's degrees of freedom.
    """
    size = int(cells.max()) + 1
    parts, freedom = (group_sums.sums(cells, size, x) for x in (by_row, freedom))
    total = np.maximum(parts.sum(1) + explained, 1e-300)
    # A cell with none of a subgroup's members has no freedom, but may have a trace of variance.
    noise = ((parts / total[:, None]) ** 2 / np.where(freedom > 0, freedom, 1)).sum(1)
    noise += (explained / total) ** 2 / max(units - 1, 1)
    return np.maximum(np.divide(1, noise, out=np.full(len(noise), np.inf), where=noise > 1e-30), 1)
