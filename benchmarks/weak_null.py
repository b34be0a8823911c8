"""The size of each test when only the average effect is zero: python -m benchmarks.weak_null [reps]

The smaller arm has the larger variance, which is where the plain difference rejects too often.
"""

import sys

import numpy as np

import resem_dsl as rd
from benchmarks import populations as p

BALANCED = (
    "Survey(SRS(400) | mahalanobis(w) <= accept(0.1))"
    " >> Assign(CRE(100) | mahalanobis(w, x) <= accept(0.1))"
)
DESIGNS = {
    "no criterion": "Survey(SRS(400)) >> Assign(CRE(100))",
    "ReSEM": BALANCED,
    "ReSEM, adjusted": f"{BALANCED} >> Adjust()",
}


def main(reps=2000):
    w, x, noise, more = np.random.default_rng(1).normal(size=(4, 10_000))
    y0, y1 = (w + x + noise) / 2, 2 * w + x + 3 * more
    y1 += y0.mean() - y1.mean()
    data = {"w": w, "x": x}
    p.print_header("design", "difference", "prepivoted", "Monte Carlo error at 0.05")
    for label, design in DESIGNS.items():
        rejected = {"difference": 0, "prepivoted": 0}
        for draw in rd.compile_design(design, data).draws(reps, seed=1):
            rows = draw.sampled
            sample = {"w": w[rows], "x": x[rows], "y": np.where(draw.treated, y1, y0)[rows]}
            options = {"treatment": draw.treated[rows], "draws": 199, "seed": draw.index}
            for name in rejected:
                test = rd.randomization_test(design, sample, outcome="y", statistic=name, **options)
                rejected[name] += test.p_value <= 0.05
        sizes = (f"{count / reps:.4f}" for count in rejected.values())
        p.print_row(label, *sizes, f"{np.sqrt(0.05 * 0.95 / reps):.4f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
