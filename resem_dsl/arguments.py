"""Checks on the scalar arguments of public functions."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import attrs

from resem_dsl.errors import ResemError, listed, shown, suggestion

_Group = TypeVar("_Group", bound=attrs.AttrsInstance)
_Option = TypeVar("_Option", bound=str)


def gathered(group: type[_Group], arguments: Mapping[str, Any], **fixed: Any) -> _Group:
    """A `group` of options, from those of a function's `arguments` that it has fields for.

    So an option is declared in its group, and every function that names it passes it on.
    """
    names = arguments.keys() & attrs.fields_dict(group)
    return group(**{name: arguments[name] for name in names} | fixed)


def is_number(value: object) -> bool:
    """Whether `value` is a real number that a float can hold. True and False are not."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return False
    try:
        return not math.isnan(value)
    except OverflowError:
        return False


def whole(name: str, value: Any, least: int = 1, most: int = 2**62) -> int:
    if not is_number(value) or math.isinf(value) or value != int(value) or value < least:
        raise ResemError(f"{name} must be a whole number, {least} or more, not {shown(value)}.")
    if value > most:
        raise ResemError(f"{name} must be at most {most:,}, not {shown(value)}.")
    return int(value)


def tries_limit(max_tries: Any) -> int | None:
    return None if max_tries is None else whole("max_tries", max_tries)


def finite(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    if not is_number(value) or math.isinf(value):
        raise ResemError(f"{name} must be a finite number, not {shown(value)}.")
    if not least <= value <= most:
        span = f"{least:g} or more" if math.isinf(most) else f"between {least:g} and {most:g}"
        raise ResemError(f"{name} must be {span}, not {shown(value)}.")
    return float(value)


def probability(name: str, value: Any) -> float:
    if not is_number(value) or not 0 < value < 1:
        raise ResemError(f"{name} must be above 0 and below 1, not {shown(value)}.")
    return float(value)


def one_of(name: str, value: Any, options: Sequence[_Option]) -> _Option:
    if not isinstance(value, str) or value not in options:
        hint = suggestion(value, options) if isinstance(value, str) else ""
        raise ResemError(f"{name} must be one of {listed(options)}, not {shown(value)}.{hint}")
    return options[options.index(value)]
