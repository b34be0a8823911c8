"""The test that several estimates are all of zero: Wald's, with a law for small samples."""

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


def wald_test(
    z: Floats, columns: dict[Source, Floats], cells: Ints, freedom: dict[str, Floats]
) -> tuple[float, bool]:
    """The p-value of estimates over their standard errors, and whether it has little power.

    The estimated covariance, whose roots are `columns`, is a sum over `cells`, each like a Wishart
    matrix with its own `freedom`. Where each is one variance, as for one outcome, the law is that
    of Welch's analysis of variance. Otherwise it is Hotelling's, for the single Wishart matrix
    whose entries vary as much in all (Krishnamoorthy and Yu 2004). NaN if there are too few units.
    """
    values, vectors = np.linalg.eigh(correlations(columns)[0])
    is_real = values > 1e-10  # Two outcomes may be the same but for their units.
    if np.linalg.norm(z @ vectors[:, ~is_real]) > 1e-4 * np.linalg.norm(z):
        return math.nan, True
    whiten, rank = (vectors[:, is_real] / np.sqrt(values[is_real])).T, int(is_real.sum())
    wald = ((whiten @ z) ** 2).sum()
    if math.isinf(freedom["unit"].sum()):
        return float(special.chdtrc(rank, wald)), False
    spreads = np.sqrt(sum((block[0] ** 2).sum(1) for block in columns.values()))
    white = {source: whiten @ (block[0] / spreads[:, None]) for source, block in columns.items()}

    def traces(parts: list[Floats], df: float) -> Floats:
        share = np.asarray(sum((part @ part.T for part in parts), np.zeros((rank, rank))))
        return np.array([(share**2).sum(), np.trace(share) ** 2]) / max(df, 1)

    by_kind = {x: [part for s, part in white.items() if s.kind == x] for x in ("unit", "pool")}
    noise = traces([x for source, x in white.items() if source.kind not in by_kind], len(cells) - 1)
    noise += traces(by_kind["pool"], freedom["pool"].sum())
    order = np.argsort(cells, kind="stable")
    for units in np.split(order, np.flatnonzero(np.diff(cells[order])) + 1):
        noise += traces([part[:, units] for part in by_kind["unit"]], freedom["unit"][units].sum())
    if noise[0] > 0.9 * noise[1]:  # They are equal when every cell's matrix has rank 1.
        A = noise.mean()
        divisor, df = rank + 2 * A - 6 * A / (rank + 2), rank * (rank + 2) / (3 * A)
        return float(special.fdtrc(rank, df, wald / divisor)), False
    wishart = rank * (rank + 1) / noise.sum()
    df = wishart - rank + 1
    if df <= 0:
        return math.nan, True
    return float(special.fdtrc(rank, df, wald * df / (wishart * rank))), df < rank
