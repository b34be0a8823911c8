"""The coverage and the derived variance of complier effects, ratios and slopes.

python -m benchmarks.estimands [awkward] [repetitions]

The true values are worked out here, apart from the package. Every effect and take-up is invented.
"""

import functools
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

import resem_dsl as rd
from benchmarks import populations as p
from benchmarks.awkward_studies import generate

DESIGNS = {
    "plain": "Survey(SRS(200)) >> Assign(CRE(100))",
    "criterion": "Survey(SRS(200)) "
    ">> Assign(CRE(100) | mahalanobis(ses, minority) <= accept(0.05))",
    "clusters": "Survey(PPS(40, clusters=school)) >> Survey(SRS(each=5, strata=school)) "
    ">> Assign(CRE(20, clusters=school))",
    "weights": "Survey(PPS(200, size=size)) >> Assign(CRE(100)) >> Adjust(sample=[ses])",
}
ESTIMANDS = {
    "compliers, 5%": "received=d",
    "compliers, 20%": "received=d",
    "compliers, 70%": "received=d",
    "ratio": 'scale="ratio"',
    "risk ratio, 5% rate": 'scale="ratio"',
    "odds ratio": 'scale="odds_ratio"',
    "standardized": 'scale="standardized"',
    "slope": "along=ses",
}
AWKWARD_STUDIES, AWKWARD_REPS, LEAST_COVERAGE = 60, 400, 0.93


@functools.cache
def pupils():
    data = rd.example_data("pupils")
    return data.assign(size=np.exp(0.5 * data.ses))


def true_value(option, y, d=None, x=None):
    """That of the last arm against the first. `y` and `d` have a row for each arm."""
    first, last = y[0].mean(), y[-1].mean()
    if d is not None:
        return (last - first) / (d[-1].mean() - d[0].mean())
    if x is not None:
        return np.polyfit(x, y[-1] - y[0], 1)[0]
    if "odds" in option:
        return last / (1 - last) / (first / (1 - first))
    return last / first if "ratio" in option else (last - first) / y[0].std()


def potential_outcomes(name):
    """The outcomes by arm, and any take-up. Pupils who score higher are likelier to comply."""
    data, rng = pupils(), np.random.default_rng(1)
    untreated, ses = data.math.to_numpy(), data.ses.to_numpy()
    y = np.array([untreated, untreated + 2 + ses + rng.normal(size=len(data))])
    if name.startswith("compliers"):
        rate, keenness = float(name[11:-1]) / 100, untreated + 7 * rng.normal(size=len(data))
        rank = keenness.argsort().argsort() / len(data)
        d = 1.0 * np.array([rank > 0.95, rank > 0.95 - rate])  # A twentieth always take it.
        return np.where(d, y[1], y[0]), d
    if name in ("risk ratio, 5% rate", "odds ratio"):
        return 1.0 * (y > np.quantile(untreated, 0.95 if "5%" in name else 0.7)), None
    return y, None


def cell(design, name, reps):
    (y, d), option = potential_outcomes(name), ESTIMANDS[name]
    plan = rd.compile_design(f"{DESIGNS[design]} >> Effects({option})", pupils())
    take_up = {} if d is None else {"d0": d[0], "d1": d[1]}
    with threadpool_limits(1):
        found = plan.simulate(y0=y[0], y1=y[1], **take_up, reps=reps, seed=1, workers=1)[-1]
    truth = true_value(option, y, d, pupils().ses if name == "slope" else None)
    assert abs(found.tau - truth) < 1e-9
    is_strong = name not in ("compliers, 5%", "compliers, 20%", "risk ratio, 5% rate", "odds ratio")
    ratio = f" ({(found.sd / found.predicted['sd']) ** 2:.2f})" if is_strong else ""
    return f"{found.coverage:.3f}{ratio}"


def awkward(number):
    """One of the awkward studies with another estimand: its coverage, and its description."""
    study, rng = generate(2, number, is_complex=number % 3 == 2), np.random.default_rng(number)
    y, data, d, x = study.outcomes, study.data, None, None
    options = ["received=d", 'scale="ratio"', 'scale="standardized"', "along=moderator"]
    option = options[number % 4]
    if option == options[1] and np.isin(y, (0, 1)).all() and rng.random() < 0.5:
        option = 'scale="odds_ratio"'
    if option == options[0]:
        complies = rng.random(len(data)) < rng.choice([0.1, 0.4, 0.8])
        d = 1.0 * np.outer(np.arange(len(y)) > 0, complies)
        y = np.where(d, y, y[0])
    if option == options[3]:
        x = y[0] / y[0].std() + 2 * rng.normal(size=len(data))
        data = data.assign(moderator=x)
    given = {"y": dict(zip(study.arms, y, strict=True))}
    given |= {} if d is None else {"d": dict(zip(study.arms, d, strict=True))}
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        try:
            plan = rd.compile_design(study.design >> rd.parse(f"Effects({option})"), data)
            found = plan.simulate(**given, reps=AWKWARD_REPS, seed=1, workers=1)[-1]
        except rd.ResemError as error:
            return np.nan, f"{study.about}, {option}: {error}"
    assert abs(found.tau - true_value(option, y, d, x)) < 1e-8
    return found.coverage, f"{study.about}, {option}"


def print_awkward(pool):
    found = list(pool.map(awkward, range(AWKWARD_STUDIES)))
    coverages = np.array([coverage for coverage, _ in found])
    for number, (coverage, about) in enumerate(found):
        if not coverage >= LEAST_COVERAGE:
            print(number, f"{coverage:.3f}", about)
    print(f"Mean coverage {np.nanmean(coverages):.3f}, least {np.nanmin(coverages):.3f}.")
    print(f"At least {LEAST_COVERAGE}: {(coverages >= LEAST_COVERAGE).sum()} of {len(found)}.")


def print_coverage(pool, reps=2000):
    cells = {x: [pool.submit(cell, design, x, reps) for design in DESIGNS] for x in ESTIMANDS}
    p.print_header("estimand", *DESIGNS)
    for name, row in cells.items():
        p.print_row(name, *(own.result() for own in row))


if __name__ == "__main__":
    with ProcessPoolExecutor() as processes:
        if "awkward" in sys.argv:
            print_awkward(processes)
        else:
            print_coverage(processes, *map(int, sys.argv[1:]))
