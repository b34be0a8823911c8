"""Effects: the last stage of a design, which says what to estimate."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import attrs

from resem_dsl.arguments import is_number
from resem_dsl.errors import DesignError, listed, shown, suggestion
from resem_dsl.language.design import Design
from resem_dsl.mechanisms.arms import arm_label
from resem_dsl.mechanisms.sizes import is_label
from resem_dsl.terms.covariates import Named, terms_of, terms_text
from resem_dsl.terms.node import call_text, quoted

KINDS = ("reference", "pairwise", "means")

# Each contrast's name, and its weight on each arm that it names.
Contrasts: TypeAlias = tuple[tuple[str, tuple[tuple[str, float], ...]], ...]


@attrs.frozen(repr=False, init=False)
class Effects(Design):
    """What to estimate. By default, each arm against the first, or a factorial's effects.

    `contrasts` is "reference" (each arm against the first), "pairwise", "means", or a mapping from
    names of your own to weights on the arms. With `by`, a column or a list of them, each effect is
    estimated in each subgroup, and each subgroup is compared with the first.

    >>> Effects({"any": {"sms": 0.5, "visit": 0.5, "control": -1}}, by="sex")
    Effects({"any": {"sms": 0.5, "visit": 0.5, "control": -1.0}}, by=sex)
    """

    contrasts: str | Contrasts | None
    by: tuple[Named, ...]
    _ORDER = 3

    def __init__(self, contrasts: Any = None, *, by: Any = None) -> None:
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
