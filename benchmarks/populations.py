"""The populations that the benchmarks share, and how they print a table."""

import numpy as np
import pandas as pd

import resem_dsl as rd

SCHOOLS_W = ["meals", "ell"]
SCHOOLS_X = [*SCHOOLS_W, "level"]
SCHOOLS_C = [*SCHOOLS_X, "api99", "college"]
PAPER_C = [f"C{k}" for k in range(1, 7)]


def paper_population(size=10_000, seed=1):
    """A draw from the model in section 6.1 of the paper."""
    rng = np.random.default_rng(seed)
    columns = {
        name: rng.normal(size=size) if at % 2 else rng.integers(2, size=size).astype(float)
        for at, name in enumerate(PAPER_C)
    }
    total = sum(columns.values())
    y0 = -total / 2 + rng.normal(scale=0.1, size=size)
    return pd.DataFrame({**columns, "y0": y0, "y1": y0 + 0.6 * total})


def resem(n, n1, W, X, p_S=0.01, p_T=0.01):
    survey = rd.Survey(rd.SRS(n) | rd.mahalanobis(W) <= rd.accept(p_S))
    return survey >> rd.Assign(rd.CRE(n1) | rd.mahalanobis(X) <= rd.accept(p_T))


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*names):
    print_row(*names)
    print_row(*["---"] * len(names))
