"""The value of each symbol of a derivation, on a population whose outcomes are all known."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from resem_dsl.arrays import Floats, Ints
from resem_dsl.compiler.allocation import given_counts
from resem_dsl.compiler.checks import expected_count, total
from resem_dsl.compiler.program import Program, Stage
from resem_dsl.compiler.units import Units
from resem_dsl.errors import DataError
from resem_dsl.language.covariates import Terms
from resem_dsl.language.mechanisms import Allocation
from resem_dsl.laws.limit import threshold_value
from resem_dsl.sampling.basis import Basis, fixed_coefficients, inverse, inverse_root
from resem_dsl.sampling.sampler import Sampler


@attrs.frozen
class Resizing:
    """A study of `n` from a population of `N` like this one, with a share `treated`."""

    n: float
    N: float
    treated: float


@attrs.frozen(eq=False)
class Population:
    """Values are arrays of shape (groups, rows, columns). Covariates are in standardized bases.

    Sizes are the design's on average over its lots, unless it is `resized`.
    """

    sampler: Sampler
    outcomes: Mapping[str, Floats]
    resized: Resizing | None = None
    _bases: dict[Terms, tuple[Basis, tuple[str, ...]]] = attrs.field(factory=dict, init=False)

    @property
    def program(self) -> Program:
        return self.sampler.program

    @property
    def units(self) -> Units:
        return self.sampler.units

    def stage(self, role: str) -> Stage:
        return getattr(self.program, role)

    def share(self, role: str | None = None) -> Floats:
        return _per_group(np.bincount(self._codes(role)) / len(self.units))

    def size(self, role: str | None = None) -> Floats:
        sizes = np.bincount(self._codes(role), self._chances)
        return _per_group(sizes * (self.resized.n / sizes.sum() if self.resized else 1))

    def fraction(self, role: str | None = None) -> Floats:
        population = self.resized.N if self.resized else len(self.units)
        return self.size(role) / self.share(role) / population

    def arm_share(self, arm: int, role: str | None = None) -> Floats:
        stage = self.stage("assignment")
        sizes = np.bincount(self._codes(role), self._chances)
        shares: Any
        if isinstance(stage.size, Allocation):
            shares = given_counts(stage, self.units.groups(stage.groups).labels) / sizes
        elif self.resized:
            shares = np.array([self.resized.treated])
        else:
            shares = expected_count(stage.size, sizes.sum()) / sizes
        if shares.max() >= 1:
            raise DataError("A block is due to treat all its sampled units. Treat fewer there.")
        return _per_group(shares if arm else 1 - shares)

    def covariance(
        self, left: str, right: str, given: str | None, role: str | None = None
    ) -> Floats:
        if given is not None:
            through = inverse(self.covariance(given, given, None))
            return (
                self.covariance(left, given, None) @ through @ self.covariance(given, right, None)
            )
        codes = self._codes(role)
        first, second = (_centred(self._variable(name), codes) for name in (left, right))
        sizes = np.bincount(codes)
        if len(sizes) == 1:
            return (first @ second.T)[None] / max(len(codes) - 1, 1)
        sums = np.zeros((len(sizes), len(first), len(second)))
        for i, j in np.ndindex(sums.shape[1:]):
            sums[:, i, j] = np.bincount(codes, first[i] * second[j])
        return sums / _per_group(np.maximum(sizes - 1, 1))

    def rank(self, role: str) -> int:
        letter = self.stage(role).letters.balanced
        weights = self.share(role) * (self.fraction(role) < 1 - 1e-12 if role == "sampling" else 1)
        covariance = (weights * self.covariance(letter, letter, None, role)).sum(0)
        return int(inverse_root(covariance).any(0).sum())

    def threshold(self, role: str) -> float:
        return threshold_value(self.stage(role).threshold, self.rank(role))

    def coefficients(self, role: str) -> Floats:
        basis, names = self.basis(self.stage(role).adjustable)
        given = fixed_coefficients(self.stage(role), names)
        if given is None:
            raise DataError(
                "The derivation has fixed coefficients, but the plan's design has none."
            )
        return (basis.loadings @ given)[None, :, None]

    def basis(self, terms: Terms) -> tuple[Basis, tuple[str, ...]]:
        if terms not in self._bases:
            matrix = self.units.matrix(terms)
            self._bases[terms] = Basis.of(matrix.take()), matrix.names
        return self._bases[terms]

    @cached_property
    def _chances(self) -> Floats:
        """Each unit's chance of being in the study."""
        sampling = self.program.sampling
        if sampling is None:
            return np.ones(len(self.units))
        strata = self.units.groups(sampling.groups)
        if isinstance(sampling.size, Allocation):
            return (given_counts(sampling, strata.labels) / strata.sizes)[strata.codes]
        return np.full(len(self.units), (total(sampling.size) or 1) / len(self.units))

    @cached_property
    def _groupings(self) -> dict[str | None, Ints]:
        codes: dict[str | None, Ints] = {None: np.zeros(len(self.units), np.int64)}
        for stage in self.program.stages:
            codes[stage.role] = self.units.groups(stage.groups).codes
            if stage.role == "sampling" and not self.resized:
                codes[stage.role] = self.sampler.first_pool.quotas.merged()[codes[stage.role]]
        return codes

    def _codes(self, role: str | None) -> Ints:
        return self._groupings[role]

    def _variable(self, name: str) -> Floats:
        if name in self.outcomes:
            return self.outcomes[name][None]
        if name == "rho":
            return self._unexplained_effects
        sets = {"F": self.program.regressors}
        for stage in self.program.stages:
            sets |= {
                stage.letters.balanced: stage.balanced,
                stage.letters.adjusted: stage.adjustable,
            }
        return self.basis(sets[name])[0].rows

    @cached_property
    def _unexplained_effects(self) -> Floats:
        codes = self._codes("assignment")
        effects, known = (_centred(self._variable(name), codes) for name in ("tau", "F"))
        weighted = known / self._chances / (1 / self._chances).sum()
        return effects - (effects @ weighted.T) @ inverse(weighted @ known.T) @ known


def _per_group(values: Any) -> Floats:
    return np.asarray(values, dtype=float)[:, None, None]


def _centred(values: Floats, codes: Ints) -> Floats:
    sizes = np.bincount(codes)
    centred = values - values[:, :1]  # So that a constant becomes exactly zero.
    for row in centred:
        row -= (np.bincount(codes, row) / sizes)[codes]
    return centred
