"""Coverage and length of the 95% interval: python -m benchmarks.coverage [reps]

The ideal length is that of the shortest fixed interval that covers 95% of the simulated errors.
The limit length is that of the limit law's central range, which small samples cannot reach.
"""

import sys
import warnings

import numpy as np

import resem_dsl as rd
from benchmarks import populations as p


def main(reps=10_000):
    warnings.simplefilter("ignore", rd.ResemWarning)  # Failed repetitions are in the table.
    cases = {
        "schools": (rd.example_data("schools"), 0.4, p.SCHOOLS_W, p.SCHOOLS_X, p.SCHOOLS_C),
        "paper": (p.paper_population(), 0.5, p.PAPER_C[:2], p.PAPER_C[:4], p.PAPER_C),
    }
    p.print_header(
        *("population", "n", "estimator", "coverage", "length / ideal", "length / limit"),
        *("coverage, paper's method", "no acceptable draw"),
    )
    for name, (data, share, W, X, C) in cases.items():
        for n in (60, 100, 400):
            plain = p.resem(n, round(share * n), W, X)
            for label, design in (("difference", plain), ("adjusted", plain >> rd.Adjust(C, W))):
                plan = rd.compile_design(design, data)
                ours, papers = (
                    plan.simulate(y1="y1", y0="y0", reps=reps, seed=n, method=method)
                    for method in ("corrected", "paper")
                )
                ideal = 2 * np.quantile(np.abs(ours.estimates - ours.tau), 0.95)
                limit = 2 * ours.theory.distribution.ppf(0.975) / np.sqrt(n)
                ratios = (f"{ours.mean_length / length:.3f}" for length in (ideal, limit))
                figures = (f"{ours.coverage:.4f}", *ratios, f"{papers.coverage:.4f}")
                p.print_row(name, n, label, *figures, ours.failed)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
