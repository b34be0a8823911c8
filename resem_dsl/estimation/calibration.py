"""Calibration: the least change in a sample's weights that gives the population's known means.

See equations (36), (38) and (39) of docs/methods.md.
"""

from functools import cached_property

import attrs
import numpy as np
from scipy import special

from resem_dsl.arrays import Floats, Ints
from resem_dsl.compiler.fixed_coefficients import fixed_coefficients
from resem_dsl.linalg.basis import Basis, inverse_root
from resem_dsl.population.frame import mean_vector
from resem_dsl.population.units import Units
from resem_dsl.studies.study import Study

_UNLIKELY = 1e-4  # The probability that a random sample counts as far from its population.


@attrs.frozen(eq=False)
class Calibration:
    """By row of the study. `shares` are the weights before calibration, and sum to 1.

    Under them, `z` is an orthonormal basis of the centred covariates, and `miss` is the
    population's mean of z. With fixed coefficients, z is empty, and `fit` is their fit.
    """

    shares: Floats
    z: Floats
    miss: Floats
    to_columns: Floats
    fit: Floats | float = 0.0
    fixed: Floats | None = None
    shift: float = 0.0  # What fixed coefficients add to the estimate.
    unreached: tuple[str, ...] = ()  # The columns whose means no weights can give.
    # If z is centred within strata whose shares nonresponse has moved, the strata's means of z.
    between: Floats | float = 0.0

    @classmethod
    def none(cls, shares: Floats) -> "Calibration":
        """That which changes no weight."""
        return cls(shares, np.zeros((0, len(shares))), np.zeros(0), np.zeros((0, 0)))

    @classmethod
    def of(cls, study: Study) -> "Calibration":
        program, units = study.program, study.units
        assert units.weights is not None
        stage, shares = program.stages[0], units.weights / units.weights.sum()
        rows = units.unweighted_rows()
        matrix = rows.matrix(stage.adjusted)
        columns = matrix.take()
        means = columns @ shares
        gap = mean_vector(stage.adjusted, rows, study.frame.means) - means
        tolerance = 1e-6 * (np.abs(means) + np.abs(gap) + columns.std(1))
        if _is_by_cluster(study):
            columns = _group_means(columns, shares, units.membership.codes)
        if (fixed := fixed_coefficients(stage, matrix.names)) is not None:
            fit = fixed @ (columns - means[:, None])
            return attrs.evolve(cls.none(shares), fit=fit, fixed=fixed, shift=float(fixed @ gap))
        uncentred = columns
        if program.calibration_strata:
            strata = units.row_groups(program.calibration_strata).codes
            columns = columns - _group_means(columns, shares, strata) + means[:, None]

        basis = Basis.of(columns)
        centred = basis.to_columns.T @ (columns - means[:, None])
        root = inverse_root(centred * shares @ centred.T)
        z, to_columns = root.T @ centred, basis.to_columns @ root
        miss = to_columns.T @ gap
        reached = (columns - means[:, None]) @ (shares * (miss @ z))
        is_off = np.abs(reached - gap) > tolerance
        unreached = tuple(name for name, off in zip(matrix.names, is_off, strict=True) if off)
        between: Floats | float = 0.0
        if program.calibration_strata and study.sample and not program.keeps_strata_apart:
            between = to_columns.T @ (uncentred - columns)
        return cls(shares, z, miss, to_columns, unreached=unreached, between=between)

    @cached_property
    def g(self) -> Floats:
        """What each row's weight is multiplied by."""
        return 1 + self.miss @ self.z

    def is_far(self, units: Units) -> bool:
        """Whether a random sample of these `units` would seldom need so large a change."""
        changes = self.shares * (self.g - 1)
        if units.clusters is not None:
            changes = np.bincount(units.membership.codes, changes).astype(float)
        limit = special.chdtri(max(len(self.miss), 1), _UNLIKELY)
        return bool((self.miss @ self.miss) ** 2 > limit * (changes**2).sum())

    def residuals(self, values: Floats) -> tuple[Floats, Floats]:
        """What is left of influence values that sum to 0, and the coefficients on the columns."""
        slopes, left = self.z @ values, values
        if len(slopes) or self.fixed is not None:
            fitted = slopes @ (self.z + self.between) + self.fit
            left = self.g * (values - self.shares * fitted)
        return left, self.to_columns @ slopes if self.fixed is None else self.fixed


def _is_by_cluster(study: Study) -> bool:
    """Whether all of a cluster's rows get one factor.

    They must if it was assigned, since effects are then known only for whole clusters. In a survey
    of whole clusters it is the more precise, unless rows are missing within them.
    """
    has_all_rows = study.is_seen is None
    return study.units.clusters is not None and (study.program.has_arms or has_all_rows)


def _group_means(columns: Floats, shares: Floats, groups: Ints) -> Floats:
    """For each column and row, the weighted mean of the row's group."""
    totals, means = np.maximum(np.bincount(groups, shares), 1e-300), np.empty_like(columns)
    for mean, column in zip(means, columns, strict=True):
        origin = column[0]  # Measured from this, a constant column stays exactly so.
        mean[:] = origin + (np.bincount(groups, shares * (column - origin)) / totals)[groups]
    return means
