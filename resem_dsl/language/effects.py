"""Effects: the last stage of a design, which says what to estimate."""

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias, get_args

import attrs

from resem_dsl.arguments import is_number
from resem_dsl.errors import DesignError, listed, shown, suggestion
from resem_dsl.inputs import ColumnNames, Number
from resem_dsl.language.design import Design
from resem_dsl.mechanisms.arms import arm_label
from resem_dsl.mechanisms.sizes import is_label
from resem_dsl.terms.covariates import Named, terms_of, terms_text
from resem_dsl.terms.node import call_text, quoted

Kind: TypeAlias = Literal["reference", "pairwise", "means"]
KINDS: tuple[str, ...] = get_args(Kind)

# Each contrast's name, and its weight on each arm that it names.
Contrasts: TypeAlias = tuple[tuple[str, tuple[tuple[str, float], ...]], ...]


@attrs.frozen(repr=False, init=False)
class Effects(Design):
    """The last stage of a design, which names the estimands: contrasts of arms, and subgroups.

    With this stage, `analyze` returns `Estimates`, with an entry for each effect.

    Parameters
    ----------
    contrasts : {"reference", "pairwise", "means"} or mapping, optional
        Which effects to estimate.

        - "reference": each arm against the first, under the arm's name, such as `"small"`.
        - "pairwise": every pair of arms, with names such as `"aide - small"`.
        - "means": each arm's mean outcome, under the arm's name.
        - A mapping from names of your own to weights on the arms. An arm that is left out has
          weight 0.

        The default is "reference", or in a `factorial` its main effects and interactions.
    by : str or list of str, optional
        Columns that define subgroups. Each effect is estimated in each subgroup, and each subgroup
        is compared with the first. Subgroups are in alphabetical or numerical order, and several
        columns are crossed. `filled("lunch")` makes the missing values a subgroup. Without
        `Assign`, the estimates are the subgroups' means. By default there are no subgroups.

    Attributes
    ----------
    contrasts : str, tuple or None
        The kind of effects, or each contrast's name and weights.
    by : tuple
        The columns that define the subgroups.

    Notes
    -----
    An analysis may have at most 100 subgroups and 1,000 estimates. A subgroup with no outcomes, or
    too few in some arm, gets NaN and a warning.

    Examples
    --------
    >>> import resem_dsl as rd
    >>> rd.Effects({"any": {"sms": 0.5, "visit": 0.5, "control": -1}}, by="sex")
    Effects({"any": {"sms": 0.5, "visit": 0.5, "control": -1.0}}, by=sex)

    Compare every pair of class types in Project STAR:

    >>> classes = rd.Assign(rd.Bernoulli(arms=["regular", "small", "aide"]))
    >>> star = rd.example_data("star").dropna()
    >>> design = classes >> rd.Effects("pairwise")
    >>> result = rd.analyze(design, star, outcome="math", treatment="class")
    >>> round(result["aide - small"].estimate, 1)
    -8.6
    """

    contrasts: str | Contrasts | None
    by: tuple[Named, ...]
    _ORDER = 3

    def __init__(
        self,
        contrasts: Kind | Mapping[Any, Mapping[Any, Number]] | None = None,
        *,
        by: ColumnNames | None = None,
    ) -> None:
        terms = () if by is None else terms_of(by)
        if not all(isinstance(term, Named) for term in terms):
            raise DesignError('by= takes the names of columns, as in by="sex".')
        self.__attrs_init__(_contrasts(contrasts), terms)  # type: ignore[arg-type]

    def __str__(self) -> str:
        text = quoted(self.contrasts) if isinstance(self.contrasts, str) else None
        if isinstance(self.contrasts, tuple):
            text = _mapping_text([(name, _mapping_text(x)) for name, x in self.contrasts])
        by = terms_text(self.by) if len(self.by) > 1 else "".join(map(str, self.by))
        return call_text("Effects", text, by=by or None)


def _mapping_text(entries: Any) -> str:
    return f"{{{', '.join(f'{quoted(key)}: {value}' for key, value in entries)}}}"


def _contrasts(value: Any) -> str | Contrasts | None:
    if value is None or (isinstance(value, str) and value in KINDS):
        return None if value is None else str(value)
    is_nested = isinstance(value, Mapping) and all(isinstance(x, Mapping) for x in value.values())
    if not is_nested or not value:
        hint = suggestion(value, KINDS) if isinstance(value, str) else ""
        raise DesignError(
            f"Effects takes one of {listed(KINDS)}, or named contrasts such as "
            f'{{"any": {{"sms": 0.5, "visit": 0.5, "control": -1}}}}, not {shown(value)}.{hint} '
            "Subgroups go in by=."
        )
    names = [arm_label(name) if is_label(name) else "" for name in value]
    if "" in names or len(set(names)) < len(names):
        raise DesignError("Each contrast needs a name of its own, as a word or a number.")
    return tuple((x, _weights(x, given)) for x, given in zip(names, value.values(), strict=True))


def _weights(name: str, given: Mapping[Any, Any]) -> tuple[tuple[str, float], ...]:
    weights = given.values()
    if not all(is_number(x) and abs(x) < 1e50 for x in weights) or not any(weights):
        raise DesignError(
            f"The contrast {shown(name)} needs finite numbers as weights, and not all 0."
        )
    labels = list(map(arm_label, given))
    if len(set(labels)) < len(labels):
        raise DesignError(f"The contrast {shown(name)} names an arm twice. Keep one.")
    return tuple(zip(labels, map(float, weights), strict=True))
