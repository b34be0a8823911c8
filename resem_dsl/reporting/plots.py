"""`plot`: a figure for each kind of result."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from resem_dsl.display.result import printable
from resem_dsl.drawing.draw import Draw
from resem_dsl.errors import ResemError, shown
from resem_dsl.laws.constrained import chi2_quantile, variance_factor
from resem_dsl.planning.thresholds import ThresholdAdvice
from resem_dsl.randomization.sharp_null import RandomizationTest
from resem_dsl.records.record import Record
from resem_dsl.simulation.diagnosis import Diagnosis

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#777777"


def plot(result: Any) -> Figure:
    """A Matplotlib figure of a result.

    It shows the balance of a draw or a record, a simulation's histogram under the derived density,
    a test's randomization distribution, or the result of `power_curve`, `threshold_advice` or
    `compare`.
    """
    import matplotlib.pyplot as plt

    painter = _painter(result)
    figure = _painted(plt.figure(layout="constrained"), painter, result)
    if "ipykernel" in sys.modules:  # A notebook would show it both as open and as returned.
        plt.close(figure)
    return figure


def detached_plot(result: Any) -> Figure:
    """The same figure, without pyplot and so without a window."""
    return _painted(Figure(layout="constrained"), _painter(result), result)


def _painted(figure: Figure, painter: Callable[[Figure, Any], None], result: Any) -> Figure:
    figure.set_size_inches(7, 3.8)
    painter(figure, result)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _painter(result: Any) -> Callable[[Figure, Any], None]:
    columns = set(result.columns) if isinstance(result, pd.DataFrame) else set()
    for applies, painter in (
        (isinstance(result, Draw | Record) or "standardized" in columns, _balance),
        (isinstance(result, Diagnosis), _histogram),
        (isinstance(result, RandomizationTest), _randomization),
        (isinstance(result, ThresholdAdvice), _thresholds),
        ("theory_sd" in columns, _comparison),
        ({"n", "effect", "power"} <= columns, _power),
    ):
        if applies:
            return painter
    raise ResemError(
        "plot takes a draw, a record, or the result of simulate, randomization_test, power_curve, "
        f"threshold_advice or compare, not {shown(type(result).__name__)}."
    )


def _name_rows(axes: Any, names: Any) -> None:
    """Users' names down the side, with no dollar sign in them read as mathematics."""
    labels = [printable(str(name)) for name in names]
    labels = [label if len(label) <= 40 else f"{label[:37]}..." for label in labels]
    axes.set_yticks(range(len(labels)), labels, parse_math=False, usetex=False)
    axes.set_ylim(len(labels) - 0.5, -0.5)


def _balance(figure: Figure, result: Any) -> None:
    table = result if isinstance(result, pd.DataFrame) else result.balance()
    if table.empty:
        raise ResemError("This design balances no covariates, so there is no balance to plot.")
    stages = list(table.groupby("stage", sort=False))
    figure.set_size_inches(7, min(1.4 + 0.28 * max(len(rows) for _, rows in stages), 40))
    reach = max(0.12, 1.15 * table["standardized"].abs().max())
    titles = {"sampling": "Sample less population", "assignment": "Treated less control"}
    for axes, (stage, rows) in zip(
        figure.subplots(1, len(stages), squeeze=False)[0], stages, strict=True
    ):
        axes.axvspan(-0.1, 0.1, color=GREY, alpha=0.1, linewidth=0)
        axes.axvline(0, color=GREY, linewidth=0.8)
        axes.plot(rows["standardized"], range(len(rows)), "o", color=BLUE)
        _name_rows(axes, rows["covariate"])
        axes.set(xlim=(-reach, reach), title=titles[stage], xlabel="standard deviations")


def _histogram(figure: Figure, diagnosis: Diagnosis) -> None:
    axes, theory = figure.subplots(), diagnosis.theory
    bins = int(np.clip(np.sqrt(len(diagnosis.estimates)), 10, 60))
    spread = 4 * max(theory.sd, diagnosis.sd if diagnosis.sd > 0 else 0) or 1.0
    ends = (
        min(diagnosis.estimates.min(), theory.tau - spread),
        max(diagnosis.estimates.max(), theory.tau + spread),
    )
    axes.hist(
        diagnosis.estimates,
        bins,
        range=ends,
        density=True,
        color=BLUE,
        alpha=0.45,
        label="simulated",
    )
    if theory.distribution is not None and theory.sd:
        grid, root = np.linspace(*ends, 200), np.sqrt(theory.n)
        density = root * theory.distribution.pdf(root * (grid - theory.tau))
        axes.plot(grid, density, color=ORANGE, label="derived")
    axes.axvline(theory.tau, color=GREY, linestyle=":", label="truth")
    axes.set(
        xlabel="estimate", ylabel="density", title=f"{len(diagnosis.estimates):,} simulated studies"
    )
    axes.legend(frameon=False)


def _randomization(figure: Figure, test: RandomizationTest) -> None:
    axes, (observed, values), label = figure.subplots(), test._on_plot_scale(), test.statistic
    if test.statistic == "prepivoted":
        label = "prepivoted statistic, as a z score"
    axes.hist(values[np.isfinite(values)], 50, color=BLUE, alpha=0.45, label="redrawn")
    axes.axvline(observed, color=ORANGE, label="observed")
    axes.set_xlabel(printable(label), parse_math=False)
    axes.set(ylabel="assignments", title=f"Randomization distribution: p = {test.p_value:.3g}")
    axes.legend(frameon=False)


def _power(figure: Figure, table: pd.DataFrame) -> None:
    axes = figure.subplots()
    across, lines = ("n", "effect") if table["n"].nunique() > 1 else ("effect", "n")
    for value, rows in table.sort_values(across).groupby(lines):
        axes.plot(rows[across], rows["power"], marker=".", label=f"{lines} = {value:g}")
    axes.axhline(0.8, color=GREY, linestyle=":")
    axes.set(xlabel=across, ylabel="power", ylim=(0, 1.02), title="Power")
    axes.legend(frameon=False)


def _thresholds(figure: Figure, advice: ThresholdAdvice) -> None:
    axes, tries = figure.subplots(), np.logspace(0, 6, 120)
    for (role, rank, loosest), colour in zip(advice._stages(), (BLUE, ORANGE), strict=False):
        forgone = [variance_factor(rank, chi2_quantile(1 / count, rank)) for count in tries]
        axes.semilogx(tries, forgone, color=colour, label=f"{role}, {rank} covariates")
        if loosest >= 1 / tries[-1]:
            axes.plot(1 / loosest, advice.bound, "o", color=colour)
    axes.axhline(advice.bound, color=GREY, linestyle=":")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(
        xlabel="expected tries, 1 / p", ylabel="gain forgone", title="What a tighter threshold buys"
    )
    axes.legend(frameon=False)


def _comparison(figure: Figure, table: pd.DataFrame) -> None:
    figure.set_size_inches(8, 1.6 + 0.35 * len(table))
    panels, rows = figure.subplots(1, 3, sharey=True), np.arange(len(table))
    titles = {"sd": "sd of the estimate", "coverage": "coverage", "power": "power"}
    for axes, (name, title) in zip(panels, titles.items(), strict=True):
        errors = 2 * table[f"{name}_mc_error"]
        axes.errorbar(table[name], rows, xerr=errors, fmt="o", color=BLUE, label="simulated")
        axes.set_title(title)
    panels[0].plot(table["theory_sd"], rows, "|", color=ORANGE, markersize=14, label="derived")
    panels[0].set_xlim(left=0)
    panels[1].axvline(table.attrs.get("level", 0.95), color=GREY, linestyle=":")
    panels[2].set_xlim(0, 1.05)
    _name_rows(panels[0], table.index)
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
