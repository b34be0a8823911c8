"""The test that several estimates are all of zero: Wald's, with Hotelling's small-sample law."""

import math

import numpy as np
from scipy import special

from resem_dsl.arrays import Floats, Ints
from resem_dsl.estimation.roots import Source, correlations


def independent_rows(structure: Floats) -> list[int]:
    """The first rows that span the others. A pairwise difference may follow from two more."""
    basis, kept = np.zeros((0, structure.shape[1])), []
    for at, row in enumerate(structure):
        rest = row - (basis @ row) @ basis
        if np.linalg.norm(rest) > 1e-9 * np.linalg.norm(row):
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
            kept.append(at)
    return kept


def joint_p_value(
    z: Floats, columns: dict[Source, Floats], cells: Ints, freedom: dict[str, Floats]
) -> float:
    """For estimates over their standard errors, `z`, with the roots `columns` of one study.

    The estimated covariance is a sum over `cells`, each like a Wishart matrix with its own
    `freedom`. It is taken for the single Wishart matrix whose entries vary as much in all, as by
    Krishnamoorthy and Yu (2004). NaN if that has fewer degrees of freedom than there are estimates.
    """
    values, vectors = np.linalg.eigh(correlations(columns)[0])
    is_real = values > 1e-10  # Two outcomes may be the same but for their units.
    whiten, rank = (vectors[:, is_real] / np.sqrt(values[is_real])).T, int(is_real.sum())
    spreads = np.sqrt(sum((block[0] ** 2).sum(1) for block in columns.values()))
    white = {source: whiten @ (block[0] / spreads[:, None]) for source, block in columns.items()}

    def noise(parts: list[Floats], df: float) -> float:
        share = np.asarray(sum((part @ part.T for part in parts), np.zeros((rank, rank))))
        return ((share**2).sum() + np.trace(share) ** 2) / max(df, 1)

    by_kind = {x: [part for s, part in white.items() if s.kind == x] for x in ("unit", "pool")}
    total = noise([x for source, x in white.items() if source.kind not in by_kind], len(cells) - 1)
    total += noise(by_kind["pool"], freedom["pool"].sum())
    order = np.argsort(cells, kind="stable")
    for units in np.split(order, np.flatnonzero(np.diff(cells[order])) + 1):
        total += noise([part[:, units] for part in by_kind["unit"]], freedom["unit"][units].sum())
    wald, df = ((whiten @ z) ** 2).sum(), rank * (rank + 1) / total
    if math.isinf(freedom["unit"].sum()):
        return float(special.chdtrc(rank, wald))
    if df <= rank - 1:
        return math.nan
    return float(special.fdtrc(rank, df - rank + 1, wald * (df - rank + 1) / (df * rank)))
