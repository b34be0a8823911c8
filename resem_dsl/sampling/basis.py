"""A covariate set in standardized coordinates, and the way back to its own columns."""

import attrs
import numpy as np

from resem_dsl.arrays import Floats
from resem_dsl.compiler.program import Stage
from resem_dsl.errors import DesignError, listed, suggestion
from resem_dsl.language.covariates import ClusterSize
from resem_dsl.sampling.whitening import ROUNDING, standardized_basis


@attrs.frozen(eq=False)
class Basis:
    """The set's columns are `centre + loadings.T @ rows`. Collinear ones add no row."""

    rows: Floats
    centre: Floats
    loadings: Floats
    to_columns: Floats  # Turns coefficients on `rows` into coefficients on the columns.

    @classmethod
    def of(cls, columns: Floats) -> "Basis":
        rows, centre = standardized_basis(columns), columns.mean(1)
        loadings = rows @ (columns - centre[:, None]).T / columns.shape[1]
        spread = np.linalg.norm(loadings, axis=0)
        varies = spread > ROUNDING * np.abs(centre)
        scale = np.divide(1, spread, out=np.zeros_like(spread), where=varies)
        # Collinear columns share a coefficient equally, in units of their own spread.
        return cls(rows, centre, loadings, scale[:, None] * np.linalg.pinv(loadings * scale))


def fixed_coefficients(stage: Stage, names: tuple[str, ...]) -> Floats | None:
    """The coefficients that the design gives for the encoded columns `names`, if it gives any."""
    given, letter = stage.coefficients, stage.letters.coefficient
    if given is None or not stage.is_adjusted:
        return None
    values: list = [0.0] * len(names) if given == (0.0,) else list(given)
    if values and isinstance(values[0], tuple):
        by_name = dict(values)
        for name in sorted(by_name.keys() - set(names))[:1]:
            raise DesignError(
                f"{letter}= names {listed([name])}, which is not adjusted for."
                f"{suggestion(name, names)} The columns are {listed(names, 20)}."
            )
        values = [by_name[name] for name in names if name in by_name]
    if len(values) != len(names):
        is_clustered = ClusterSize() in stage.adjustable
        raise DesignError(
            f"{letter}= has {len(values)} coefficients, but it needs one for each of the "
            f"{len(names)} columns {listed(names, 20)}."
            + (" Adjust adds the cluster size by itself." if is_clustered else "")
        )
    return np.array(values, dtype=float)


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
