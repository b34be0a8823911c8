"""A covariate set in standardized coordinates, and the way back to its own columns."""

import attrs
import numpy as np

from resem_dsl.arrays import Floats
from resem_dsl.linalg.whitening import ROUNDING, standardized


@attrs.frozen(eq=False)
class Basis:
    """The set's columns are `centre + loadings.T @ rows`. Collinear ones add no row."""

    rows: Floats
    centre: Floats
    loadings: Floats
    to_columns: Floats  # Turns coefficients on `rows` into coefficients on the columns.

    @classmethod
    def of(cls, columns: Floats) -> "Basis":
        (rows, loadings), centre = standardized(columns), columns.mean(1)
        spread = np.linalg.norm(loadings, axis=0)
        varies = spread > ROUNDING * np.abs(centre)
        scale = np.divide(1, spread, out=np.zeros_like(spread), where=varies)
        # Collinear columns share a coefficient equally, in units of their own spread.
        return cls(rows, centre, loadings, scale[:, None] * np.linalg.pinv(loadings * scale))

    @classmethod
    def empty(cls, units: int) -> "Basis":
        """That of no columns."""
        return cls(np.zeros((0, units)), np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)))


def inverse_root(matrix: Floats, scale: Floats | float = 1.0) -> Floats:
    """R with R @ R.T the pseudo-inverse of each covariance matrix of standardized covariates.

    Directions whose variance is negligible beside `scale` count as absent.
    """
    values, vectors = np.linalg.eigh(matrix)
    is_present = values > 1e-11 * np.asarray(scale)[..., None]
    return vectors * (is_present / np.sqrt(np.where(is_present, values, 1)))[..., None, :]


def inverse(matrix: Floats, scale: Floats | float = 1.0) -> Floats:
    root = inverse_root(matrix, scale)
    return root @ root.mT
