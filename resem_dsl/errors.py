"""The exception tree, the one warning class, and the phrases that messages share."""

import difflib
import inspect
import math
import warnings
from collections.abc import Iterable


class ResemError(ValueError):
    """Anything that a user can cause. The message names the cause and the cure."""


class DesignError(ResemError):
    """The design is malformed, has no theory, or does not fit its population."""


class ParseError(DesignError):
    """A design's text is wrong at `line` and `column`, both counted from 1."""

    def __init__(self, message: str, line: int = 1, column: int = 1) -> None:
        super().__init__(message)
        self.line = line
        self.column = column


class DataError(ResemError):
    """A table cannot be read, or does not hold what the design needs."""


class EmptyArm(DataError):
    """A block has no treated unit or no control. Simulations count these and go on."""


class NoAcceptableDraw(ResemError):
    """The search gave up after `tries` candidates, of which the best had `best_distance`."""

    def __init__(self, message: str, tries: int = 0, best_distance: float = math.inf) -> None:
        super().__init__(message)
        self.tries = tries
        self.best_distance = best_distance


class OutOfReach(ResemError):
    """No sample of this population has the power asked for."""


class UnknownName(ResemError, KeyError, IndexError):
    """A result has no entry of that name, or in that place."""

    __str__ = ResemError.__str__  # A KeyError would put the message in quotes.


class RecordError(ResemError):
    """A draw record is damaged, too new, or not the one that the step needs."""


class ResemWarning(UserWarning):
    """The result stands, but something about it needs the user's attention."""


def warn(message: str) -> None:
    """Issue a `ResemWarning` that points at the first caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("resem_dsl"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ResemWarning, stacklevel=level)


def shown(value: object) -> str:
    """A user's value for a message: quoted, short, and with control characters escaped."""
    if isinstance(value, int) and value.bit_length() > 256:
        return "a huge number"
    text = repr(str(value) if isinstance(value, str) else value)
    if "\n" in text:  # A table or a plan, which is better named than shown.
        return f"a {type(value).__name__}"
    return text if len(text) <= 70 else f"{text[:66]}..."


def listed(values: Iterable[object], most: int = 8) -> str:
    """The first few of `values`, and how many more there are."""
    items = list(values)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(shown(item) for item in items[:most]) + more


def suggestion(name: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """' Did you mean ...?' when one of `known` is close to `name`, and otherwise nothing."""
    by_fold = {option.casefold(): option for option in known}
    close = difflib.get_close_matches(name.casefold()[:200], by_fold, n=1, cutoff=cutoff)
    return f" Did you mean {shown(by_fold[close[0]])}?" if close else ""
