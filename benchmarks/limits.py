"""Analyses near the stated limits, under a cap of 4 GB: python -m benchmarks.limits (Linux only)

Each must either run or be refused at once. The table sets the memory that a refusal would name
beside what the analysis took.
"""

import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np

import resem_dsl as rd
from benchmarks import populations as p
from benchmarks.analysis import table
from benchmarks.scale import resident
from resem_dsl.runtime.memory import require_memory

CAP = 4 * 10**9
_WEIGHTED = "Survey(Weighted(w)) >> "
_BLOCKS = ", blocks=g"
# Rows, arms, levels of the category k, what comes before and after the arms, and the rest.
CASES = {
    "2 arms, 250 columns": (200_000, 2, 251, "", "", "Adjust(categorical(k))"),
    "2 arms, 999 columns": (200_000, 2, 1000, "", "", "Adjust(categorical(k))"),
    "weighted, 200 columns": (200_000, 2, 201, _WEIGHTED, "", "Adjust(categorical(k), [])"),
    "64 arms, 40 columns": (20_000, 64, 41, "", "", "Adjust(categorical(k))"),
    "64 arms, 999 columns": (200_000, 64, 1000, "", "", "Adjust(categorical(k))"),
    "64 arms, unadjusted": (200_000, 64, 1, "", "", "Effects()"),
    "24 arms, one column": (200_000, 24, 1, "", "", "Adjust(x0)"),
    "64 arms, one column": (200_000, 64, 1, "", "", "Adjust(x0)"),
    "20 arms, pairwise": (200_000, 20, 1, "", "", 'Effects("pairwise")'),
    "45 arms, pairwise": (200_000, 45, 1, "", "", 'Effects("pairwise")'),
    "6 arms, 100 subgroups": (200_000, 6, 1, _WEIGHTED, "", "Effects(by=c)"),
    "3 arms in blocks, 100 subgroups": (200_000, 3, 1, _WEIGHTED, _BLOCKS, "Effects(by=c)"),
    "6 arms in blocks, 100 subgroups": (200_000, 6, 1, _WEIGHTED, _BLOCKS, "Effects(by=c)"),
}


def capped(rows, arms, levels, survey, blocks, rest):
    """What became of the analysis, its time, and its predicted and measured memory in GB."""
    warnings.simplefilter("ignore", rd.ResemWarning)
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    rng = np.random.default_rng(1)
    data = table(rows).assign(arm=rng.integers(arms, size=rows), k=rng.integers(levels, size=rows))
    design = f"{survey}Assign(Bernoulli(arms={list(range(arms))}{blocks})) >> {rest}"
    before, start, result = resident("VmRSS"), time.process_time(), "ran"
    with mock.patch("resem_dsl.estimation.memory.require_memory", wraps=require_memory) as guard:
        try:
            rd.analyze(design, data, outcome="y", treatment="arm")
        except rd.DataError:
            result = "refused"
    predicted, taken = 8e-9 * guard.call_args.args[0], (resident("VmHWM") - before) / 1000
    return result, f"{time.process_time() - start:.1f} s", f"{predicted:.1f}", f"{taken:.1f}"


if __name__ == "__main__":
    p.print_header("analysis", "rows", "result", "time", "GB predicted", "GB taken")
    for name, case in CASES.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            p.print_row(name, f"{case[0]:,}", *pool.submit(capped, *case).result())
