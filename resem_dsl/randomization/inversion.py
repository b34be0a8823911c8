"""The confidence interval that inverts a test."""

import math
from collections.abc import Callable

# Multiples of the step at which to look. A p-value need not fall steadily away from the estimate,
# so the search goes on past the first rejection.
_GRID = (0.5, 1, 1.5, 2, 2.5, 3, 4, 6, 10, 30, 100, 1e3, 1e4, 1e6)


def outermost(is_kept: Callable[[float], bool], centre: float, step: float) -> float:
    """The farthest point that is kept, going from `centre` in the direction of `step`."""
    points = [centre, *(centre + step * multiple for multiple in _GRID)]
    last = next((at for at in range(len(_GRID), 0, -1) if is_kept(points[at])), 0)
    if last == len(_GRID):
        return math.copysign(math.inf, step)
    inside, outside = points[last : last + 2]
    for _ in range(22):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if is_kept(middle) else (inside, middle)
    return inside
