"""The degrees of freedom of an estimated variance.

The variance is a sum of independent parts. How much each part weighs is taken from the data, as in
Welch's interval. How steady each one is comes from the design alone, as in Bell and McCaffrey's.
"""

import numpy as np

from resem_dsl.arrays import Floats, Ints
from resem_dsl.linalg import group_sums

# A smaller cell's own variance is too noisy to weigh it by, so an arm's small cells are one part.
SMALL_CELL = 8


def parts_of(cells: Ints, counts: Floats, n_arms: int) -> Ints:
    """Each unit's part, from its cell. `counts` is by study and cell, with arms running fastest."""
    if counts.shape[1] == n_arms:
        return cells
    return np.where(group_sums.at_units(counts, cells) < SMALL_CELL, cells % n_arms, cells + n_arms)


def effective(freedom: Floats, expected: Floats, parts: Ints, is_strict: bool) -> Floats:
    """Each row's `freedom`, cut down where a few rows dominate their part.

    `expected` is what a row would add to the variance if all individuals varied alike. Unless it
    `is_strict`, a mild unevenness is ignored, which with many degrees of freedom changes little.
    """
    size = int(parts.max()) + 1
    squares = expected**2 / np.where(freedom > 0, freedom, 1)
    plain, total, noise = (group_sums.sums(parts, size, x) for x in (freedom, expected, squares))
    df = np.divide(total**2, noise, out=plain.copy(), where=noise > 0)
    df = np.maximum(df if is_strict else df * (1 + df / 10), 2)
    return freedom * group_sums.at_units(np.minimum(df / np.maximum(plain, 1e-300), 1), parts)


def satterthwaite(
    by_row: Floats, freedom: Floats, parts: Ints, explained: Floats, units: int
) -> Floats:
    """For a variance that sums `by_row` over independent `parts`, and adds an `explained` one.

    `freedom` is what each row adds to its part's degrees of freedom.
    """
    size = int(parts.max()) + 1
    sums, freedom = (group_sums.sums(parts, size, x) for x in (by_row, freedom))
    explained = np.maximum(explained, 0)  # Rounding can leave it just below.
    total = np.maximum(sums.sum(1) + explained, 1e-300)
    # A part with none of a subgroup's members has no freedom, but may have a trace of variance.
    noise = ((sums / total[:, None]) ** 2 / np.where(freedom > 0, freedom, 1)).sum(1)
    noise += (explained / total) ** 2 / max(units - 1, 1)
    return np.maximum(np.divide(1, noise, out=np.full(len(noise), np.inf), where=noise > 1e-30), 1)
