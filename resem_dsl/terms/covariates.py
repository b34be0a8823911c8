"""The terms that a covariate set is made of."""

import hashlib
import sys
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import attrs
import numpy as np

from resem_dsl.data.column import Column
from resem_dsl.data.reading import read_table
from resem_dsl.data.table import amounts_of, column_of
from resem_dsl.errors import DesignError, shown
from resem_dsl.terms.node import Node, call_text, is_symbol, name_text, quoted

MAX_COLUMNS = 1000


@attrs.frozen(repr=False)
class Named(Node):
    """A column of the data."""

    name: str
    is_categorical: bool = False
    is_filled: bool = False

    def __str__(self) -> str:
        inner = amounts_of(self.name)
        text = call_text("numeric", name_text(inner)) if inner else name_text(self.name)
        text = call_text("categorical", text) if self.is_categorical else text
        return call_text("filled", text) if self.is_filled else text


@attrs.frozen(repr=False)
class Given(Node):
    """A column given as an array. Two with the same values are the same covariate."""

    digest: str
    column: Column = attrs.field(eq=False)
    is_categorical: bool = False
    is_filled: bool = False

    @property
    def name(self) -> str:
        return self.column.name

    def __str__(self) -> str:
        return f"<array {name_text(self.name)}>"


@attrs.frozen(repr=False)
class Covariates(Node):
    """A set of covariates known only by a name, for symbolic work.

    >>> Covariates("W")
    Covariates("W")
    """

    name: str = attrs.field()

    @name.validator
    def _is_text(self, _: object, name: object) -> None:
        if not isinstance(name, str) or not name:
            raise DesignError(f'Covariates takes a name, as in Covariates("W"), not {shown(name)}.')

    def __str__(self) -> str:
        return call_text("Covariates", quoted(self.name))


@attrs.frozen(repr=False)
class ClusterSize(Node):
    """The number of individuals in a cluster. Lowering adds it to a clustered adjustment."""

    name: str = "cluster size"

    def __str__(self) -> str:
        return self.name


Term: TypeAlias = Named | Given | Covariates | ClusterSize
Terms: TypeAlias = tuple[Term, ...]


def categorical(column: Any) -> Term:
    """Read a column's numbers as codes for categories, so that it becomes dummies.

    >>> categorical("race")
    categorical(race)
    """
    return attrs.evolve(_one_column("categorical", column), is_categorical=True)


def filled(column: Any) -> Term:
    """Allow gaps in a covariate: fill them with its mean, and add an indicator of them.

    In a column of categories, the gaps become one more category.

    >>> filled("enroll")
    filled(enroll)
    """
    return attrs.evolve(_one_column("filled", column), is_filled=True)


def numeric(column: Any) -> Term:
    """Read a column as plain numbers: labels as their codes, money or measures, and dates as days.

    It also serves as an outcome, and the text "numeric(visit)" wherever a column is named.

    >>> numeric("visit")
    numeric(visit)
    """
    term = _one_column("numeric", column)
    if isinstance(term, Given):
        return attrs.evolve(_given(term.column.amounts()), is_filled=term.is_filled)
    name = term.name if amounts_of(term.name) else f"numeric({term.name})"
    return attrs.evolve(term, name=name)


def _one_column(function: str, column: Any) -> Named | Given:
    terms = terms_of(column)
    if len(terms) != 1 or not isinstance(terms[0], Named | Given):
        raise DesignError(f'{function} takes one column, as in {function}("age").')
    return terms[0]


def terms_of(source: Any) -> Terms:
    """The terms in names, arrays, frames, placeholders, or lists of those, without repeats."""
    terms = union(_flatten(source, 0))
    if len(terms) > MAX_COLUMNS:
        raise DesignError(
            f"A covariate set may have at most {MAX_COLUMNS:,} columns, and this has "
            f"{len(terms):,}. Keep those that predict the outcome best."
        )
    return terms


def union(*sets: Iterable[Term]) -> Terms:
    return tuple(dict.fromkeys(term for terms in sets for term in terms))


def terms_text(terms: Terms) -> str:
    return f"[{', '.join(map(str, terms))}]"


def _flatten(source: Any, depth: int) -> list[Term]:
    if isinstance(source, Named | Given | Covariates):
        return [source]
    if isinstance(source, str) and source:
        return [Named(str(source))]
    if is_symbol(source):
        return [Covariates(source.name)]
    if isinstance(source, list | tuple) and depth < 50:
        return [term for item in source for term in _flatten(item, depth + 1)]
    if "pandas" in sys.modules and isinstance(source, sys.modules["pandas"].Index):
        return _flatten(source.tolist(), depth + 1)
    if isinstance(source, Mapping) or hasattr(source, "columns"):
        table = read_table(source, all_rows=True)
        width = len(source) if isinstance(source, Mapping) else len(source.columns)
        return [_given(table.load(at)) for at in range(width)]
    if hasattr(source, "__array__") and not np.isscalar(source):
        return _from_array(source)
    raise DesignError(
        f"{shown(source)} is not a covariate. Give column names in a list, a NumPy array or data "
        'frame with a row for each unit, or a placeholder such as Covariates("W").'
    )


def _from_array(source: Any) -> list[Term]:
    if np.ndim(source) == 1:
        name = getattr(source, "name", None)
        return [_given(column_of(name or "x1", source))]
    matrix = np.asanyarray(source)
    if matrix.ndim != 2 or matrix.shape[1] > MAX_COLUMNS:
        raise DesignError(
            f"A covariate array needs a row for each unit and at most {MAX_COLUMNS:,} columns, "
            f"but this one has shape {matrix.shape}."
        )
    matrix = np.asarray(matrix) if isinstance(matrix, np.matrix) else matrix
    return [_given(column_of(f"x{at + 1}", values)) for at, values in enumerate(matrix.T)]


def _given(column: Column) -> Given:
    # A private copy keeps the design unchanged when its owner later edits the array.
    is_numeric = column.values.dtype.kind in "biuf"
    values = np.array(column.numbers() if is_numeric else column.values)
    values.flags.writeable = False
    content = values.data if is_numeric else repr((column.is_categorical, list(values))).encode()
    return Given(hashlib.sha256(content).hexdigest(), attrs.evolve(column, values=values))
