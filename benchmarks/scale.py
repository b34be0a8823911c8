"""Time and memory at scale, and start-up: python -m benchmarks.scale [work] (Linux only)

Each case runs three times, in fresh processes. The time is the least, and the memory is the
greatest peak resident size above the loaded table. Ids are in random order.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import resem_dsl as rd
from benchmarks import populations as p

LARGEST = (
    "Survey(SRS({a: 9, b: 9}, strata=g, clusters=c) | mahalanobis(W) <= a_S)"
    " >> Assign(CRE(share=0.5, blocks=[g, h], clusters=c) | mahalanobis(X) <= a_T)"
    " >> Adjust(sample=C, population=E)"
)


def resident(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def work(kind, size, times):
    """A function that does the case, on a table that is loaded already."""
    rng, names = np.random.default_rng(0), [f"x{k}" for k in range(10)]
    data = pd.DataFrame(rng.normal(size=(10, size)).T, columns=names, copy=False)
    data["id"], data["y"] = rng.permutation(size), rng.normal(size=size)
    data["size"] = rng.lognormal(size=size)
    id = "id" if "ids" in kind else None
    covariates = data[names].to_numpy() if kind.endswith("arrays") else names
    treated = np.arange(size) % 2

    def run():
        criterion = rd.mahalanobis(covariates) <= rd.accept(0.01)
        design = rd.Assign(rd.CRE(size // 2) | criterion)
        if kind.startswith("sample"):
            design = rd.Survey(rd.SRS(size // 1000) | criterion)
        if kind.startswith("PPS"):
            design = rd.Survey(rd.PPS(10_000, size="size"))
        if kind == "test":
            options = {"draws": times, "seed": 1, "workers": 1}
            return rd.randomization_test(design, data, outcome="y", treatment=treated, **options)
        plan = rd.compile_design(design, data, id=id)
        if kind == "simulate":
            return plan.simulate(y1="y", y0="y", reps=times, seed=1, workers=1)
        return plan.draw(seed=1).sampled

    return run


def measure(kind, size, times):
    warnings.simplefilter("ignore", rd.ResemWarning)  # The test's assignment is not a drawn one.
    work(kind, 20_000 if times == 1 else 200, 64)()
    run = work(kind, size, times)
    Path("/proc/self/clear_refs").write_text("5")  # Starts the peak afresh.
    before, start = resident("VmRSS"), time.perf_counter()
    run()
    return time.perf_counter() - start, resident("VmHWM") - before


def wall_time(*command, cache):
    start, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": cache}
    subprocess.run([sys.executable, *command], env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def main(only=""):
    p.print_header("work", "units", "repeats", "seconds", "peak MB", "peak / covariates")
    cases = []
    for kind, size in (("sample", 10**7), ("assign", 10**6)):
        for form in (kind, f"{kind}, ids"):
            cases += [(form, size // 10, 1), (form, size, 1)]
        cases.append((f"{kind}, ids, arrays", size, 1))
    cases += [(kind, 10**power, 1) for kind in ("PPS", "PPS, ids") for power in (5, 6, 7)]
    for kind in ("test", "simulate"):
        cases += [(kind, 1000, 2000), (kind, 1000, 20_000), (kind, 10_000, 2000)]
    for kind, size, times in (case for case in cases if only in case[0]):
        spawn = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as fresh:
            runs = [fresh.submit(measure, kind, size, times).result() for _ in range(3)]
        seconds, peak = min(run[0] for run in runs), max(run[1] for run in runs)
        share = f"{peak / (size * 80 / 2**20):.2f}" if times == 1 and "PPS" not in kind else ""
        p.print_row(kind, f"{size:,}", f"{times:,}", f"{seconds:.3f}", f"{peak:.0f}", share)
    if only:
        return

    print()
    p.print_header("start-up", "cold seconds", "warm seconds")
    commands = {
        "import resem_dsl": ("-c", "import resem_dsl"),
        "resem --help": ("-m", "resem_dsl", "--help"),
        "resem demo": ("-m", "resem_dsl", "demo"),
        "resem explain, largest design": ("-m", "resem_dsl", "explain", LARGEST),
    }
    for label, command in commands.items():
        with tempfile.TemporaryDirectory() as cache:
            cold, *warm = (wall_time(*command, cache=cache) for _ in range(4))
        p.print_row(label, f"{cold:.2f}", f"{min(warm):.2f}")
    times = []
    for _ in range(4):
        start = time.perf_counter()
        rd.derive(LARGEST)
        times.append(time.perf_counter() - start)
    p.print_row("derive, largest design, in Python", f"{times[0]:.2f}", f"{min(times[1:]):.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
