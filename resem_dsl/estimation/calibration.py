"""Calibration: the least change in a sample's weights that gives the population's known means."""

import attrs
import numpy as np

from resem_dsl.arrays import Flags, Floats
from resem_dsl.compiler.fixed_coefficients import fixed_coefficients
from resem_dsl.linalg.basis import Basis, inverse_root
from resem_dsl.population.frame import mean_vector
from resem_dsl.studies.study import Study


@attrs.frozen(eq=False)
class Calibration:
    """By row. `shares` are the weights of the rows that take part, and sum to 1.

    Under them, `z` is an orthonormal basis of the covariates' gaps from their means, and `miss` is
    the population's mean of z. With fixed coefficients, z is empty, and `fit` is their fit.
    """

    shares: Floats
    z: Floats
    miss: Floats
    to_columns: Floats
    fit: Floats
    fixed: Floats | None = None
    shift: float = 0.0  # What fixed coefficients add to the estimate.
    unreached: tuple[str, ...] = ()  # The columns whose means no weights can give.

    @classmethod
    def of(cls, study: Study, is_seen: Flags) -> "Calibration":
        stage, units = study.program.stages[0], study.units
        assert units.weights is not None
        shares = units.weights * is_seen / (units.weights @ is_seen)
        if not stage.adjusted:
            return cls(
                shares, np.zeros((0, len(shares))), np.zeros(0), np.zeros((0, 0)), 0 * shares
            )
        rows = units.unweighted_rows()
        matrix = rows.matrix(stage.adjusted)
        columns = matrix.take()
        means = columns @ shares
        gap = mean_vector(stage.adjusted, rows, study.frame.means) - means
        if units.clusters is not None:  # Effects are known only for whole clusters.
            codes = units.membership.codes
            totals = np.maximum(np.bincount(codes, shares), 1e-300)
            for column, mean in zip(columns, means, strict=True):
                column[:] = mean + (np.bincount(codes, shares * (column - mean)) / totals)[codes]
        if (fixed := fixed_coefficients(stage, matrix.names)) is not None:
            fit = fixed @ (columns - means[:, None])
            return cls(
                shares, columns[:0], gap[:0], np.zeros((0, 0)), fit, fixed, float(fixed @ gap)
            )
        basis = Basis.of(columns[:, is_seen])
        centred = basis.to_columns.T @ (columns - means[:, None])
        root = inverse_root(centred * shares @ centred.T)
        z, to_columns = root.T @ centred, basis.to_columns @ root
        miss = to_columns.T @ gap
        reached = (columns - means[:, None]) @ (shares * (miss @ z))
        is_off = np.abs(reached - gap) > 1e-6 * (np.abs(means) + np.abs(gap) + columns.std(1))
        unreached = tuple(name for name, off in zip(matrix.names, is_off, strict=True) if off)
        return cls(shares, z, miss, to_columns, 0 * shares, unreached=unreached)

    @property
    def g(self) -> Floats:
        """What each row's weight is multiplied by."""
        return 1 + self.miss @ self.z

    def residuals(self, values: Floats) -> tuple[Floats, Floats]:
        """What is left of the rows' parts in an error, and the coefficients on the columns."""
        slopes = self.z @ values
        left = self.g * (values - self.shares * (values.sum() + slopes @ self.z + self.fit))
        return left, self.to_columns @ slopes if self.fixed is None else self.fixed
