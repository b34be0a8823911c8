"""The result of an analysis with several effects, subgroups or outcomes."""

import math
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np

from resem_dsl.arrays import Floats, Ints
from resem_dsl.display.by_effect import ByEffect
from resem_dsl.display.result import number, p_text
from resem_dsl.estimation.doubts import KINDS, summarised
from resem_dsl.estimation.estimate import Estimate
from resem_dsl.estimation.intervals import ErrorLaw
from resem_dsl.estimation.joint_test import independent_rows, wald_test
from resem_dsl.estimation.roots import Roots, correlations, stacked
from resem_dsl.laws.largest import Largest


@attrs.frozen(eq=False)
class Evidence:
    """What an estimate brings to its family.

    `structure` is its weight on each arm's mean of each outcome in each subgroup.
    """

    law: ErrorLaw
    roots: Roots
    structure: Floats


@attrs.frozen(eq=False, repr=False)
class Estimates(ByEffect[Estimate]):
    """A sequence of `Estimate`s, which also takes a name, as in `result["sms"]`.

    A name that several share, such as an outcome's or a subgroup's, gives the `Estimates` of
    those. Its joint test and its simultaneous figures are then for that smaller family.
    """

    _evidence: tuple[Evidence, ...]
    _cells: Ints  # Each unit's block, arm and subgroup, as one label.

    _KEYS = ("covariance", "joint_p_value", "notes")

    @cached_property
    def covariance(self) -> Floats:
        """The estimated covariance matrix of the estimates, in their order."""
        errors = np.array([estimate.std_error for estimate in self])
        return self._correlation * np.outer(errors, errors)

    @property
    def joint_p_value(self) -> float:
        """That of a Wald test that all of the estimated quantities are zero."""
        return self._joint_test[0]

    @cached_property
    def _joint_test(self) -> tuple[float, bool]:
        pairs = zip(self, self._evidence, strict=True)
        if any(own.law.is_rare and (x.std_error or x.estimate) for x, own in pairs):
            return float(self.simultaneous_p_value.min()), False  # Wald's test would fail.
        if any(estimate.estimate and not estimate.std_error for estimate in self):
            return 0.0, False
        structure = np.array([evidence.structure for evidence in self._evidence])
        places = [at for at in independent_rows(structure) if self._items[at].std_error]
        if len(places) < 2:
            return min((self._items[at].p_value for at in places), default=1.0), False
        estimates, roots = (
            [self._items[x] for x in places],
            [self._evidence[x].roots for x in places],
        )
        freedom = {x: np.max([own.freedom[x][0] for own in roots], 0) for x in ("unit", "pool")}
        if all(math.isinf(estimate.df) for estimate in estimates):
            freedom["unit"] = freedom["unit"] + math.inf
        z = np.array([estimate.estimate / estimate.std_error for estimate in estimates])
        return wald_test(z, stacked(roots), self._cells, freedom)

    @cached_property
    def simultaneous_conf_int(self) -> Floats:
        """A row for each estimate. All of them hold at once, at the estimates' level."""
        level = 1 - self._largest.single_alpha(1 - self._items[0].level)
        pairs = zip(self, self._evidence, strict=True)
        return np.array([own.law.limits(np.array([x.estimate]), level) for x, own in pairs])[..., 0]

    @cached_property
    def simultaneous_p_value(self) -> Floats:
        """The p-values adjusted over the family. They agree with `simultaneous_conf_int`."""
        return self._largest.adjusted(np.array([estimate.p_value for estimate in self]))

    @property
    def notes(self) -> tuple[str, ...]:
        """A note that is not about every outcome starts with the name of its own."""
        notes = summarised(self._keys, [estimate.notes for estimate in self])
        for estimate in self:
            for note in (note for note in estimate.notes if not note.startswith(KINDS)):
                is_shared = all(note in other.notes for other in self)
                notes.append(note if is_shared else f"{estimate.outcome}: {note}")
        if self._joint_test[1]:
            notes.append(
                "With so few units or blocks for so many estimates, the joint test has little or "
                "no power. The least simultaneous p-value tests the same null."
            )
        return tuple(dict.fromkeys(notes))

    @cached_property
    def _correlation(self) -> Floats:
        return correlations(stacked([evidence.roots for evidence in self._evidence]))[0]

    @cached_property
    def _largest(self) -> Largest:
        varies = [
            x.std_error > 0 or own.law.is_rare for x, own in zip(self, self._evidence, strict=True)
        ]
        return Largest(self._correlation[varies][:, varies])

    def _entry(self, at: int) -> dict[str, Any]:
        own, (low, high) = self._items[at].to_dict(), self.simultaneous_conf_int[at].tolist()
        first = {name: own[name] for name in ("estimate", "std_error")}
        first |= dict(zip(("conf_low", "conf_high"), own["conf_int"], strict=True))
        first |= {"p_value": own["p_value"], "simultaneous_low": low, "simultaneous_high": high}
        return first | {"simultaneous_p_value": float(self.simultaneous_p_value[at])} | own

    def _take(self, places: list[int]) -> Self:
        evidence = tuple(self._evidence[at] for at in places)
        return attrs.evolve(super()._take(places), evidence=evidence)

    def _title(self) -> str:
        first = self._items[0]
        names = [x[0] for x in map(list, zip(*self._keys, strict=True)) if len(set(x)) == 1]
        where = "".join(f", {name}" for name in names[: len(names) - (len(self) == 1)] if name)
        kind = "adjusted" if len(first.beta) or len(first.gamma) else "unadjusted"
        joint = f"joint p-value {p_text(self.joint_p_value)}"
        return f"Estimates ({kind}{where}), with {100 * first.level:g}% intervals; {joint}"

    def _rows(self) -> list[Any]:
        def span(ends: Any) -> str:
            return f"{number(ends[0])} to {number(ends[1])}"

        together = zip(self, self.simultaneous_conf_int, self.simultaneous_p_value, strict=True)
        more = {
            "design effect": "design_effect",
            "effective n": "effective_n",
            "in the sample": "in_sample_estimate",
        }
        more = {word: key for word, key in more.items() if key in self._items[0]._KEYS}
        return self._table(
            ("estimate", "s.e.", "interval", "p", "simultaneous", "its p", "n", *more),
            [
                (
                    *(number(x.estimate), number(x.std_error), span(x.conf_int), p_text(x.p_value)),
                    *(span(ends), p_text(p), f"{x.n:,}"),
                    *(number(getattr(x, key)) for key in more.values()),
                )
                for x, ends, p in together
            ],
        )
