"""Repeat the paper's section 6: python -m benchmarks.paper [--out FOLDER] [--small]

The simulation is the paper's own, on a fresh draw from its model. The election study's survey data
is not available here, so its comparison is repeated on the California schools with an invented
treatment. Those numbers are not the paper's.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import resem_dsl as rd
from benchmarks import populations as p

COLOURS = {
    "S": "#0072b2",
    "T": "#009e73",
    "ST": "#d55e00",
    "adjusted": "#cc79a7",
    "CRSE": "#777777",
}
COLOURS |= {"SRS + greedy": "#56b4e9", "rejective + greedy": "#e69f00"}
OUTCOMES = {"y1": "y1", "y0": "y0"}


def simulation(sizes, reps):
    data, W, X = p.paper_population(), p.PAPER_C[:2], p.PAPER_C[:4]
    results = {}
    for n in sizes:
        chances = {"S": (0.01, 1), "T": (1, 0.01), "ST": (0.01, 0.01)}
        designs = {name: p.resem(n, n // 2, W, X, *pair) for name, pair in chances.items()}
        designs["adjusted"] = designs["ST"] >> rd.Adjust(p.PAPER_C, W)
        for name, design in designs.items():
            plan = rd.compile_design(design, data)
            for method in ("paper", "corrected"):
                results[name, n, method] = plan.simulate(
                    **OUTCOMES, reps=reps, seed=n, method=method
                )
    return results


def simulation_table(results):
    return pd.DataFrame(
        {
            "design": name,
            "n": n,
            "method": method,
            "variance": n * result.sd**2,
            "derived_variance": result.theory.variance,
            "coverage": result.coverage,
            "length": np.sqrt(n) * result.mean_length,
        }
        for (name, n, method), result in results.items()
    )


def histograms(results, n):
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, names in zip(
        figure.subplots(1, 2), (("S", "T", "ST"), ("ST", "adjusted")), strict=True
    ):
        reach = 4 * np.sqrt(results[names[0], n, "paper"].theory.variance)
        grid = np.linspace(-reach, reach, 300)
        for name in names:
            result = results[name, n, "paper"]
            errors = np.sqrt(n) * (result.estimates - result.tau)
            axes.hist(errors, grid[::5], density=True, alpha=0.25, color=COLOURS[name])
            axes.plot(grid, result.theory.distribution.pdf(grid), color=COLOURS[name], label=name)
        axes.set(xlabel=r"$\sqrt{n}\,(\hat\tau - \tau)$", ylabel="density")
        axes.legend(frameon=False)
    figure.suptitle(f"Simulated errors under their derived densities, n = {n}")
    return figure


def curves(table, across, panels, title):
    figure = Figure(figsize=(4.2 * len(panels), 3.9), layout="constrained")
    for axes, (column, label) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        for (name, method), rows in table.groupby(["design", "method"], sort=False):
            is_main = method == "paper"
            style = {"color": COLOURS[name], "label": name if is_main else None, "markersize": 3}
            axes.plot(rows[across], rows[column], "o-" if is_main else ":", **style)
        if column == "coverage":
            axes.axhline(0.95, color="black", linewidth=0.6)
        axes.set(xlabel=across, ylabel=label)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=6,
        frameon=False,
    )
    figure.suptitle(title)
    return figure


def election(factors, n, reps, chance):
    schools = rd.example_data("schools")
    W = ["meals", "ell", "level"]
    X, effect = [*W, "college"], schools.y1 - schools.y0
    designs = {
        name: p.resem(n, n // 2, W, X, *pair)
        for name, pair in {"CRSE": (1, 1), "T": (1, chance), "ST": (chance, chance)}.items()
    }
    designs["adjusted"] = designs["ST"] >> rd.Adjust([*X, "api99"], W)
    greedy = rd.Assign(rd.GreedyPairSwitch(n // 2, X))
    designs["SRS + greedy"] = designs["CRSE"].stages[0] >> greedy
    designs["rejective + greedy"] = designs["ST"].stages[0] >> greedy
    rows = []
    for factor in factors:
        y0 = schools.y0.mean() + factor * (schools.y0 - schools.y0.mean())
        data = schools.assign(y0=y0, y1=y0 + effect)
        table = rd.compare(designs, data, **OUTCOMES, reps=reps, seed=1, method="paper")
        theory = rd.compile_design(designs["adjusted"], data).theory(**OUTCOMES)
        for name, row in table.iterrows():
            has_law = "greedy" not in name
            rows.append(
                {"design": name, "factor": factor, "method": "paper"}
                | {share: getattr(theory, share) for share in ("R2_S", "R2_T", "R2_C")}
                | {"variance": (row.sd / table.sd["CRSE"]) ** 2, "failed": int(row.failed)}
                | {"length": row.mean_length / table.mean_length["CRSE"] if has_law else None}
                | {"coverage": row.coverage if has_law else None}
            )
    return pd.DataFrame(rows)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("build/paper"))
    parser.add_argument("--small", action="store_true", help="a few repetitions, as a check")
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", rd.ResemWarning)  # Failed repetitions are in the table.

    is_small = options.small
    results = simulation(
        (100, 800) if is_small else range(100, 1001, 100), 300 if is_small else 10_000
    )
    simulated = simulation_table(results)
    factors = np.arange(1, 11) / 10
    compared = (
        election([0.1, 1.0], 200, 200, 0.05) if is_small else election(factors, 1000, 2000, 0.001)
    )
    figures = {
        "histograms": histograms(results, 800),
        "intervals": curves(
            simulated,
            "n",
            {"coverage": "coverage", "length": r"mean length $\times \sqrt{n}$"},
            "95% intervals: the paper's method (solid) and the corrected one (dotted)",
        ),
        "schools": curves(
            compared,
            "factor",
            {
                "variance": "variance / CRSE's",
                "length": "mean length / CRSE's",
                "coverage": "coverage",
            },
            "The election study's comparison, on California schools with an invented treatment",
        ),
    }
    for name, figure in figures.items():
        figure.savefig(options.out / f"{name}.png", dpi=100)
    simulated.round(4).to_csv(options.out / "simulation.csv", index=False)
    compared.round(4).to_csv(options.out / "schools.csv", index=False)
    print(f"Wrote three figures and two tables to {options.out}.")


if __name__ == "__main__":
    main()
