"""The criteria and the walk: python -m benchmarks.criteria speed, or inference [reps]

Speed is timed as in `benchmarks.speed`. Inference is on invented populations, with correlated
covariates of which a third are skewed and a third are 0 or 1, and an effect that is constant.
"""

import sys
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import resem_dsl as rd
from benchmarks import baseline, speed
from benchmarks import populations as p

RNG = np.random.default_rng(0)
WALKS = [
    (1000, 30, 1e-20, 1),
    (1000, 50, 1e-25, 0.7),
    (10_000, 100, 1e-60, 0.3),
    (1000, 6, 1e-9, 4),
]


def plan_for(criterion, size, search="rejection", data=None):
    return rd.compile_design(rd.Assign(rd.CRE(size // 2) | criterion, search=search), data)


def drawing(plan, count):
    return speed.per_unit(lambda: plan.draws(count, seed=1, workers=1), count)


def walks():
    p.print_header(
        "units", "K", "p", "rejection at 0.001", "walk", "ratio", "target", "with set-up"
    )
    for size, rank, chance, target in WALKS:
        X, count = RNG.normal(size=(size, rank)), 600_000 // size

        def plans(X=X, size=size, chance=chance):
            yield lambda: plan_for(rd.mahalanobis(X) <= rd.accept(0.001), size)
            yield lambda: plan_for(rd.mahalanobis(X) <= rd.accept(chance), size, "walk")

        rejecting, walking = speed.best_of_turns(*(drawing(make(), count) for make in plans()))
        (alone,) = speed.best_of_turns(speed.per_unit(lambda: [*plans()][1]().draw(1), 1))
        times = (f"{1e3 * seconds:,.2f} ms" for seconds in (rejecting, walking))
        ratio = f"{walking / rejecting:.2f}"
        p.print_row(f"{size:,}", rank, chance, *times, ratio, target, f"{1e3 * alone:,.0f} ms")


def memory():
    p.print_header("units", "peak MB of a walk, K = 30")
    for size in (10_000, 100_000, 1_000_000):
        criterion = rd.mahalanobis(RNG.normal(size=(size, 30))) <= rd.accept(1e-20)
        tracemalloc.start()
        plan_for(criterion, size, "walk").draw(1)
        p.print_row(f"{size:,}", f"{tracemalloc.get_traced_memory()[1] / 2**20:,.0f}")
        tracemalloc.stop()


def criteria():
    """Each costs a thousand candidates."""
    p.print_header("criterion", "baseline", "resem_dsl", "ratio", "target")
    X = RNG.normal(size=(1000, 6)) + 0.5 * RNG.normal(size=(1000, 1))
    whitened = baseline.whitened(X, 500)
    scaled = np.hstack([baseline.whitened(X[:, [at]], 500) for at in range(6)])
    first, rest = (rd.mahalanobis(x) <= rd.accept(a) for x, a in ((X[:, :2], 0.01), (X, 0.1)))
    cases = {
        "tiers": (
            rd.tiers(first, rest),
            whitened,
            lambda d: np.maximum((d[:, :2] ** 2).sum(1), (d[:, 2:] ** 2).sum(1)),
        ),
        "euclidean": (rd.euclidean(X) <= rd.accept(0.001), scaled, lambda d: (d * d).sum(1)),
        "max_t": (rd.max_t(X) <= rd.accept(0.001), scaled, lambda d: np.abs(d).max(1)),
        "mahalanobis, best of 1,000": (
            rd.mahalanobis(X) <= rd.best_of(1000),
            whitened,
            lambda d: (d * d).sum(1),
        ),
        "max_t, best of 1,000": (
            rd.max_t(X) <= rd.best_of(1000),
            scaled,
            lambda d: np.abs(d).max(1),
        ),
    }
    for label, (criterion, rows, distance) in cases.items():

        def reference(rows=rows, distance=distance):
            return baseline.by_criterion(RNG, rows, 500, distance, 40).min()

        works = speed.per_unit(reference, 20), drawing(plan_for(criterion, 1000), 1000)
        speed.report(label, *speed.best_of_turns(*works), 5)
    arms = rd.factorial(a=[0, 1], b=[0, 1])
    main = rd.Assign(rd.CRE(arms=arms) | rd.mahalanobis(X, effects="main") <= rd.accept(0.001))
    reference = speed.per_acceptance(lambda: baseline.many_arms(RNG, X, 4, 4.9, 20), 0.001)
    speed.report(
        "main effects", *speed.best_of_turns(reference, drawing(rd.compile_design(main), 500)), 5
    )


_X = ", ".join(f"x{k}" for k in range(30))
_FACTORIAL = "arms=factorial(a=[0, 1], b=[0, 1])"
DESIGNS = {
    "tiers": ("share=0.5", "tiers(mahalanobis(x0, x1, x2) <= accept(0.02), M <= accept(0.1))"),
    "main effects": (_FACTORIAL, 'mahalanobis(X, effects="main") <= accept(0.01)'),
    "euclidean": ("share=0.5", "euclidean(X) <= accept(0.002)"),
    "max_t": ("share=0.5", "max_t(X) <= accept(0.002)"),
    "mahalanobis, best of 500": ("share=0.5", "M <= best_of(500)"),
    "max_t, best of 500": ("share=0.5", "max_t(X) <= best_of(500)"),
    "walk, p = 1e-20": ("share=0.5", 'M <= accept(1e-20), search="walk"'),
    "walk, max_t, p = 1e-12": ("share=0.5", 'max_t(X) <= accept(1e-12), search="walk"'),
}


def population(size):
    rng = np.random.default_rng(size)
    Z = rng.normal(size=(size, 30)) + 0.5 * rng.normal(size=(size, 1))
    Z[:, 1::3], Z[:, 2::3] = np.exp(Z[:, 1::3] / 2), Z[:, 2::3] > 0
    fitted = Z @ (rng.normal(size=30) + 0.3 + 2 * (np.arange(30) < 3))
    y = 1.5 * fitted / fitted.std() + rng.normal(size=size)
    return pd.DataFrame(Z).add_prefix("x").assign(y=y)


def figures(label, size, reps):
    mechanism, criterion = DESIGNS[label]
    design = f"X = [{_X}]\nAssign(CRE({mechanism}) | {criterion.replace('M ', 'mahalanobis(X) ')})"
    outcomes = {"y1": "y", "y0": "y"}
    if mechanism == _FACTORIAL:
        outcomes = {"y": dict.fromkeys(("0:0", "0:1", "1:0", "1:1"), "y")}
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        plan = rd.compile_design(design, population(size))
        found = plan.simulate(reps=reps, seed=1, workers=1, **outcomes)
    found = found if isinstance(found, rd.Diagnosis) else found[0]
    return f"{found.coverage:.3f}", f"{(found.sd / found.theory.sd) ** 2:.2f}"


def inference(reps=10_000):
    p.print_header(
        "criterion", "200 units: coverage", "variance ratio", "1,000: coverage", "variance ratio"
    )
    with ProcessPoolExecutor() as pool:
        rows = {x: [pool.submit(figures, x, n, int(reps)) for n in (200, 1000)] for x in DESIGNS}
        for label, pair in rows.items():
            p.print_row(label, *(cell for own in pair for cell in own.result()))


def timings():
    with threadpool_limits(1):
        for table in (walks, criteria, memory):
            table()
            print()


if __name__ == "__main__":
    {"speed": timings, "inference": inference}[sys.argv[1]](*sys.argv[2:])
