"""Coverage and variance of complex samples: python -m benchmarks.stages [reps]

The schools have all their districts, and the pupils are in 160 schools. The effects are invented.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

import resem_dsl as rd
from benchmarks import populations as p

_PPS, _SRS = "Survey(PPS(60, clusters=c){})", "Survey(SRS(60, clusters=c))"
_FIVE, _ARMS = " >> Survey(SRS(each=5, strata=c){})", " >> Assign(CRE(share=0.5{}){})"
_BALANCE = ' | mahalanobis(x, z, on="means") <= accept(0.05)'
_TWO = _PPS.format("") + _FIVE.format("")
_WITHIN = ', blocks=c, small_blocks="merge"'
DESIGNS = {
    "PPS of 200 individuals": "Survey(PPS(200, size=size))",
    "the same, in strata, with a criterion": f"Survey(PPS(200, size=size, strata=g){_BALANCE})",
    "PPS clusters, whole": _PPS.format(""),
    "PPS clusters, five of each": _TWO,
    "the same, with two criteria": _PPS.format(_BALANCE) + _FIVE.format(_BALANCE),
    "the same, calibrated": f"{_TWO} >> Adjust(population=[x, z])",
    "then assigned by cluster": _TWO + _ARMS.format(", clusters=c", ""),
    "by cluster, with three criteria": _PPS.format(_BALANCE)
    + _FIVE.format(_BALANCE)
    + _ARMS.format(", clusters=c", _BALANCE),
    "by cluster, adjusted": _TWO + _ARMS.format(", clusters=c", "") + " >> Adjust([x, z], x)",
    "within clusters": _TWO + _ARMS.format(_WITHIN, ""),
    "freely": _TWO + _ARMS.format("", ""),
    "freely, adjusted": _TWO + _ARMS.format("", "") + " >> Adjust([x, z], [x, z])",
    "400 individuals, then their clusters assigned": "Survey(SRS(400))"
    + _ARMS.format(", clusters=c", ""),
    "SRS clusters, then individuals assigned": _SRS + _ARMS.format("", ""),
    "two phases": "Survey(SRS(1000)) >> Survey(SRS(each=60, strata=g))",
    "SRS clusters, five of each": _SRS + _FIVE.format(""),
    "the same, assigned by cluster": _SRS + _FIVE.format("") + _ARMS.format(", clusters=c", ""),
}


def population(name):
    data = rd.example_data(name)
    if name == "schools":
        size = data.enroll.fillna(data.enroll.median())
        return data.assign(c=data.district, x=data.meals, z=data.api99, g=data.level, size=size)
    z = data.groupby("school").ses.transform("mean")
    y1 = data.math + 2 + data.ses + 2 * z
    return data.assign(
        c=data.school, x=data.ses, z=z, g=data.sex, size=np.exp(data.ses / 2), y0=data.math, y1=y1
    )


def figures(design, name, reps):
    outcomes = {"y1": "y1", "y0": "y0"} if "Assign" in design else {"y": "y0"}
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        found = rd.compile_design(design, population(name)).simulate(
            reps=reps, seed=1, workers=1, **outcomes
        )
    ratio = f"{(found.sd / found.theory.sd) ** 2:.2f}" + "*" * bool(found.theory.notes)
    return f"{found.coverage:.3f}", ratio


def main(reps=10_000):
    p.print_header(
        "design", "schools: coverage", "variance ratio", "pupils: coverage", "variance ratio"
    )
    with ProcessPoolExecutor() as pool:
        for label, design in DESIGNS.items():
            pair = pool.map(figures, [design] * 2, ["schools", "pupils"], [reps] * 2)
            p.print_row(label, *(cell for own in pair for cell in own))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
