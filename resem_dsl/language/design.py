"""Stages, and the designs that `>>` makes of them."""

import html
import math
from collections.abc import Mapping
from typing import Any, ClassVar, TypeAlias

import attrs

from resem_dsl.arguments import is_number
from resem_dsl.criteria.criterion import Balanced, Criterion, Distance, Unbounded
from resem_dsl.errors import DesignError, shown
from resem_dsl.mechanisms.mechanism import Mechanism
from resem_dsl.terms.covariates import Terms, terms_of, terms_text
from resem_dsl.terms.node import Node, call_text, quoted

# In the order of the encoded columns, or by their names.
Coefficients: TypeAlias = tuple[float, ...] | tuple[tuple[str, float], ...]
JOINS = ">> joins Survey(...), Assign(...), Adjust(...) and Effects(...)"
_ONE_OF_EACH = "single_stage joins two stages: single_stage(Survey(...) >> Assign(...))."


class Design(Node):
    """A stage, or several joined by `>>`. Designs are immutable, hashable and picklable."""

    __slots__ = ()
    _ORDER: ClassVar[int]  # A stage's place in a design.

    @property
    def stages(self) -> tuple["Design", ...]:
        return (self,)

    @property
    def is_single_stage(self) -> bool:
        return False

    def __rshift__(self, other: object) -> "Design":
        if not isinstance(other, Design):
            raise DesignError(_not_a_stage(other))
        stages = (*self.stages, *other.stages)
        ranks = [stage._ORDER for stage in stages]
        later = [rank for rank in ranks if rank != Survey._ORDER]
        if ranks != sorted(ranks) or len(set(later)) < len(later):
            written = " >> ".join(type(stage).__name__ for stage in stages)
            raise DesignError(
                f"The stages are out of order or repeated: {written}. "
                "Write Survey >> Assign >> Adjust >> Effects. Only Survey may be repeated."
            )
        if other.is_single_stage:
            raise DesignError(_ONE_OF_EACH)
        return Chain(stages, self.is_single_stage)

    def __rrshift__(self, other: object) -> "Design":
        raise DesignError(_not_a_stage(other))

    def __or__(self, other: object) -> "Design":
        raise DesignError(
            "A criterion goes inside its stage: Survey(SRS(n) | mahalanobis(...) <= a). "
            "Stages are joined with >>."
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


@attrs.frozen(repr=False)
class Chain(Design):
    links: tuple[Design, ...]
    is_joint: bool = False

    @property
    def stages(self) -> tuple[Design, ...]:
        return self.links

    @property
    def is_single_stage(self) -> bool:
        return self.is_joint

    def __str__(self) -> str:
        text = "\n>> ".join(map(str, self.links))
        return (
            "single_stage(\n  {}\n)".format(text.replace("\n", "\n  ")) if self.is_joint else text
        )


@attrs.frozen(repr=False, init=False)
class Splitting(Design):
    """A stage that splits units, with any mechanism that is meant for it.

    `search="walk"` reaches thresholds that rejection cannot, but is uniform only in the limit.
    """

    mechanism: Mechanism
    criterion: Criterion | None
    search: str
    _EXAMPLES: ClassVar[str]

    def __init__(self, mechanism: Any, *, search: str = "rejection") -> None:
        stage, criterion = type(self).__name__, None
        if isinstance(mechanism, Distance | Unbounded):
            raise DesignError(
                f"The criterion in {stage}({mechanism}) has no threshold. "
                "Write `mechanism | mahalanobis(...) <= accept(0.01)`, or give a number."
            )
        if isinstance(mechanism, Balanced):
            mechanism, criterion = mechanism.mechanism, mechanism.criterion
        if not isinstance(mechanism, Mechanism) or mechanism._role.node != stage:
            raise DesignError(f"{stage} takes {self._EXAMPLES}, not {shown(mechanism)}.")
        if not isinstance(search, str) or search not in ("rejection", "walk"):
            raise DesignError(f'search= is "rejection" or "walk", not {shown(search)}.')
        if search == "walk":
            _check_walk(mechanism, criterion)
        self.__attrs_init__(mechanism, criterion, str(search))

    def __str__(self) -> str:
        constraint = "" if self.criterion is None else f" | {self.criterion}"
        search = None if self.search == "rejection" else quoted(self.search)
        return call_text(type(self).__name__, f"{self.mechanism}{constraint}", search=search)


def _check_walk(mechanism: Mechanism, criterion: Criterion | None) -> None:
    if criterion is None or criterion._is_ranked:
        raise DesignError(
            'search="walk" looks for a draw within a threshold, such as accept(1e-20), and this '
            "stage has none, or takes the best of some draws. Give it one, or drop search=."
        )
    if not mechanism._is_even:
        raise DesignError(
            f'search="walk" treats all units alike, so it would not keep the chances of '
            f"{mechanism}. Drop search=, and use accept(p) or best_of(m)."
        )


class Survey(Splitting):
    """The stage that samples units from the population, or from what the Survey before it kept.

    >>> from resem_dsl import SRS, accept, mahalanobis
    >>> Survey(SRS(400) | mahalanobis("meals", "ell") <= accept(0.01))
    Survey(SRS(400) | mahalanobis(meals, ell) <= accept(0.01))
    """

    __slots__ = ()
    _EXAMPLES, _ORDER = "SRS(...), PPS(...) or Weighted(...)", 0


class Assign(Splitting):
    """The stage that assigns the sampled units, or all units, to arms.

    >>> from resem_dsl import CRE, mahalanobis
    >>> Assign(CRE(160) | mahalanobis("meals") <= 0.1)
    Assign(CRE(160) | mahalanobis(meals) <= 0.1)
    """

    __slots__ = ()
    _EXAMPLES, _ORDER = "CRE(...), Bernoulli(...) or GreedyPairSwitch(...)", 1


@attrs.frozen(repr=False, init=False)
class Adjust(Design):
    """Regression adjustment.

    `sample` (the paper's C) is known for the sampled units, and defaults to the covariates of both
    criteria. `population` (E) has known population means, and defaults to those of the sampling
    criterion. C always takes in E. `beta` and `gamma` fix their coefficients, in order or by name.
    A single 0 stands for all zeros. Left out, they are the estimated optimal ones.

    Each arm has its own slopes on C, unless `slopes="shared"` fits one set for all of them. That
    is the analysis of covariance, which does better with few units in each arm.

    >>> Adjust(sample=["meals", "api99"], population=["meals"])
    Adjust(sample=[meals, api99], population=[meals])
    """

    sample: Terms | None
    population: Terms | None
    beta: Coefficients | None
    gamma: Coefficients | None
    slopes: str
    _ORDER = 2

    def __init__(
        self,
        sample: Any = None,
        population: Any = None,
        *,
        beta: Any = None,
        gamma: Any = None,
        slopes: str = "separate",
    ) -> None:
        if not isinstance(slopes, str) or slopes not in ("separate", "shared"):
            raise DesignError(f'slopes= is "separate" or "shared", not {shown(slopes)}.')
        self.__attrs_init__(
            None if sample is None else terms_of(sample),
            None if population is None else terms_of(population),
            _coefficients("beta", beta),
            _coefficients("gamma", gamma),
            str(slopes),
        )

    def __str__(self) -> str:
        return call_text(
            "Adjust",
            sample=None if self.sample is None else terms_text(self.sample),
            population=None if self.population is None else terms_text(self.population),
            beta=_coefficients_text(self.beta),
            gamma=_coefficients_text(self.gamma),
            slopes=None if self.slopes == "separate" else quoted(self.slopes),
        )


def single_stage(design: Design) -> Design:
    """Accept or reject the sample and the assignment together.

    The limit law is that of the two-stage design, but the tries multiply instead of adding.

    >>> from resem_dsl import CRE, SRS
    >>> single_stage(Survey(SRS(40)) >> Assign(CRE(20))).is_single_stage
    True
    """
    kinds = [type(stage) for stage in design.stages] if isinstance(design, Design) else []
    if kinds[:2] != [Survey, Assign]:
        raise DesignError(_ONE_OF_EACH)
    for stage in design.stages[:2]:
        assert isinstance(stage, Splitting)
        if stage.search == "walk" or (stage.criterion is not None and stage.criterion._is_ranked):
            raise DesignError(
                "single_stage rejects the sample and the arms together, so it cannot walk or take "
                "the best of some draws. Use two stages, which have the same limit law."
            )
    return Chain(design.stages, is_joint=True)


def _not_a_stage(value: object) -> str:
    return f"{JOINS}, and {shown(value)} is none of them."


def _coefficients(name: str, value: Any) -> Coefficients | None:
    if value is None:
        return None
    is_named = isinstance(value, Mapping)
    value = value.tolist() if hasattr(value, "tolist") else value
    numbers = value.values() if is_named else value if isinstance(value, list | tuple) else [value]
    if not all(is_number(number) and math.isfinite(number) for number in numbers):
        raise DesignError(
            f"{name} must be finite numbers, in a list or by column name, not {shown(value)}."
        )
    if is_named:
        return tuple(sorted((str(column), float(number)) for column, number in value.items()))
    return tuple(map(float, numbers))


def _coefficients_text(values: Any) -> str | None:
    if values and isinstance(values[0], tuple):
        return f"{{{', '.join(f'{quoted(name)}: {number}' for name, number in values)}}}"
    return None if values is None else str(list(values))
