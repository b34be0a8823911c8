"""Rerandomization in plain NumPy, as a careful user would write it. Every ratio is against this."""

import numpy as np

BATCH = 500


def whitened(covariates, chosen):
    """Rows whose sum over `chosen` of them has the Mahalanobis distance as its squared norm."""
    size = len(covariates)
    centred = covariates - covariates.mean(0)
    covariance = centred.T @ centred * chosen * (size - chosen) / (size * (size - 1))
    return centred @ np.linalg.inv(np.linalg.cholesky(covariance)).T


def assignments(rng, covariates, treated, threshold, wanted, blocks=1):
    """Batches of float32 uniforms, `partition` to mark the smallest, and one matrix product.

    Blocks are equal runs of rows. Returns the accepted assignments and the candidates tried.
    """
    size, each = len(covariates), treated // blocks
    by_block = covariates.reshape(blocks, size // blocks, -1)
    within = (by_block - by_block.mean(1, keepdims=True)).reshape(size, -1)
    rows = whitened(within, treated).astype(np.float32)
    found, tried = [], 0
    while len(found) < wanted:
        keys = rng.random((BATCH, blocks, size // blocks), dtype=np.float32)
        marks = keys <= np.partition(keys, each - 1, axis=2)[..., each - 1 : each]
        marks = marks.reshape(BATCH, size)
        sums = marks.astype(np.float32) @ rows
        found.extend(marks[(sums * sums).sum(1) <= threshold])
        tried += BATCH
    return found[:wanted], tried


def many_arms(rng, covariates, arms, threshold, wanted):
    """Equal arms: sort each row of uniforms for its cut points, and sum below each of them."""
    size, each = len(covariates), len(covariates) // arms
    rows = (whitened(covariates, each) * np.sqrt(1 - 1 / arms)).astype(np.float32)
    found, tried = [], 0
    while len(found) < wanted:
        keys = rng.random((BATCH, size), dtype=np.float32)
        cuts = np.sort(keys, axis=1)[:, each - 1 : -1 : each]
        below = [(keys <= cuts[:, at, None]).astype(np.float32) @ rows for at in range(arms - 1)]
        sums = np.diff(below, axis=0, prepend=0, append=0)
        accepted = (sums * sums).sum((0, 2)) <= threshold
        found.extend((keys[accepted, :, None] > cuts[accepted, None]).sum(2))
        tried += BATCH
    return found[:wanted], tried


def by_criterion(rng, rows, treated, distance, batches):
    """The `distance` of each candidate's summed `rows`. Candidates are as in `assignments`."""
    rows, distances = rows.astype(np.float32), []
    for _ in range(batches):
        keys = rng.random((BATCH, len(rows)), dtype=np.float32)
        marks = keys <= np.partition(keys, treated - 1, axis=1)[:, treated - 1 : treated]
        distances.append(distance(marks.astype(np.float32) @ rows))
    return np.concatenate(distances)


def samples(rng, rows, size, threshold, wanted):
    """`Generator.choice` and a gathered sum, on `rows` that are whitened already."""
    found, tried = [], 0
    while len(found) < wanted:
        chosen = rng.choice(len(rows), size, replace=False, shuffle=False)
        total = rows[chosen].sum(0)
        tried += 1
        if total @ total <= threshold:
            found.append(chosen)
    return found, tried
