"""Planned against simulated power for 0/1 outcomes: python -m benchmarks.binary_power [reps] [name]

Each family is run at four baseline rates and two sizes, for the effect that has 50% or 80% power
by a rough Wald formula. Three plans are set beside the simulation: from the population itself,
from its control outcomes alone with effect=, and from rate= where planning values fit the design.
For a Weighted sample, which simulate does not redraw, the plan is the simulation's own prediction.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special

import resem_dsl as rd
from benchmarks import populations as p

RATES = (0.005, 0.03, 0.15, 0.5)
SIZES = {600: 2.0, 2400: 2.8}  # The individuals in a study, and its effect in standard errors.
CLUSTER = 20
N = 24_000
HALF, SAMPLE = "Assign(CRE(share=1/2))", "Survey(SRS({n})) >> "
THREE_ARMS = "Assign(CRE(arms={{a: 1/2, b: 1/4, c: 1/4}}))"
FACTORIAL = "Assign(CRE(arms=factorial(u=[a, b], v=[a, b])))"
OVERSAMPLED = "Survey(SRS({{low: {half}, high: {half}}}, strata=stratum))"
TWO_STAGES = "Survey(SRS({twice_m}, clusters=village)) >> Survey(SRS(each=10, strata=village))"

# By name: the design, the factor on its standard error, and the planning values that describe it.
FAMILIES = {
    "equal arms": (SAMPLE + HALF, 2, "plain"),
    "3/4 treated": (SAMPLE + "Assign(CRE(share=3/4))", 2.3, "plain"),
    "1/5 treated": (SAMPLE + "Assign(CRE(share=1/5))", 2.5, "plain"),
    "a fall": (SAMPLE + "Assign(CRE(share=1/4))", 2.3, "plain"),
    "no survey": ("Assign(CRE(share=3/4))", 2.3, "plain"),
    "Bernoulli": (SAMPLE + "Assign(Bernoulli(share=2/3))", 2.1, "plain"),
    "three arms": (SAMPLE + THREE_ARMS, 2.4, "plain"),
    "factorial": (SAMPLE + FACTORIAL, 2, "plain"),
    "subgroup": (SAMPLE + "Assign(CRE(share=2/3)) >> Effects(by=sex)", 3, None),
    "subgroups' difference": (SAMPLE + HALF + " >> Effects(by=sex)", 4, None),
    "blocks": (SAMPLE + "Assign(CRE(share=2/3, blocks=band))", 2, None),
    "pairs": ("Assign(CRE(share=1/2, blocks=pair))", 1.9, None),
    "criterion": (SAMPLE + "Assign(CRE(share=2/3) | mahalanobis(x) <= accept(0.1))", 2, "R2_T"),
    "Adjust": (SAMPLE + "Assign(CRE(share=2/3)) >> Adjust(x)", 2, "R2_C"),
    "clusters": (
        "Survey(SRS({m}, clusters=village)) >> Assign(CRE(share=2/3, clusters=village))",
        2.8,
        "icc",
    ),
    "uneven clusters": (
        "Survey(SRS({m}, clusters=town)) >> Assign(CRE(share=1/3, clusters=town))",
        2.8,
        None,
    ),
    "within clusters": (
        "Survey(SRS({m}, clusters=village)) >> Assign(CRE(share=3/4, blocks=village))",
        2.3,
        "icc",
    ),
    "two stages": (TWO_STAGES + " >> Assign(CRE(share=2/3, clusters=village))", 2.5, "icc"),
    "PPS": ("Survey(PPS({n}, size=size)) >> Assign(CRE(share=2/3))", 2.5, "design_effect"),
    "oversampled": (OVERSAMPLED + " >> Assign(CRE(share=2/3))", 2.2, None),
    "Weighted": ("Survey(Weighted(size)) >> Assign(CRE(share=2/3))", 2.5, None),
    "survey": ("Survey(SRS({tenth}))", 0, None),
    "cluster survey": ("Survey(SRS({fifth_m}, clusters=village))", 0, None),
    "oversampled survey": ("Survey(PPS({tenth}, size=risk))", 0, None),
    "PPS survey": ("Survey(PPS({tenth}, size=size))", 0, None),
}
# Where there are several effects: the one that is measured, and the arms that it raises.
EFFECTS = {
    "three arms": ("b", {"a": "y0", "b": "y1", "c": "y0"}),
    "factorial": ("u[b]", {"a:a": "y0", "a:b": "y0", "b:a": "y1", "b:b": "y1"}),
    "subgroup": ("m", None),
    "subgroups' difference": ("m - f", None),
}


def population(size, rate, effect):
    """Events fall on those of highest risk, which follows x and the village."""
    rng = np.random.default_rng(1)
    village, x = np.arange(size) // CLUSTER, rng.normal(size=size)
    risk = 0.5 * x + 0.3 * rng.normal(size=size // CLUSTER)[village] + 0.81 * rng.normal(size=size)
    rank = (-risk).argsort().argsort()
    starts = np.cumsum(np.resize([8, 12, 20, 40], size // CLUSTER))
    return pd.DataFrame(
        {
            "y0": 1 * (rank < round(rate * size)),
            "y1": 1 * (rank < round((rate + effect) * size)),
            "x": x,
            "band": np.digitize(x, special.ndtri([0.25, 0.5, 0.75])),
            "pair": x.argsort().argsort() // 2,
            "sex": np.resize(["f", "m"], size),
            "stratum": np.where(x > 0.8, "high", "low"),
            "risk": np.exp(0.8 * x),
            "village": village,
            "town": np.searchsorted(starts, np.arange(size), side="right"),
            "size": np.exp(0.6 * rng.normal(size=size)),
        }
    )


def rough_effect(rate, errors):
    """The rise that is this many `errors` times the sd of an outcome at the mean of the rates."""
    effect = 0.0
    for _ in range(50):
        effect = errors * np.sqrt((rate + effect / 2) * (1 - rate - effect / 2))
    return effect


def planning_values(kind, data):
    """What someone who knew this population would give."""
    if kind in ("R2_T", "R2_C"):
        return {kind: np.mean([data.x.corr(data[arm]) ** 2 for arm in ("y0", "y1")])}
    if kind == "icc":
        between = sum(data[arm].groupby(data.village).mean().var() for arm in ("y0", "y1"))
        icc = (CLUSTER * between / (data.y0.var() + data.y1.var()) - 1) / (CLUSTER - 1)
        return {"icc": max(icc, 0), "cluster_size": CLUSTER}
    if kind == "design_effect":
        return {kind: data["size"].mean() * (1 / data["size"]).mean()}
    return {}


def cell(name, rate, n, reps):
    """The simulated power, and the three planned ones."""
    template, factor, kind = FAMILIES[name]
    m = n // CLUSTER
    design = template.format(n=n, half=n // 2, m=m, twice_m=2 * m, tenth=n // 10, fifth_m=m // 5)
    is_sampled = "SRS" in design or "PPS" in design
    data = population(N if is_sampled else n, rate, rough_effect(rate, SIZES[n] * factor / n**0.5))
    if name == "a fall":
        data = data.rename(columns={"y0": "y1", "y1": "y0"})
    if name == "subgroups' difference":
        data["y1"] = data.y1.where(data.sex == "m", data.y0)
    of, by_arm = EFFECTS.get(name, (None, None))
    outcomes, controls = {"y1": "y1", "y0": "y0"}, {"y1": "y0", "y0": "y0"}
    if by_arm:
        outcomes, controls = {"y": by_arm}, {"y": dict.fromkeys(by_arm, "y0")}
    if "Assign" not in design:
        outcomes = {"y": "y0"}
    simulated = rd.compile_design(design, data).simulate(reps=reps, seed=1, **outcomes)
    simulated = simulated[of] if of else simulated
    pilot, moved, planned = rd.power(design, data=data, of=of, **outcomes), np.nan, np.nan
    if "Assign" in design:
        moved = rd.power(design, data=data, of=of, effect=simulated.tau, **controls)
    if kind:
        values = planning_values(kind, data) | {"rate": data.y0.mean(), "of": of}
        values |= {"N": N // CLUSTER if kind == "icc" else N} if is_sampled else {"n": n}
        planned = rd.power(design, effect=simulated.tau, **values)
    predicted = simulated.predicted
    if name == "Weighted":  # simulate holds that sample fixed, and power does not.
        pilot, moved = predicted["power"], np.nan
    return {
        "family": name,
        "rate": rate,
        "n": n,
        "simulated": simulated.power,
        "pilot": pilot,
        "pilot, effect=": moved,
        "rate=": planned,
        "coverage error": predicted["coverage"] - simulated.coverage,
        "length ratio": predicted["mean_length"] / simulated.mean_length,
    }


def main(reps=2000, *names):
    warnings.simplefilter("ignore", rd.ResemWarning)
    rows = []
    for name in names or FAMILIES:
        for rate in RATES:
            for n in SIZES:
                rows.append(cell(name, rate, n, int(reps)))
                if len(rows) == 1:
                    p.print_header(*rows[0])
                figures = list(rows[-1].values())
                p.print_row(*figures[:3], *(f"{x:.3f}" for x in figures[3:]))
    table = pd.DataFrame(rows)
    print()
    p.print_header("plan", "cells", "mean error", "over 0.04", "worst", "where")
    for plan in ("pilot", "pilot, effect=", "rate="):
        errors = (table[plan] - table.simulated).dropna()
        if len(errors):
            sizes = errors.abs()
            where = ", ".join(map(str, table.loc[sizes.idxmax(), ["family", "rate", "n"]]))
            figures = f"{sizes.mean():.3f}", (sizes > 0.04).sum(), f"{errors[sizes.idxmax()]:+.3f}"
            p.print_row(plan, len(errors), *figures, where)


if __name__ == "__main__":
    main(*sys.argv[1:])
