"""Coverage, length and the derived variance under matching, on the schools.

python -m benchmarks.matched_inference [repetitions]

The outcome has an invented quadratic term, and the invented effect varies with the covariates.
"""

import functools
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

import resem_dsl as rd
from benchmarks import populations as p

X = "matched(meals, api99)"
PAIRS = f"Assign(CRE(share=0.5, blocks={X}))"
DESIGNS = {
    "40, no sample": PAIRS,
    "200, no sample": PAIRS,
    "sample of 40": f"Survey(SRS(40)) >> {PAIRS}",
    "sample of 200": f"Survey(SRS(200)) >> {PAIRS}",
    "201, a third treated": f"Survey(SRS(201)) >> Assign(CRE(67, blocks={X}))",
    "200, six covariates": "Survey(SRS(200)) "
    ">> Assign(CRE(100, blocks=matched(meals, api99, ell, college, level)))",
    "200, criterion on top": "Survey(SRS(200)) "
    ">> Assign(CRE(100, blocks=matched(meals)) | mahalanobis(api99) <= accept(0.1))",
    "200, adjusted": "Survey(SRS(200)) >> Assign(CRE(100, blocks=matched(meals))) >> Adjust(api99)",
    "200, matched strata too": f"Survey(SRS(200, strata={X})) >> {PAIRS}",
    "60 districts by PPS, five schools of each": "Survey(PPS(60, clusters=district)) "
    f">> Survey(SRS(each=5, strata=district)) >> Assign(CRE(30, clusters=district, blocks={X}))",
    "survey of 200 in matched strata": f"Survey(SRS(200, strata={X}))",
}
POPULATIONS = 20  # Where there is no sample, the figures are means over so many sets of schools.


@functools.cache
def schools():
    data = rd.example_data("schools")
    poverty = (data.meals - data.meals.mean()) / data.meals.std()
    y0, noise = data.y0 + 60 * poverty**2, np.random.default_rng(0).normal(size=len(data))
    return data.assign(y0=y0, y1=y0 + 20 + 30 * poverty + 10 * noise)


def figures(design, data, reps):
    outcomes = {"y1": "y1", "y0": "y0"} if "Assign" in design else {"y": "y0"}
    found = rd.compile_design(design, data).simulate(**outcomes, reps=reps, seed=1, workers=1)
    truth = (data.y1 - data.y0).mean() if "Assign" in design else data.y0.mean()
    assert abs(found.tau - truth) < 1e-9
    ideal = 2 * np.quantile(np.abs(found.estimates - truth), 0.95)
    return found.coverage, found.mean_length / ideal, (found.sd / found.predicted["sd"]) ** 2


def row(name, reps):
    populations = [schools()]
    if "no sample" in name:
        size = int(name.partition(",")[0])
        populations = [schools().sample(size, random_state=x) for x in range(POPULATIONS)]
    with threadpool_limits(1):
        coverage, length, ratio = np.mean([figures(DESIGNS[name], x, reps) for x in populations], 0)
    return name, f"{coverage:.3f}", f"{length:.2f}", f"{ratio:.2f}"


def main(reps=3000):
    p.print_header("units", "coverage", "length / ideal", "variance ratio")
    with ProcessPoolExecutor() as pool:
        for cells in pool.map(row, DESIGNS, [reps] * len(DESIGNS)):
            p.print_row(*cells)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
