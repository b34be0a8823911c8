"""The value of each symbol of a derivation, on a population whose outcomes are all known."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from resem_dsl.arrays import Floats, Ints
from resem_dsl.compiler.fixed_coefficients import fixed_coefficients
from resem_dsl.compiler.program import Program, Stage
from resem_dsl.drawing.sampler import Sampler
from resem_dsl.errors import DataError
from resem_dsl.laws.ball import Ball
from resem_dsl.linalg.basis import Basis, inverse, inverse_root
from resem_dsl.mechanisms.quotas import given_counts
from resem_dsl.population.potential_outcomes import Estimand
from resem_dsl.population.units import Units
from resem_dsl.terms.covariates import Terms


@attrs.frozen
class Resizing:
    """A study of `n` from a population of `N` like this one, with these `shares` in the arms."""

    n: float
    N: float
    shares: Sequence[float]


@attrs.frozen(eq=False)
class Population:
    """Values are arrays of shape (groups, rows, columns). Covariates are in standardized bases.

    `at` is the place of the stage whose groups are meant. Sizes are the design's on average over
    its lots, unless it is `resized`.
    """

    sampler: Sampler
    estimand: Estimand
    resized: Resizing | None = None
    _bases: dict[Terms, tuple[Basis, tuple[str, ...]]] = attrs.field(factory=dict, init=False)

    @property
    def program(self) -> Program:
        return self.sampler.program

    @property
    def units(self) -> Units:
        return self.sampler.units

    def share(self, at: int | None = None) -> Floats:
        return _per_group(np.bincount(self._codes[at]) / len(self.units))

    def size(self, at: int | None = None) -> Floats:
        sizes = np.bincount(self._codes[at], self._chances)
        return _per_group(sizes * (self.resized.n / sizes.sum() if self.resized else 1))

    def fraction(self, at: int | None = None) -> Floats:
        population = self.resized.N if self.resized else len(self.units)
        return self.size(at) / self.share(at) / population

    def arm_share(self, arm: int, at: int | None = None) -> Floats:
        stage, sizes = self.program.stages[-1], np.bincount(self._codes[at], self._chances)
        if stage.split.is_by_group:
            labels = self.units.groups(stage.groups).labels
            counts = given_counts(stage.split.sizes[1:], stage.role, labels)
            shares = np.column_stack([sizes - counts.sum(1), counts]) / sizes[:, None]
        else:
            shares = np.array([self.resized.shares if self.resized else stage.split.shares(*sizes)])
        if shares.min() <= 0:
            raise DataError("A block is due to treat all its sampled units. Treat fewer there.")
        return _per_group(shares[:, arm])

    def weight(self, arm: int) -> float:
        return float(self.estimand.weights[arm])

    def arm_differences(self, is_equal: bool, at: int | None = None) -> Floats:
        count = len(self.program.arms)
        shares = np.hstack([self.arm_share(arm, at) for arm in range(count)])
        shares = np.full_like(shares, 1 / count) if is_equal else shares
        return np.eye(count - 1) / shares[:, 1:] + 1 / shares[:, :1]

    def covariance(self, left: str, right: str, given: str | None, at: int | None = None) -> Floats:
        if given is not None:
            through = inverse(self.covariance(given, given, None))
            return (
                self.covariance(left, given, None) @ through @ self.covariance(given, right, None)
            )
        codes = self._codes[at]
        first, second = (_centred(self._variable(name), codes) for name in (left, right))
        sizes = np.bincount(codes)
        if len(sizes) == 1:
            return (first @ second.T)[None] / max(len(codes) - 1, 1)
        sums = np.zeros((len(sizes), len(first), len(second)))
        for i, j in np.ndindex(sums.shape[1:]):
            sums[:, i, j] = np.bincount(codes, first[i] * second[j])
        return sums / _per_group(np.maximum(sizes - 1, 1))

    def rank(self, at: int) -> int:
        """That of a stage's covariates, in the groups where it leaves anything to chance."""
        stage = self.program.stages[at]
        weights = self.share(at) * (self.fraction(at) < 1 - 1e-12 if stage.split.drops else 1)
        covariance = weights * self.covariance(stage.role.balanced, stage.role.balanced, None, at)
        return int(inverse_root(covariance.sum(0)).any(0).sum())

    def region(self, at: int) -> Ball:
        return self.program.stages[at].region(self.rank(at))

    def coefficients(self, at: int) -> Floats:
        stage = self.program.stages[at]
        basis, names = self.adjustable(stage)
        given = fixed_coefficients(stage, names)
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

    def adjustable(self, stage: Stage) -> tuple[Basis, tuple[str, ...]]:
        """In subgroups, the arms are adjusted among the members of each."""
        if not self.program.by or stage.split.drops:
            return self.basis(stage.adjustable)
        return self._own_basis, self.units.matrix(stage.adjustable).names

    @cached_property
    def regressions(self) -> list[tuple[Floats, Floats]]:
        """For each domain, the last stage's covariates, and the limit of each arm's slopes."""
        stage, at = self.program.stages[-1], len(self.program.stages) - 1
        codes, found = self._codes[at], []
        own = at if stage.split.is_by_group else None
        shares = [self.arm_share(arm, own).ravel() for arm in range(len(self.program.arms))]
        for (domain, _), columns in zip(self.estimand.domains, self._own_columns, strict=True):
            basis = Basis.of(columns)
            z, y, moments = _centred(basis.rows, codes), domain.outcomes, []
            for outcome, share in zip(y, shares, strict=True):
                share = share[self._codes[own]]
                weighted = z * (share if stage.slopes == "shared" else 1 / (share * self._chances))
                moments.append(weighted @ np.vstack([z, outcome]).T / len(codes))
            if stage.slopes == "shared":
                moments = [np.sum(moments, axis=0)] * len(y)
            slopes = np.array([basis.to_columns @ inverse(x[:, :-1]) @ x[:, -1] for x in moments])
            fixed = fixed_coefficients(stage, self.units.matrix(stage.adjustable).names)
            found.append((columns, slopes if fixed is None else np.tile(fixed, (len(y), 1))))
        return found

    @cached_property
    def _own_columns(self) -> list[Floats]:
        terms, units = self.program.stages[-1].adjustable, self.units
        return [
            units.matrix(terms).take() if x.members is None else units.normalised(terms, x.members)
            for x, _ in self.estimand.domains
        ]

    @cached_property
    def _own_basis(self) -> Basis:
        return Basis.of(np.vstack(self._own_columns))

    @cached_property
    def _adjusted_outcomes(self) -> Floats:
        signs = (sign for _, sign in self.estimand.domains)
        fits = (
            sign * slopes @ x for sign, (x, slopes) in zip(signs, self.regressions, strict=True)
        )
        return self.estimand.outcomes - sum(fits)

    @cached_property
    def _chances(self) -> Floats:
        """Each unit's chance of being in the study."""
        chances = np.ones(len(self.units))
        for stage in self.program.samplings:
            if stage.split.is_by_group:
                strata = self.units.groups(stage.groups)
                counts = given_counts(stage.split.sizes[1:], stage.role, strata.labels)[:, 0]
                chances *= (counts / strata.sizes)[strata.codes]
            else:
                chances *= (stage.split.drawn or 1) / len(self.units)
        return chances

    @cached_property
    def _codes(self) -> dict[int | None, Ints]:
        codes: dict[int | None, Ints] = {None: np.zeros(len(self.units), np.int64)}
        for at, stage in enumerate(self.program.stages):
            codes[at] = self.units.groups(stage.groups).codes
            if stage.split.drops and not self.resized:
                codes[at] = self.sampler.first.quotas.merged()[codes[at]]
        return codes

    def _variable(self, name: str) -> Floats:
        plain = name.removesuffix("*")
        if plain.isdigit() or plain in ("tau", "y"):
            outcomes = self.estimand.outcomes if plain == name else self._adjusted_outcomes
            return (outcomes[int(plain)] if plain.isdigit() else self.estimand.weights @ outcomes)[
                None
            ]
        if name == "rho":
            return self._unexplained_effects
        for stage in self.program.stages:
            if name == stage.role.balanced:
                return self.basis(stage.balanced)[0].rows
            if name == stage.role.adjusted:
                return self.adjustable(stage)[0].rows
        own, raw = (
            self.program.regressors_within if self.program.by else ((), self.program.regressors)
        )
        return np.vstack([self.basis(raw)[0].rows, *([self._own_basis.rows] if own else [])])

    @cached_property
    def _unexplained_effects(self) -> Floats:
        codes = self._codes[len(self.program.stages) - 1]
        if self.program.stages[-1].slopes == "shared":
            return _centred(self._variable("tau*"), codes)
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
