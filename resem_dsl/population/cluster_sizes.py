"""Where unequal cluster sizes put the large-sample theory in doubt.

benchmarks/families.py shows where it holds and where it fails, and the limits here follow that.
"""

from collections.abc import Mapping

import numpy as np

from resem_dsl.compiler.program import Program

# Sizes count as heavy-tailed beyond a Gaussian's kurtosis. Evenly spread sizes stay below 2.
HEAVY_TAILED = 3
# The effective clusters that an arm needs for each covariate adjusted for, or for none.
NEEDED = 10


def kurtosis(by_size: Mapping[int, int]) -> float:
    """Of size, about zero.

    A cluster's error grows with its size, so a variance or a slope from m clusters is about as
    steady as one from m / kurtosis equal ones.
    """
    sizes, counts = np.array(list(by_size), dtype=float), list(by_size.values())
    return float(np.average(sizes**4, weights=counts) / np.average(sizes**2, weights=counts) ** 2)


def cluster_warnings(
    program: Program, by_size: Mapping[int, int], in_smaller_arm: float
) -> list[str]:
    if len(by_size) < 2:
        return []
    warnings, adjusted = [], program.stages[-1].adjusted
    span = f"The clusters hold from {min(by_size):,} to {max(by_size):,} individuals"
    if not adjusted and not program.by:
        warnings.append(
            f"{span}. The unadjusted estimator averages cluster totals, so with unequal sizes it "
            "changes when a constant is added to the outcome, and it is often very noisy. "
            "Add `>> Adjust()`, which adjusts for cluster size."
        )
    effective = in_smaller_arm / kurtosis(by_size)
    if kurtosis(by_size) > HEAVY_TAILED and effective < NEEDED * max(len(adjusted), 1):
        warnings.append(
            f"{span}, and the largest dominate: {in_smaller_arm:,.0f} of them count for about "
            f"{effective:.2g} equal ones. The large-sample variance and interval may be far off. "
            "Check them with simulate, and use more clusters, study the largest apart, or rely on "
            "randomization_test."
        )
    return warnings


def theory_caveats(
    program: Program, by_size: Mapping[int, int], in_smaller_arm: float
) -> list[str]:
    """Each estimated slope adds about 1 / (effective clusters) to the variance of the limit."""
    last = program.stages[-1]
    slopes = len(last.adjusted) if last.coefficients is None else 0
    if not by_size or slopes * kurtosis(by_size) / in_smaller_arm < 0.05:
        return []
    return [
        "This variance leaves out the noise of estimating the coefficients, which with these "
        "clusters may add more than 5%. simulate gives the whole variance."
    ]
