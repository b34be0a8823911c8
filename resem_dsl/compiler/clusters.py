"""Warnings for clustered designs whose sizes are unequal."""

from collections.abc import Mapping

import numpy as np

from resem_dsl.arrays import Floats
from resem_dsl.compiler.program import Program

# Below these many effective clusters, benchmarks/families.py finds that intervals can fall short.
FEW_EFFECTIVE_CLUSTERS = 10


def effective_clusters(sizes: Floats, in_smaller_arm: float) -> float:
    """The clusters in the smaller arm, divided by the kurtosis of size about zero.

    A variance estimated from m values of kurtosis k is about as steady as one from 3 m / k
    Gaussian values, and a cluster's error grows with its size.
    """
    return in_smaller_arm * float(np.mean(sizes**2) ** 2 / np.mean(sizes**4))


def cluster_warnings(
    program: Program, by_size: Mapping[int, int], in_smaller_arm: float
) -> list[str]:
    if len(by_size) < 2:
        return []
    sizes = np.repeat(np.array(list(by_size), dtype=float), list(by_size.values()))
    warnings = []
    span = f"The clusters hold from {sizes.min():,.0f} to {sizes.max():,.0f} individuals"
    if not program.stages[0].is_adjusted:
        warnings.append(
            f"{span}. The unadjusted estimator averages cluster totals, so with unequal sizes it "
            "changes when a constant is added to the outcome, and it is often very noisy. "
            "Add `>> Adjust()`, which adjusts for cluster size."
        )
    effective = effective_clusters(sizes, in_smaller_arm)
    if effective < FEW_EFFECTIVE_CLUSTERS:
        warnings.append(
            f"{span}, and the largest dominate: they count for about {effective:.1f} equal "
            "clusters. The large-sample variance and interval may then be well off. Use more "
            "clusters, study the largest apart, or rely on randomization_test."
        )
    return warnings
