"""The findings as tables, and as lists of what is wrong."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.messy.coverage import Coverage
from benchmarks.messy.run import Finding
from benchmarks.messy.study import Study

# Kinds of study that cut across the families, in which a fault could hide in a family's average.
FEATURES: dict[str, Callable[[Study], object]] = {
    "calibrated subgroups": lambda study: study.calibrated and study.by,
    "adjusted blocks": lambda study: study.blocks and (study.adjusted or study.calibrated),
    "blocks with nonresponse": lambda study: study.blocks and study.nonresponse,
    "reweighted strata": lambda study: study.reweights_strata and study.nonresponse,
    "criteria": lambda study: study.has_criterion,
    "clusters": lambda study: study.sampling.is_clustered,
    "rare events": lambda study: "rare" in study.outcomes,
    "mishaps": lambda study: study.mishaps,
}


def by_family(findings: list[Finding]) -> dict[str, list[Finding]]:
    families = sorted({x.study.family for x in findings})
    return {name: [x for x in findings if x.study.family == name] for name in families}


def by_feature(findings: list[Finding]) -> dict[str, list[Finding]]:
    return {name: [x for x in findings if has(x.study)] for name, has in FEATURES.items()}


def pooled_coverage(findings: list[Finding]) -> Coverage:
    return Coverage(tuple(share for x in findings for share in x.redraws.shares))


def table(groups: dict[str, list[Finding]]) -> pd.DataFrame:
    return pd.DataFrame({name: _row(findings) for name, findings in groups.items()}).T


def refusals(findings: list[Finding]) -> list[str]:
    return [f"{x.study}\n  {x.analysis.refusal}" for x in findings if x.analysis.refusal]


def refused_redraws(findings: list[Finding]) -> list[str]:
    return [f"{x.study}\n  {refusal}" for x in findings for refusal in x.redraws.refusals]


def disagreements(findings: list[Finding]) -> list[str]:
    compared = [x for x in findings if x.comparison]
    return [f"{x.study}\n  {text}" for x in compared for text in x.comparison.disagreements]


def undercovering(findings: list[Finding]) -> list[str]:
    below = [x for x in findings if x.second_look and x.second_look.covers_too_little]
    return [f"{x.study}\n  {x.second_look}" for x in below]


def _row(findings: list[Finding]) -> dict:
    comparisons = [x.comparison for x in findings if x.comparison]
    refused = len(refusals(findings))
    row = {
        "studies": len(findings),
        "compared": len(comparisons),
        "not compared": len(findings) - len(comparisons) - refused,
        "refused": refused,
        "largest difference": "-",
        "s.e. over R's": "-",
        "coverage (MC error)": str(pooled_coverage(findings)),
    }
    if comparisons:
        lowest = np.nanmin([x.lowest_ratio for x in comparisons])
        highest = np.nanmax([x.highest_ratio for x in comparisons])
        row["largest difference"] = f"{max(x.difference for x in comparisons):.0e}"
        row["s.e. over R's"] = f"{lowest:.3f} to {highest:.3f}"
    return row
