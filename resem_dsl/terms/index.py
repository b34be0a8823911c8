"""`index`: one outcome from several items."""

import attrs

from resem_dsl import arguments
from resem_dsl.data.table import amounts_of
from resem_dsl.errors import DesignError, listed, shown
from resem_dsl.inputs import ColumnNames
from resem_dsl.terms.covariates import Named, terms_of, terms_text
from resem_dsl.terms.node import Node, call_text


@attrs.frozen(repr=False)
class Index(Node):
    """An outcome that is the mean of several items' z scores. `index` returns it.

    Attributes
    ----------
    items : tuple
        The items' columns.
    reverse : tuple
        The items whose sign is reversed.
    min_items : int
        The fewest items that a unit must have.

    Examples
    --------
    >>> import resem_dsl as rd
    >>> rd.index("math", "reading").min_items
    1
    """

    items: tuple[Named, ...]
    reverse: tuple[Named, ...]
    min_items: int

    def __str__(self) -> str:
        return call_text(
            "index",
            *self.items,
            reverse=terms_text(self.reverse) if self.reverse else None,
            min_items=self.min_items if self.min_items > 1 else None,
        )


def index(*items: ColumnNames, reverse: ColumnNames = (), min_items: int = 1) -> Index:
    """Combine several items into one outcome: the mean of their z scores.

    Each item is standardized by its mean and standard deviation in the reference arm, or in a
    survey by the whole sample's. The standard error allows for those being estimated.

    Parameters
    ----------
    *items : str or list of str
        The names of two or more columns of numbers. `numeric` turns ordered answers into numbers.
    reverse : str or list of str, optional
        The items on which a high value is bad. Their z scores change sign.
    min_items : int, default 1
        A unit's index is the mean of the items that it has, if it has at least this many. Otherwise
        its outcome is missing. The result has a note that counts the units which lack some item.

    Returns
    -------
    Index
        An outcome for `analyze` or `randomization_test`. The text `"index(a, b, reverse=[b])"`
        does as well, also on the command line.

    Notes
    -----
    A randomization test standardizes on all arms together, so that the index does not depend on the
    assignment.

    References
    ----------
    Kling, J. R., Liebman, J. B. and Katz, L. F. (2007). Experimental analysis of neighborhood
    effects. *Econometrica*, 75, 83-119.

    Examples
    --------
    >>> import resem_dsl as rd
    >>> star = rd.example_data("star").dropna()
    >>> design = "Assign(Bernoulli(arms=[regular, small, aide]))"
    >>> result = rd.analyze(design, star, outcome=rd.index("math", "reading"), treatment="class")
    >>> round(result["small"].estimate, 2)
    0.18
    """
    columns, reversed_columns = _columns(items), _columns(reverse)
    if len(columns) < 2:
        raise DesignError('An index needs two or more items, as in index("math", "reading").')
    flipped = [_item_called(term, columns) for term in reversed_columns]
    return Index(columns, tuple(flipped), arguments.whole("min_items", min_items, 1, len(columns)))


def _columns(value: object) -> tuple[Named, ...]:
    terms = terms_of(value)
    plain = tuple(x for x in terms if isinstance(x, Named) and x == Named(x.name))
    if len(plain) < len(terms):
        raise DesignError(
            "The items of an index are the names of columns of numbers. Only numeric(...) may "
            "stand around one."
        )
    return plain


def _item_called(term: Named, items: tuple[Named, ...]) -> Named:
    """An item may be reversed by its column's name, without the `numeric` around it."""
    for item in items:
        if term.name in (item.name, amounts_of(item.name)):
            return item
    raise DesignError(
        f"reverse= names {shown(term.name)}, which is not among the index's items, "
        f"{listed(item.name for item in items)}. List it as an item too."
    )
