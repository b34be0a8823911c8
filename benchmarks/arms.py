"""Three arms and a 2 by 3 factorial on the schools: python -m benchmarks.arms [reps]

For each design it gives the range, over its effects, of the simulated variance over the derived one
at 100 units an arm. At 30 and at 100, it gives the least single coverage and the simultaneous one.
"""

import itertools
import sys
from concurrent.futures import ProcessPoolExecutor

from threadpoolctl import threadpool_limits

import resem_dsl as rd
from benchmarks import populations as p

ARMS = {
    "three arms": ["control", "sms", "visit"],
    "2 by 3": rd.factorial(sms=["no", "yes"], visits=[0, 1, 2]),
}
X = ["meals", "api99"]


def invented_outcomes(schools, labels):
    """Each arm's effect varies with other columns, and has its own spread."""
    gain, college = schools["api00"] - schools["api99"], schools["college"]
    return {
        label: schools["api00"]
        + at * 0.1 * schools["meals"]
        + at % 2 * 0.5 * gain
        + at % 3 * college / 3
        for at, label in enumerate(labels)
    }


def row(name, is_balanced, is_blocked, is_adjusted, reps):
    schools = rd.example_data("schools")
    schools["poor"] = schools["meals"] > 50
    assigner = rd.CRE(arms=ARMS[name], blocks="poor" if is_blocked else None)
    labels, figures = assigner.arms.labels, []
    if is_balanced:
        assigner = assigner | rd.mahalanobis(X) <= rd.accept(0.01)
    for each in (100, 30):
        design = rd.Survey(rd.SRS(each * len(labels))) >> rd.Assign(assigner)
        design = design >> rd.Adjust(X) if is_adjusted else design
        outcomes = invented_outcomes(schools, labels)
        with threadpool_limits(1):
            result = rd.compile_design(design, schools).simulate(
                y=outcomes, reps=reps, seed=1, workers=1
            )
        if each == 100:
            ratios = [(x.sd / x.theory.sd) ** 2 for x in result]
            figures.append(f"{min(ratios):.3f} to {max(ratios):.3f}")
        figures += [f"{min(x.coverage for x in result):.4f}", f"{result.simultaneous_coverage:.4f}"]
    return name, *("yes" * x for x in (is_balanced, is_blocked, is_adjusted)), *figures


def main(reps=20_000):
    p.print_header(
        *("design", "criterion", "blocks", "adjusted", "variance ratio"),
        *("single, 100", "simultaneous, 100", "single, 30", "simultaneous, 30"),
    )
    cases = itertools.product(ARMS, *[(False, True)] * 3, [reps])
    with ProcessPoolExecutor() as pool:
        for cells in pool.map(row, *zip(*cases, strict=True)):
            p.print_row(*cells)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
