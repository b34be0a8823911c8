"""Sums and means within groups, for a batch of studies that each have their own grouping."""

import numpy as np

from resem_dsl.arrays import Array, Floats, Ints
from resem_dsl.runtime.on_demand import is_worth_compiling


def sums(labels: Ints, size: int, values: Floats | None = None) -> Floats:
    """For each study and each label below `size`, the sum of `values`, or the count."""
    if values is not None and values.shape != labels.shape:
        labels, values = np.broadcast_arrays(labels, values)
    if size == 1:
        ones = np.full((len(labels), 1), 1.0 * labels.shape[1])
        return ones if values is None else values.sum(1, keepdims=True, dtype=float)
    flat = _across_studies(labels, len(labels), size).ravel()
    totals = np.bincount(flat, None if values is None else values.ravel(), size * len(labels))
    return totals.reshape(len(labels), size).astype(float)


def at_units(values: Array, labels: Ints) -> Array:
    """The value of each unit's label, by study and unit, from `values` by study and label."""
    if values.shape[1] == 1:
        return values
    return values.take(_across_studies(labels, *values.shape))


def _across_studies(labels: Ints, studies: int, size: int) -> Ints:
    """The labels, numbered on from one study to the next."""
    return labels if studies == 1 else labels + size * np.arange(studies)[:, None]


def centred(values: Floats, labels: Ints, size: int) -> tuple[Floats, Floats]:
    """`values` less their groups' means, and those means by study, group and variable."""
    studies = max(len(values), len(labels))
    result = np.empty((studies, *values.shape[1:]))
    result[:] = values
    means = np.zeros((studies, size, values.shape[1]))
    if is_worth_compiling(result.size * 2e-8):
        from resem_dsl.linalg import compiled

        compiled.centre(result, np.array(labels, dtype=np.uint32), means)
        return result, means
    labels = np.broadcast_to(labels, (studies, values.shape[2])).astype(np.int64)
    counts = np.maximum(sums(labels, size), 1)
    for variable in range(values.shape[1]):
        means[..., variable] = sums(labels, size, result[:, variable]) / counts
        result[:, variable] -= at_units(means[..., variable], labels)
    return result, means
