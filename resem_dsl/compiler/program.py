"""The lowered form: what every design becomes, and all that the back ends know of it."""

import math
from typing import Literal

import attrs

from resem_dsl.language.covariates import Named, Terms, union
from resem_dsl.language.criteria import Accept, Threshold
from resem_dsl.language.design import Coefficients, Design
from resem_dsl.language.mechanisms import Size

Role = Literal["sampling", "assignment"]


@attrs.frozen
class Letters:
    """The paper's letters for the parts of a stage, and our words for its groups."""

    stage: str
    balanced: str
    rank: str
    adjusted: str
    coefficient: str
    group: str
    groups: str


LETTERS = {
    "sampling": Letters("S", "W", "J", "E", "gamma", "stratum", "strata"),
    "assignment": Letters("T", "X", "K", "C", "beta", "block", "blocks"),
}


@attrs.frozen
class Stage:
    """Choose `size` units within `groups`, keeping `balanced` under `threshold`.

    `adjustable` is what the estimator adjusts this stage for if `is_adjusted`, and otherwise what
    `Adjust()` would. `coefficients` is None when they are to be estimated.
    """

    role: Role
    size: Size
    groups: tuple[str, ...] = ()
    balanced: Terms = ()
    threshold: Threshold = math.inf
    is_greedy: bool = False
    adjustable: Terms = ()
    is_adjusted: bool = False
    coefficients: Coefficients | None = None

    @property
    def letters(self) -> Letters:
        return LETTERS[self.role]

    @property
    def is_constrained(self) -> bool:
        return self.threshold not in (math.inf, Accept(1.0))

    @property
    def adjusted(self) -> Terms:
        return self.adjustable if self.is_adjusted else ()

    @property
    def is_contained(self) -> bool:
        """Whether the adjustment covers every covariate that the criterion constrains."""
        return not self.is_constrained or set(self.balanced) <= set(self.adjustable)


@attrs.frozen
class Program:
    """The stages of `design`. With `clusters`, their units are the clusters' scaled totals."""

    design: Design
    sampling: Stage | None
    assignment: Stage | None
    clusters: str | None = None
    is_joint: bool = False

    @property
    def stages(self) -> tuple[Stage, ...]:
        return tuple(stage for stage in (self.sampling, self.assignment) if stage is not None)

    @property
    def covariates(self) -> Terms:
        """Every covariate that a criterion or the estimator uses."""
        return union(*((*stage.balanced, *stage.adjusted) for stage in self.stages))

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the data's columns that the design uses."""
        names = [term.name for term in self.covariates if isinstance(term, Named)]
        names += [name for stage in self.stages for name in stage.groups]
        return tuple(dict.fromkeys(names if self.clusters is None else [*names, self.clusters]))

    @property
    def regressors(self) -> Terms:
        """The covariates that the analysis uses. It takes no credit for a greedy search."""
        sets = [(*(() if s.is_greedy else s.balanced), *s.adjusted) for s in self.stages]
        return union(*sets)

    @property
    def has_limit_law(self) -> bool:
        return not any(stage.is_greedy for stage in self.stages)

    @property
    def is_weighted(self) -> bool:
        """Whether units are weighted by their strata. If blocks cut across strata they are not."""
        if self.sampling is None or not self.sampling.groups:
            return False
        return self.assignment is None or set(self.sampling.groups) <= set(self.assignment.groups)

    @property
    def unit_word(self) -> str:
        return "units" if self.clusters is None else "clusters"
