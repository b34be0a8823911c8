"""The lowered form: what every design becomes, and all that the back ends know of it."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import attrs

from resem_dsl.criteria.criterion import Criterion
from resem_dsl.criteria.mahalanobis import NO_CRITERION
from resem_dsl.language.design import Coefficients, Design
from resem_dsl.mechanisms.arms import Arms
from resem_dsl.mechanisms.mechanism import Mechanism
from resem_dsl.mechanisms.sizes import Split
from resem_dsl.terms.covariates import Named, Terms, union
from resem_dsl.terms.labels import Clusters, columns_of
from resem_dsl.terms.roles import Role

if TYPE_CHECKING:
    from resem_dsl.arrays import Floats
    from resem_dsl.criteria.shape import Shape
    from resem_dsl.laws.region import Region

METHODS = ("corrected", "paper")
PAPER_LACKS_IT = (
    "The paper has no estimator for samples with weights, unequal chances or stages on different "
    "units. Use the default method."
)


@attrs.frozen
class Stage:
    """`mechanism` splits the units that the stage before it kept, until `criterion` is met.

    `adjustable` is what the estimator adjusts this stage for if `is_adjusted`, and otherwise what
    `Adjust()` would. `coefficients` is None when they are to be estimated. They are then the
    "optimal" ones, or a regression's own `slopes`: "separate" for each arm, or "shared" by all.

    `number` counts the stages of its kind so far. It `is_weighed` if the earlier stages may leave
    its rows with unequal weights. Its units are then weighted totals. It `is_subsampled` if the
    next stage samples other units than its own.
    """

    mechanism: Mechanism
    criterion: Criterion = NO_CRITERION
    adjustable: Terms = ()
    is_adjusted: bool = False
    coefficients: Coefficients | None = None
    slopes: Literal["optimal", "separate", "shared"] = "optimal"
    number: int = 1
    is_weighed: bool = False
    search: str = "rejection"
    is_subsampled: bool = False

    @cached_property
    def role(self) -> Role:
        return self.mechanism._role.numbered(self.number)

    @property
    def unit_word(self) -> str:
        return "units" if self.mechanism.clusters is None else "clusters"

    @property
    def columns(self) -> tuple[str, ...]:
        """Those that its mechanism reads."""
        mechanism = self.mechanism
        return tuple(
            filter(None, (*self.groups, *columns_of(mechanism.clusters), mechanism._amount))
        )

    @cached_property
    def split(self) -> Split:
        return self.mechanism._split

    @property
    def groups(self) -> tuple[str, ...]:
        return self.mechanism._groups

    @property
    def balanced(self) -> Terms:
        return self.criterion.covariates

    @property
    def credited(self) -> Terms:
        """The balanced covariates that the analysis uses. Without a limit law it can use none."""
        return self.balanced if self.mechanism._has_limit_law else ()

    @property
    def on_means(self) -> bool:
        """Whether the criterion is on the individuals' means, where those are not the units'."""
        # To balance the totals of unequally weighted units can force their means apart.
        if self.is_weighed and self.mechanism._is_even:
            return bool(self.balanced)
        is_plain = self.mechanism.clusters is None and self.mechanism._is_even
        return self.criterion._distance.on == "means" and not is_plain

    @property
    def is_constrained(self) -> bool:
        return self.criterion._is_binding

    @property
    def is_round(self) -> bool:
        """Whether its criterion does the same to every direction, so that its rank says all."""
        return self.criterion._is_round

    @property
    def is_plain(self) -> bool:
        """Whether its criterion is the paper's: a ball."""
        return self.is_round and not self.criterion._is_ranked

    @property
    def walks(self) -> bool:
        return self.search == "walk" and self.is_constrained

    def region(self, rank: int) -> "Region":
        """Where a round criterion keeps the imbalance: `rank` coordinates for each part but one.

        Any other has a `shape`, by which the estimator narrows the variance itself.
        """
        criterion = self.criterion if self.is_round else NO_CRITERION
        return criterion._region(rank * (len(self.split.parts) - 1))

    def having_reached(self, distance: float, among: int | None = None) -> "Stage":
        """For a law that takes no more credit than a best draw at that `distance` earns."""
        if not self.criterion._may_tie:
            return self
        among = (among or self.criterion._best_of) if distance else 1
        own = self.criterion._with_best(reached=distance, among=among)
        return attrs.evolve(self, criterion=own)

    def shape(self, differences: "Floats", owners: Sequence[int]) -> "Shape":
        from resem_dsl.criteria.shape import Shape

        return Shape.of(self.criterion, differences, owners, self.mechanism._arms)

    @property
    def adjusted(self) -> Terms:
        return self.adjustable if self.is_adjusted else ()

    def coefficient_names(self, columns: tuple[str, ...]) -> tuple[str, ...]:
        """The columns, for each arm or each difference from the first arm that has coefficients."""
        arms = self.split.kept if self.slopes == "separate" else self.split.parts[1:]
        if len(arms) == 1 or self.slopes == "shared":
            return columns
        return tuple(f"{arm}: {column}" for arm in arms for column in columns)

    @property
    def removes_balanced(self) -> bool:
        """Whether estimated coefficients leave nothing for the criterion to constrain."""
        return self.coefficients is None and set(self.balanced) <= set(self.adjusted)

    @property
    def is_contained(self) -> bool:
        """Whether the adjustment covers every covariate that the criterion constrains."""
        return not self.is_constrained or set(self.balanced) <= set(self.adjustable)


@attrs.frozen
class Effect:
    """Something to estimate: the arms' means, each times its weight."""

    name: str
    weights: tuple[float, ...]

    @property
    def total(self) -> float:
        """The sum of the weights, which is exactly 0 for a difference between arms."""
        total = sum(self.weights)
        return total if abs(total) > 1e-12 * max(map(abs, self.weights)) else 0.0


@attrs.frozen
class Program:
    """The stages of `design`, and its effects, which are wanted in each subgroup of `by`.

    With `clusters`, the units are their scaled totals, as in the paper, unless it `is_ratio`.

    In the paper's designs, every stage acts on the same units, and those of a block have equal
    weights. Any other sample `is_complex`: it is known by its rows' chances at each stage.
    """

    design: Design
    stages: tuple[Stage, ...]
    effects: tuple[Effect, ...]
    is_joint: bool = False
    by: tuple[Named, ...] = ()
    is_plural: bool = False  # Whether results come as a sequence, even if it holds just one.
    is_ratio: bool = False
    is_complex: bool = False

    @property
    def arms(self) -> tuple[str, ...]:
        """The parts that the last stage keeps. A survey has one."""
        return self.stages[-1].split.kept

    @property
    def named_arms(self) -> Arms | None:
        return self.stages[-1].mechanism._arms

    @property
    def has_arms(self) -> bool:
        return len(self.arms) > 1

    @property
    def samplings(self) -> tuple[Stage, ...]:
        """The stages that leave units out of the study."""
        return tuple(stage for stage in self.stages if stage.split.drops)

    @property
    def strata(self) -> tuple[str, ...]:
        """The columns that set the units' weights, in a sample that is not complex."""
        return self.stages[0].groups if self.samplings and not self.is_complex else ()

    @property
    def sample_size(self) -> int | None:
        """The number of units in the study, if the design says."""
        return self.stages[0].split.drawn if self.samplings and not self.is_complex else None

    @property
    def clusters(self) -> Clusters:
        """Those that are the study's units. A complex survey's units are its rows."""
        return self.stages[-1].mechanism.clusters if self.has_arms or not self.is_complex else None

    @property
    def frame_clusters(self) -> Clusters:
        """Those that are the population's units. Each stage of a complex sample has its own."""
        return None if self.is_complex else self.clusters

    @property
    def has_totals(self) -> bool:
        """Whether the study's units are totals, over their rows or times their weights."""
        return self.clusters is not None or self.stages[-1].is_weighed

    @property
    def experiment(self) -> "Program":
        """The assignment alone, with the sample as its population."""
        return attrs.evolve(self, stages=self.stages[-1:], is_complex=False, is_joint=False)

    @property
    def covariates(self) -> Terms:
        """Every covariate that a criterion or the estimator uses."""
        return union(*((*stage.balanced, *stage.adjusted) for stage in self.stages))

    @property
    def named_covariates(self) -> list[Named]:
        return [term for term in self.covariates if isinstance(term, Named)]

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the data's columns that the design uses."""
        names = [term.name for term in self.named_covariates]
        names += [name for stage in self.stages for name in stage.groups]
        names += [term.name for term in self.by]
        return tuple(dict.fromkeys([*names, *(x for stage in self.stages for x in stage.columns)]))

    @property
    def regressors(self) -> Terms:
        """The covariates that the analysis uses."""
        return union(*((*stage.credited, *stage.adjusted) for stage in self.stages))

    def on_ratios(self) -> "Program":
        """With clusters that count by their sizes, so that every mean is the individuals'."""
        if not (self.has_totals or self.is_complex):
            return self

        def regressed(stage: Stage) -> Stage:
            is_own = stage.is_adjusted and stage.slopes == "optimal"
            is_own &= self.is_complex or self.is_own(stage)
            return attrs.evolve(stage, slopes="separate") if is_own else stage

        return attrs.evolve(self, stages=tuple(map(regressed, self.stages)), is_ratio=True)

    def reported(
        self, stage: Stage, coefficients: "Floats", columns: tuple[str, ...], first_share: float
    ) -> tuple["Floats", tuple[str, ...]]:
        """A stage's coefficients on these `columns`, and their names.

        Two arms of clusters have one set, as other units do. It does what their two slopes do.
        """
        if (
            self.is_ratio
            and not self.by
            and stage.slopes == "separate"
            and len(stage.split.kept) == 2
        ):
            first, second = coefficients.reshape(2, -1)
            return (1 - first_share) * first + first_share * second, columns
        return coefficients, stage.coefficient_names(columns)

    def is_own(self, stage: Stage) -> bool:
        """Whether, once means are ratios, a stage's adjustment is among the individuals who count.

        A subgroup's population means are not known, so sampling then adjusts for everyone's.
        """
        return not (self.by and stage.split.drops)

    def is_credited(self, stage: Stage) -> bool:
        """Whether a complex sample's analysis takes credit for a sampling stage's criterion."""
        first = self.stages[0]
        is_calibrated = first.coefficients is None and set(stage.balanced) <= set(first.adjusted)
        return stage.is_constrained and not is_calibrated

    def credited_in_ratios(self, stage: Stage) -> Terms:
        """The balanced covariates that the analysis still uses once means are ratios."""
        is_weighed = self.has_totals and self.stages[-1].is_adjusted
        is_removed = stage.removes_balanced and self.is_own(stage)
        return () if is_weighed or is_removed else stage.credited

    @property
    def regressors_in_ratios(self) -> tuple[Terms, Terms, Terms]:
        """Those taken among the individuals who count, as totals, and among all individuals."""
        own, raw, overall = list[Terms](), list[Terms](), list[Terms]()
        means = overall if self.by else own
        for stage in self.stages:
            (own if self.is_own(stage) else raw).append(stage.adjusted)
            (means if stage.on_means else raw).append(self.credited_in_ratios(stage))
        return union(*own), union(*raw), union(*overall)

    @property
    def has_limit_law(self) -> bool:
        return all(stage.mechanism._has_limit_law for stage in self.stages)

    @cached_property
    def is_weighted(self) -> bool:
        """Whether units are weighted by their strata. If blocks cut across strata they are not."""
        last = self.stages[-1]
        is_nested = set(self.strata) <= set(last.groups) and not last.mechanism._merges_groups
        return bool(self.strata) and is_nested

    @property
    def unit_word(self) -> str:
        return "units" if self.clusters is None else "clusters"

    def smallest_arm(self, n: float) -> float:
        """The number of units in the smallest arm of a study of `n`."""
        return n * min(self.stages[-1].split.shares(n)) if self.has_arms else n

    def with_stages(self, **changes: object) -> "Program":
        """This program with the same fields of each stage changed."""
        stages = tuple(attrs.evolve(stage, **changes) for stage in self.stages)  # type: ignore[arg-type]
        return attrs.evolve(self, stages=stages)
