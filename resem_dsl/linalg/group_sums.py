"""Sums and means within groups, for a batch of studies that each have their own grouping."""

import numpy as np

from resem_dsl.arrays import Array, Floats, Ints
from resem_dsl.runtime.jit import kernel


def sums(labels: Ints, size: int, values: Floats | None = None) -> Floats:
    """For each study and each label below `size`, the sum of `values`, or the count."""
    if values is not None:
        labels, values = np.broadcast_arrays(labels, values)
    flat = (labels + size * np.arange(len(labels))[:, None]).ravel()
    totals = np.bincount(flat, None if values is None else values.ravel(), size * len(labels))
    return totals.reshape(len(labels), size).astype(float)


def at_units(values: Array, labels: Ints) -> Array:
    """From a value for each study and label, to one for each study and unit."""
    if values.shape[1] == 1:
        return values
    return values.ravel()[labels + values.shape[1] * np.arange(len(values))[:, None]]


def centred(values: Floats, labels: Ints, size: int) -> tuple[Floats, Floats]:
    """`values` less their groups' means, and those means by study, group and variable."""
    studies = max(len(values), len(labels))
    result = np.empty((studies, *values.shape[1:]))
    result[:] = values
    means = np.zeros((studies, size, values.shape[1]))
    _centre(result, np.array(labels, dtype=np.uint32), means)
    return result, means


@kernel
def _centre(values: Floats, labels: Array, means: Floats) -> None:
    studies, variables, units = values.shape
    for study in range(studies):
        own = study % len(labels)
        counts = np.zeros(means.shape[1])
        for unit in range(units):
            counts[labels[own, unit]] += 1
            for variable in range(variables):
                means[study, labels[own, unit], variable] += values[study, variable, unit]
        for group in range(len(counts)):
            for variable in range(variables):
                means[study, group, variable] /= max(counts[group], 1.0)
        for variable in range(variables):
            for unit in range(units):
                values[study, variable, unit] -= means[study, labels[own, unit], variable]
