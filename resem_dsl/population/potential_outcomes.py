"""The outcomes of a population that is known in full, for theory and simulation."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from resem_dsl.arrays import Flags, Floats
from resem_dsl.compiler.program import Program
from resem_dsl.display.by_effect import Key
from resem_dsl.errors import DataError, listed, shown
from resem_dsl.mechanisms.arms import arm_index
from resem_dsl.population.subgroups import Subgroups, Target
from resem_dsl.population.units import Units

_CURE = "The theory and simulations need every unit's outcomes. Fill those cells."


@attrs.frozen(eq=False)
class Domain:
    """The rows that a mean is over, and by arm and unit their outcomes' `totals`.

    `sizes` counts each unit's `members`. Both are None if every row counts, and plainly.
    """

    members: Flags | None
    sizes: Floats | None
    totals: Floats

    @cached_property
    def outcomes(self) -> Floats:
        """What each unit adds to a ratio of totals, to first order. Their mean is the ratio."""
        if self.sizes is None:
            return self.totals
        ratios = self.totals.sum(1, keepdims=True) / self.sizes.sum()
        return ratios + (self.totals - ratios * self.sizes) / self.sizes.mean()


@attrs.frozen(eq=False)
class Estimand:
    """The mean over the units of `weights @ outcomes`, in one domain or as a difference of two."""

    key: Key
    weights: Floats
    domains: tuple[tuple[Domain, int], ...]  # With their signs.
    is_binary: bool = False

    @cached_property
    def outcomes(self) -> Floats:
        """By arm and unit."""
        return np.asarray(sum(sign * domain.outcomes for domain, sign in self.domains))

    @property
    def effects(self) -> Floats:
        return self.weights @ self.outcomes

    @cached_property
    def value(self) -> float:
        return float(self.effects.mean())


@attrs.frozen(eq=False)
class PotentialOutcomes:
    """A domain for each subgroup, and what is to be estimated in them."""

    domains: list[Domain]
    targets: list[Target]
    is_binary: bool
    by_row: Floats  # By arm and row of the table.

    @classmethod
    def of(cls, program: Program, units: Units, y1: Any, y0: Any, y: Any) -> "PotentialOutcomes":
        by_arm = [units.numbers(name, value, _CURE) for name, value in _given(program, y1, y0, y)]
        subgroups, domains = Subgroups.of(program, units), []
        for at in range(len(subgroups.labels)):
            members = subgroups.members(at)
            totals = np.array([units.totals(values, members) for values in by_arm])
            domains.append(Domain(members, units.sizes(members), totals))
        is_binary = all(np.isin(values[units.rows], (0, 1)).all() for values in by_arm)
        return cls(domains, subgroups.targets(program), is_binary, np.array(by_arm))

    @cached_property
    def estimands(self) -> list[Estimand]:
        return [
            Estimand(
                Key(None, target.group, target.effect.name),
                np.array(target.effect.weights),
                tuple((self.domains[at], sign) for at, sign in target.signs),
                self.is_binary,
            )
            for target in self.targets
        ]


def _given(program: Program, y1: Any, y0: Any, y: Any) -> list[tuple[str, Any]]:
    """For each arm, the argument that gives its outcomes, and that argument's value."""
    arms, is_paired = program.arms, y1 is not None or y0 is not None
    if not program.has_arms:
        if is_paired or isinstance(y, Mapping):
            raise DataError("This design has no Assign, so it has one outcome. Give it as y=.")
        return [("y", y)]
    if len(arms) == 2 and y is None and (is_paired or not program.named_arms):
        return [("y0", y0), ("y1", y1)]
    if is_paired or not isinstance(y, Mapping):
        if not program.named_arms:
            raise DataError("This design has an Assign, so give both outcomes, as y1= and y0=.")
        raise DataError(
            f"Give each arm's outcomes, as in y={{{shown(arms[0])}: 'y0', {shown(arms[1])}: 'y1'"
            f"{', ...' * (len(arms) > 2)}}} (--y {arms[0]}=y0 and so on), and no y1 or y0."
        )
    by_arm = {arm_index(arms, arm, "y"): value for arm, value in y.items()}
    if len(by_arm) < len(y):
        raise DataError("y names an arm twice. Keep one.")
    if absent := [arm for at, arm in enumerate(arms) if at not in by_arm]:
        raise DataError(f"y has no outcomes for {listed(absent)}. Give a column for each arm.")
    return [(f"y[{shown(arm)}]", by_arm[at]) for at, arm in enumerate(arms)]
