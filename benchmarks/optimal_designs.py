"""`optimize` against exhaustive search and simulation: python -m benchmarks.optimal_designs

The populations are real, and their treatments invented. The exhaustive search tries every value of
every symbol but the last, which takes the most that the budget leaves. Power is simulated for the
effect that theory says the answer detects 70% of the time.
"""

import itertools
import math
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
import sympy as sp

import resem_dsl as rd
from benchmarks import populations as p
from resem_dsl.compiler.lowering import lower
from resem_dsl.language.cost import cost_of
from resem_dsl.planning.optimization.candidates import Candidate
from resem_dsl.planning.options import scenario

REPS = 4000
PAIR, ONE = {"y1": "y1", "y0": "y0"}, {"y": "y0"}
THREE = {"y": {"control": "y0", "a": "y1", "b": "y2"}}
STAGES = "Survey({}(m, clusters={})) >> Survey(SRS(each=k, strata={}))"
SCHOOLS, PPS_SCHOOLS = (STAGES.format(x, "school", "school") for x in ("SRS", "PPS"))
DISTRICTS = STAGES.format("PPS", "district", "district")
BY_SCHOOL = " >> Assign(CRE(share=0.5, clusters=school){})"
LEVELS = "Survey(SRS({{elementary: a, middle: b, high: c}}, strata=level){})"
ARMS = "Survey(SRS(n)) >> Assign(CRE(n1){})"
BALANCED = " | mahalanobis({}) <= accept(0.05)"
K_AND_M = {"k": range(1, 68), "m": range(2, 161)}
EVEN_M = K_AND_M | {"m": range(2, 161, 2)}
STRATA = dict.fromkeys("bca", range(2, 201))
N1_AND_N = {"n1": range(2, 600), "n": range(4, 1500)}


class Problem(NamedTuple):
    population: str
    design: str
    cost: str
    budget: float
    outcomes: dict
    ranges: dict  # By symbol, all the values that the exhaustive search may give it.
    is_valid: object = None


def even(*names):
    return lambda values: math.prod(values[x] for x in names) % 2 == 0


PROBLEMS = {
    "two stages": Problem("pupils", SCHOOLS, "100*m + 5*m*k", 9000, ONE, K_AND_M),
    "two stages, PPS": Problem("pupils", PPS_SCHOOLS, "300*m + 4*m*k", 16_000, ONE, K_AND_M),
    "two stages, calibrated": Problem(
        "pupils", PPS_SCHOOLS + " >> Adjust(population=ses)", "100*m + 5*m*k", 9000, ONE, K_AND_M
    ),
    "two stages, rejective": Problem(
        "pupils",
        SCHOOLS.replace("school))", f"school){BALANCED.format('ses')})", 1),
        "100*m + 5*m*k",
        9000,
        ONE,
        K_AND_M,
    ),
    "cluster trial": Problem(
        "pupils", PPS_SCHOOLS + BY_SCHOOL.format(""), "300*m + 12*m*k", 25_000, PAIR, EVEN_M
    ),
    "small cluster trial": Problem(
        "pupils", PPS_SCHOOLS + BY_SCHOOL.format(""), "300*m + 12*m*k", 8000, PAIR, EVEN_M
    ),
    "cluster trial, rerandomized": Problem(
        "pupils",
        PPS_SCHOOLS + BY_SCHOOL.format(BALANCED.format("ses")),
        "300*m + 12*m*k",
        25_000,
        PAIR,
        EVEN_M,
    ),
    "cluster trial, adjusted": Problem(
        "pupils",
        SCHOOLS + BY_SCHOOL.format("") + " >> Adjust(ses)",
        "300*m + 12*m*k",
        25_000,
        PAIR,
        EVEN_M,
    ),
    "cluster trial, dear treatment": Problem(
        "pupils",
        PPS_SCHOOLS + " >> Assign(CRE(m1, clusters=school))",
        "200*m + 10*m*k + 900*m1",
        24_000,
        PAIR,
        {"k": range(1, 68), "m1": range(2, 27), "m": range(4, 161)},
    ),
    "multisite trial": Problem(
        "pupils",
        PPS_SCHOOLS + " >> Assign(CRE(share=0.5, blocks=school))",
        "200*m + 10*m*k",
        14_000,
        PAIR,
        K_AND_M | {"k": range(2, 68)},
        even("m", "k"),
    ),
    "cluster trial, 0/1": Problem(
        "passes", PPS_SCHOOLS + BY_SCHOOL.format(""), "300*m + 12*m*k", 25_000, PAIR, EVEN_M
    ),
    "districts": Problem(
        "schools", DISTRICTS, "400*m + 50*m*k", 40_000, ONE, {"k": range(1, 99), "m": range(2, 758)}
    ),
    "strata": Problem("schools", LEVELS.format(""), "a + 2*b + 4*c", 180, ONE, STRATA),
    "strata, rejective": Problem(
        "schools", LEVELS.format(BALANCED.format("meals")), "a + 2*b + 4*c", 180, ONE, STRATA
    ),
    "strata as blocks": Problem(
        "schools",
        LEVELS.format("") + " >> Assign(CRE(share=0.5, blocks=level))",
        "a + 2*b + 4*c",
        200,
        PAIR,
        STRATA,
        lambda values: sum(values.values()) % 2 == 0,
    ),
    "two arms": Problem("schools", ARMS.format(""), "n + 5*n1", 900, PAIR, N1_AND_N),
    "two arms, rerandomized": Problem(
        "schools", ARMS.format(BALANCED.format("meals, ell")), "n + 5*n1", 900, PAIR, N1_AND_N
    ),
    "two arms, adjusted": Problem(
        "schools", ARMS.format("") + " >> Adjust([api99])", "n + 5*n1", 900, PAIR, N1_AND_N
    ),
    "two arms, 0/1": Problem("passes", ARMS.format(""), "n + 3*n1", 900, PAIR, N1_AND_N),
    "two arms, unequal variances": Problem("star", ARMS.format(""), "n + n1", 600, PAIR, N1_AND_N),
    "skewed earnings": Problem("nsw", ARMS.format(""), "n + 2*n1", 500, PAIR, N1_AND_N),
    "shared control": Problem(
        "star",
        "Survey(SRS(n)) >> Assign(CRE(arms={control: n0, a: n1, b: n2}))",
        "n0 + 3*n1 + 2*n2",
        240,
        THREE,
        {"n1": range(2, 80), "n2": range(2, 120), "n0": range(2, 240)},
    ),
}


def population(name):
    """With potential outcomes y0, y1 and perhaps y2, whose effects vary."""
    if name == "schools":
        return rd.example_data("schools")
    if name == "nsw":
        return rd.example_data("nsw").eval("y0 = re78").eval("y1 = 1.3 * re78")
    if name == "star":
        star = rd.example_data("star").dropna(subset="math")
        return star.assign(y0=star.math, y1=2 * star.math, y2=1.3 * star.math)
    pupils = rd.example_data("pupils")
    if name == "passes":
        return pupils.assign(y0=1 * (pupils.math > 19), y1=1 * (pupils.math > 16.5))
    by_school = pupils.groupby("school").ses.transform("mean")
    return pupils.assign(y0=pupils.math, y1=1.1 * pupils.math + 2 * by_school)


def frontier(problem):
    """Every design in which the last symbol is as large as the budget and its range allow."""
    *names, last = problem.ranges
    cost = sp.lambdify(sp.symbols([*names, last]), cost_of(problem.cost, {}))
    for first in itertools.product(*(problem.ranges[name] for name in names)):
        options = np.array(problem.ranges[last])
        for value in options[cost(*first, options) <= problem.budget][:-3:-1].tolist():
            values = dict(zip([*names, last], [*first, value], strict=True))
            if problem.is_valid is None or problem.is_valid(values):
                yield values | ({"n": sum(values.values())} if "n0" in values else {})
                break


def shortest_by_exhaustion(problem, data):
    design = rd.parse(problem.design)
    case = scenario(design, {"data": data, **problem.outcomes}, has_symbols=True)
    lengths = []
    for values in frontier(problem):
        try:
            candidate = Candidate(case.of(lower(design.subs(values))), None, 0.95)
            lengths.append(candidate.lengths.max())
        except rd.ResemError:
            continue
    return min(lengths), len(lengths)


def powers(problem, data, design, reps):
    """The predicted and the simulated power, of the effect that is hardest to detect."""
    pilot, data = {"data": data, **problem.outcomes}, data.copy()
    if problem.population != "passes":
        effect = rd.minimum_detectable_effect(design, power=0.7, **pilot)
        for column in {"y1", "y2"} & set(data):
            data[column] += effect - (data[column] - data.y0).mean()
        if problem.outcomes is ONE:
            data["y0"] += effect - data.y0.mean()
    predicted = rd.power(design, data=data, **problem.outcomes)
    found = rd.compile_design(design, data).simulate(reps=reps, seed=1, **problem.outcomes)
    return predicted, found.power if isinstance(found, rd.Diagnosis) else min(
        x.power for x in found
    )


def solved(name, reps=REPS):
    problem = PROBLEMS[name]
    data = population(problem.population)
    best = rd.optimize(
        problem.design, cost=problem.cost, budget=problem.budget, data=data, **problem.outcomes
    )
    shortest, tried = shortest_by_exhaustion(problem, data)
    predicted, simulated = powers(problem, data, best.design, reps)
    return best.values, tried, best.interval_length / shortest, predicted, simulated


def timings():
    """By question, its number of symbols, and its time within a budget and for a power."""
    schools = population("schools").assign(band=lambda x: (x.meals // 10).clip(upper=9))
    pilot = {"data": schools, **PAIR}
    bands = ", ".join(f"{at}: n{at}" for at in range(10))
    ten, by_band = (
        f"Survey(SRS({{{bands}}}, strata=band))",
        " + ".join(f"{x + 1}*n{x}" for x in range(10)),
    )
    trial, by_school = PPS_SCHOOLS + BY_SCHOOL.format(""), "300*m + 12*m*k"
    rerandomized = PPS_SCHOOLS + " >> Assign(CRE(m1, clusters=school)" + BALANCED.format("x") + ")"
    four = "Assign(CRE(arms={control: n0, a: n1, b: n2, c: n3}))"
    questions = {
        "planning values, cluster trial": (trial, by_school, 0.3, {"sd": 1, "icc": 0.1}),
        "planning values, rerandomized": (
            rerandomized,
            by_school + " + 500*m1",
            0.3,
            {"sd": 1, "icc": 0.1, "R2_T": 0.4},
        ),
        "planning values, four arms": (four, "40*(n0 + n1 + n2 + n3)", 0.3, {"sd": 1}),
        "planning values, 0/1 outcome": (trial, by_school, 0.05, {"rate": 0.1, "icc": 0.05}),
        "schools, districts": (
            DISTRICTS + " >> Assign(CRE(share=0.5, clusters=district))",
            by_school,
            100,
            pilot,
        ),
        "schools, ten strata as blocks": (
            ten + " >> Assign(CRE(share=0.5, blocks=band))",
            f"10*({by_band})",
            20,
            pilot,
        ),
        "schools, ten strata, rerandomized": (
            ten + " >> Assign(CRE(share=0.5)" + BALANCED.format("api99") + ")",
            f"10*({by_band})",
            15,
            pilot,
        ),
    }
    for name, (design, cost, effect, planning) in questions.items():
        rd.optimize(design, cost=cost, budget=30_000, **planning)  # To warm up.
        seconds = []
        for aim in ({"budget": 40_000}, {"effect": effect}):
            start = time.process_time()
            best = rd.optimize(design, cost=cost, **aim, **planning)
            seconds.append(time.process_time() - start)
        yield name, len(best.values), *(f"{x:.2f} s" for x in seconds)


def main(*names):
    warnings.simplefilter("ignore", rd.ResemWarning)
    if names != ("times",):
        p.print_header(
            "problem", "answer", "designs tried", "length / best", "predicted power", "simulated"
        )
        for name in names or PROBLEMS:
            values, tried, ratio, *both = solved(name)
            answer = ", ".join(f"{symbol} = {value}" for symbol, value in values.items())
            p.print_row(name, answer, f"{tried:,}", f"{ratio:.4f}", *(f"{x:.3f}" for x in both))
        print()
    if names in ((), ("times",)):
        p.print_header("question", "symbols", "within a budget", "for a power")
        for row in timings():
            p.print_row(*row)


if __name__ == "__main__":
    main(*sys.argv[1:])
