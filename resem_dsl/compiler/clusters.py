"""Warnings for clustered designs whose sizes are unequal."""

from collections.abc import Mapping

import numpy as np

from resem_dsl.compiler.program import Program

# Sizes count as heavy-tailed beyond a Gaussian's kurtosis. Evenly spread sizes stay below 2.
HEAVY_TAILED = 3
# The effective clusters that an arm needs, and how many more for each covariate adjusted for.
# benchmarks/families.py shows where the large-sample variance holds and where it fails.
NEEDED, NEEDED_PER_COVARIATE = 10, 5


def cluster_warnings(
    program: Program, by_size: Mapping[int, int], in_smaller_arm: float
) -> list[str]:
    if len(by_size) < 2:
        return []
    sizes, counts = np.array(list(by_size), dtype=float), np.array(list(by_size.values()))
    warnings, adjusted = [], program.stages[-1].adjusted
    span = f"The clusters hold from {sizes.min():,.0f} to {sizes.max():,.0f} individuals"
    if not adjusted:
        warnings.append(
            f"{span}. The unadjusted estimator averages cluster totals, so with unequal sizes it "
            "changes when a constant is added to the outcome, and it is often very noisy. "
            "Add `>> Adjust()`, which adjusts for cluster size."
        )
    # A cluster's error grows with its size, so this ratio is how much less steady a variance or a
    # slope is than one from as many equal clusters.
    kurtosis = np.average(sizes**4, weights=counts) / np.average(sizes**2, weights=counts) ** 2
    effective = in_smaller_arm / kurtosis
    if kurtosis > HEAVY_TAILED and effective < NEEDED + NEEDED_PER_COVARIATE * len(adjusted):
        warnings.append(
            f"{span}, and the largest dominate: {in_smaller_arm:,.0f} of them count for about "
            f"{effective:.2g} equal ones. The large-sample variance and interval may be far off. "
            "Check them with simulate, and use more clusters, study the largest apart, or rely on "
            "randomization_test."
        )
    return warnings
