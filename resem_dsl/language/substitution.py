"""The arguments of `Design.subs`, in each of the forms that SymPy's own takes."""

from collections.abc import Collection, Mapping
from typing import Any

from resem_dsl.errors import DesignError, listed, shown, suggestion
from resem_dsl.terms.node import is_symbol

_FORMS = "subs takes values by name, as in subs(m=60), or a mapping from symbols to values."


def by_name(
    pairs: tuple[Any, ...], values: Mapping[str, Any], known: Collection[str]
) -> dict[str, Any]:
    """The values by their symbols' names, which must be among the `known` ones."""
    found = {}
    for symbol, value in (*_entries(pairs), *values.items()):
        name = getattr(symbol, "name", None) if is_symbol(symbol) else symbol
        if not isinstance(name, str):
            raise DesignError(_FORMS)
        if name not in known:
            others = f"Its symbols are {listed(known, 20)}." if known else "It has none."
            raise DesignError(
                f"The design has no symbol {shown(name)}.{suggestion(name, known)} {others}"
            )
        found[name] = value
    return found


def _entries(pairs: tuple[Any, ...]) -> list[Any]:
    match pairs:
        case ():
            return []
        case (Mapping() as mapping,):
            return list(mapping.items())
        case (list() | tuple() as entries,):
            if all(isinstance(x, tuple | list) and len(x) == 2 for x in entries):
                return list(entries)
        case (_, _):
            return [pairs]
    raise DesignError(_FORMS)
