"""Raking: the calibration that multiplies each weight by a positive factor for each margin.

See equation (82) of docs/methods.md.
"""

import numpy as np
from scipy import special

from resem_dsl.arrays import Floats
from resem_dsl.errors import DataError, listed
from resem_dsl.linalg.basis import Basis, inverse
from resem_dsl.population.frame import mean_vector
from resem_dsl.studies.study import Study
from resem_dsl.terms.covariates import ClusterSize

_MOST_STEPS = 100


def raked(study: Study) -> Study:
    """`study`, with weights that give the population's means. Their sum stays as it was."""
    units = study.units
    assert units.weights is not None
    terms = tuple(x for x in study.program.stages[0].adjusted if not isinstance(x, ClusterSize))
    rows, weights = units.rows[units.has_weight], units.weights[units.has_weight]
    columns, shares = units.columns_at(terms, rows), weights / weights.sum()
    targets, basis = mean_vector(terms, units, study.frame.means), Basis.of(columns)
    tilted = _tilted(basis.to_columns.T @ (columns - targets[:, None]), shares)
    is_off = np.abs(columns @ tilted - targets) > 1e-6 * columns.std(1) + 1e-10 * np.abs(targets)
    if is_off.any():
        names = dict.fromkeys(terms[at].name for at in np.array(units.owners(terms))[is_off])
        raise DataError(
            f"Raking cannot meet the margins of {listed(names)}: no positive weights on the "
            f"{len(rows):,} rows give them all. A mean may lie outside the sample's range, or a "
            "combination of categories may be absent from it. Check means=, merge categories, or "
            "rake on fewer columns."
        )
    factors = np.ones(len(units.table))
    factors[rows] = np.maximum(tilted / shares, 1e-12)
    return study.reweighted(factors)


def _tilted(z: Floats, shares: Floats) -> Floats:
    """The shares in proportion to `shares` exp(b z) under which z has mean 0, if there are any."""

    def loss(scores: Floats) -> float:
        return float(special.logsumexp(scores))

    scores = np.log(shares)
    for _ in range(_MOST_STEPS):
        tilted = special.softmax(scores)
        mean = z @ tilted
        if np.abs(mean).max(initial=0) < 1e-12:
            break
        centred = z - mean[:, None]
        change = -inverse(centred * tilted @ centred.T) @ mean @ z
        change *= 10 / max(np.ptp(change), 10)  # A longer step can leave one row all the weight.
        while loss(scores + change) > loss(scores) + 1e-13:
            change /= 2
        scores = scores + change
    return special.softmax(scores)
