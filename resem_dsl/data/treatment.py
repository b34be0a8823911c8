"""Two-valued columns: who was treated, and who was sampled."""

import numpy as np

from resem_dsl.arrays import Floats
from resem_dsl.data import cell_text
from resem_dsl.data.column import Column
from resem_dsl.errors import DataError, listed, shown

_PAIRS = (
    ("1", "0"),
    ("true", "false"),
    ("yes", "no"),
    ("treatment", "control"),
    ("treated", "control"),
)


def indicator(column: Column, treated_label: object = None) -> Floats:
    """1 for a treated row, 0 for a control, and NaN for a gap."""
    labels = column.labels(exact_case=True)
    spelt = [_plain(level) for level in labels.levels]
    values = sorted(set(spelt))
    if len(values) > 2:
        values = [value for value in values if value not in cell_text.NUMERIC_GAP_SPELLINGS]
    if len(values) > 2 or not values:
        raise DataError(
            f"Column {shown(column.name)} must have two values, treated and control, but it has "
            f"{len(values)}: {listed(values) or 'it is empty'}. Recode it, and leave it empty for "
            "units that were not sampled."
        )
    if treated_label is not None:
        treated = _plain(cell_text.label_of(treated_label))
        if treated not in values:
            raise DataError(
                f"treated_label is {shown(treated_label)}, but column {shown(column.name)} holds "
                f"{listed(values)}. Name one of those."
            )
    else:
        known = [pair[0] for pair in _PAIRS if set(values) <= set(pair)]
        if not known:
            raise DataError(
                f"Column {shown(column.name)} holds {listed(values)}, and it is not plain which "
                "means treated. Name it with treated_label= (--treated-label)."
            )
        treated = known[0]
    coded = [float(text == treated) if text in values else np.nan for text in spelt]
    return np.array([*coded, np.nan])[labels.codes]


def _plain(label: str) -> str:
    if label.lower() in cell_text.TRUTH:
        return label.lower()
    number = cell_text.number_of(label.replace(",", "."), ".")
    return label.casefold() if number is None else cell_text.label_of(number)
