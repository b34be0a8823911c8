"""What a simulation keeps of each study: an array by study, estimand and figure."""

import numpy as np

from resem_dsl.arrays import Floats

# Each interval is a low and a high limit. The status is NaN if the study has no estimate, 0 if it
# has no variance, and otherwise 1.
STATUS, ESTIMATE, STD_ERROR, SINGLE, SIMULTANEOUS = 0, 1, 2, slice(3, 5), slice(5, 7)


def unknown_figures(studies: int, estimands: int) -> Floats:
    return np.full((studies, estimands, 7), np.nan)
