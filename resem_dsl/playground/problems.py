"""The kinds of error that the page treats in ways of their own."""

from resem_dsl.errors import DataError, ResemError


class Incomplete(ResemError):
    """Nothing is wrong, but a simulation needs more: an outcome, or columns that exist."""


class InvalidValues(Incomplete):
    """The numbers chosen for a design's symbols give no valid design, although others do."""


class Unreadable(DataError):
    """The user's file cannot be read with the options given."""


class UnknownColumn(DataError):
    """The design uses a column `name` that the data lacks. It probably `meant` another."""

    def __init__(self, message: str, name: str = "", meant: str | None = None) -> None:
        super().__init__(message)
        self.name = name
        self.meant = meant
