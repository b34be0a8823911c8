"""Formulas written out plainly, apart from the code under test."""

import itertools

import numpy as np


def covariance(a, b=None):
    a = np.asarray(a, float).reshape(len(a), -1)
    b = a if b is None else np.asarray(b, float).reshape(len(b), -1)
    return (a - a.mean(0)).T @ (b - b.mean(0)) / max(len(a) - 1, 1)


def explained(y, Z):
    return (covariance(y, Z) @ np.linalg.pinv(covariance(Z)) @ covariance(Z, y)).item()


def distance(Z, chosen, groups=None, *, is_sample=False, shares=None):
    """M_S or M_T, summed over strata or blocks."""
    Z = np.asarray(Z, float).reshape(len(Z), -1)
    groups = np.zeros(len(Z)) if groups is None else np.asarray(groups)
    gap, variance = 0, 0
    for group in np.unique(groups):
        z, c = Z[groups == group], chosen[groups == group]
        share = len(z) / len(Z) if shares is None else shares[group]
        other, factor = (z, -1 / len(z)) if is_sample else (z[~c], 1 / (~c).sum())
        gap += share * (z[c].mean(0) - other.mean(0))
        variance += share**2 * (1 / c.sum() + factor) * covariance(z)
    return gap @ np.linalg.pinv(variance, rcond=1e-10, hermitian=True) @ gap


def choices(groups, counts):
    """Every boolean array that has `counts[g]` of the units of each group g."""
    groups = np.asarray(groups)
    options = [
        itertools.combinations(np.flatnonzero(groups == group), count)
        for group, count in counts.items()
    ]
    for parts in itertools.product(*options):
        yield np.isin(np.arange(len(groups)), np.concatenate(parts))


def interacted_ols(y, treated, centred):
    """The coefficient of the treatment with full interactions, and its HC2 standard error."""
    design = np.column_stack([np.ones(len(y)), treated, centred, treated[:, None] * centred])
    solver = np.linalg.pinv(design)
    residuals, leverage = y - design @ solver @ y, np.diag(design @ solver)
    return solver[1] @ y, np.sqrt(solver[1] ** 2 @ (residuals**2 / (1 - leverage)))


def splits(groups, counts):
    """Every array of arms that has `counts[g][q]` of the units of each group g in each arm q."""
    groups = np.asarray(groups)
    options = [set(itertools.permutations(np.repeat(range(len(row)), row))) for row in counts]
    for parts in itertools.product(*map(sorted, options)):
        arms = np.empty(len(groups), int)
        for group, part in enumerate(parts):
            arms[groups == group] = part
        yield arms


def arm_distance(Z, arms, groups=None, shares=None):
    """The distance of each arm's means from the first arm's, summed over blocks."""
    Z = np.asarray(Z, float).reshape(len(Z), -1)
    groups = np.zeros(len(Z)) if groups is None else np.asarray(groups)
    gap, variance = 0, 0
    for group in np.unique(groups):
        z, a = Z[groups == group], arms[groups == group]
        share, counts = len(z) / len(Z) if shares is None else shares[group], np.bincount(a)
        means = np.array([z[a == arm].mean(0) for arm in range(len(counts))])
        gap += share * (means[1:] - means[0]).ravel()
        variance += share**2 * np.kron(np.diag(1 / counts[1:]) + 1 / counts[0], covariance(z))
    return gap @ np.linalg.pinv(variance, rcond=1e-10, hermitian=True) @ gap


def hc2(y, design):
    """Least-squares coefficients, and their HC2 covariance."""
    y, solver = np.asarray(y), np.linalg.pinv(design)
    residuals, leverage = y - design @ (solver @ y), (design * solver.T).sum(1)
    return solver @ y, solver * (residuals**2 / (1 - leverage)) @ solver.T


def t_statistics(Z, arms, groups=None):
    """By pair of arms and covariate: the difference in means over its sd under the design."""
    Z = np.asarray(Z, float).reshape(len(Z), -1)
    groups, rows = np.zeros(len(Z)) if groups is None else np.asarray(groups), []
    for p, q in itertools.combinations(range(arms.max() + 1), 2):
        gap, variance = 0, 0
        for group in np.unique(groups):
            z, a = Z[groups == group], arms[groups == group]
            gap += len(z) * (z[a == q].mean(0) - z[a == p].mean(0))
            variance += len(z) ** 2 * (1 / (a == p).sum() + 1 / (a == q).sum()) * z.var(0, ddof=1)
        rows.append(gap / np.sqrt(variance))
    return np.array(rows)
