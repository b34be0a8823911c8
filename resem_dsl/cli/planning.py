"""The commands explain, simulate and power."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import resem_dsl as rd
from resem_dsl.cli import options as o
from resem_dsl.cli.commands import Reader, by_arm, design_of, show
from resem_dsl.errors import ResemError, shown

_FORMULAS = (
    "V",
    "R2_S",
    "R2_T",
    "R2_E",
    "R2_C",
    "variance",
    "reduction",
    "excess",
    "beta",
    "gamma",
)


def explain(
    design: o.DesignOrRecord,
    *,
    assume: Annotated[
        list[str] | None,
        Option(
            help="additive, constant_control, small_fraction, equal_arms, tight_thresholds or "
            "contained. Can be repeated."
        ),
    ] = None,
    of: Annotated[str | None, Option(help="One effect, by name, in place of any weights.")] = None,
    method: Annotated[str, Option(help="'paper' takes clusters as their totals.")] = "corrected",
    latex: Annotated[bool, Option("--latex", help="Print a LaTeX document.")] = False,
    as_json: o.Json = False,
) -> None:
    """Derive the design's limit law, step by step. It needs no data."""
    derivation = rd.derive(design_of(design), method=method)
    derivation = derivation if of is None else derivation[of]
    derivation = derivation.assume(*assume) if assume else derivation
    if latex and hasattr(sys.stdout, "reconfigure"):  # LaTeX reads UTF-8, whatever the console.
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    if not as_json:
        print(derivation.latex() if latex else derivation)
        return
    text = derivation.text
    content: dict[str, Any] = {"design": str(derivation.design)}
    content |= {name: text(getattr(derivation, name)) for name in _FORMULAS}
    content["law"] = None if derivation.law is None else text(derivation.law)
    content["effects"] = derivation.effects
    content["assumptions"] = derivation.assumptions
    content["steps"] = [
        {
            "rule": step.rule,
            "text": step.text,
            "equations": [f"{text(e.left)} {e.relation} {text(e.right)}" for e in step.equations],
        }
        for step in derivation.steps
    ]
    print(json.dumps(content, indent=2))


def simulate(
    design: o.Design,
    data: o.Data,
    *,
    y1: o.Y1 = None,
    y0: o.Y0 = None,
    y: o.Y = None,
    reps: Annotated[int, Option(help="The number of studies to simulate.")] = 1000,
    seed: o.Seed = None,
    method: o.Method = "corrected",
    level: o.Level = 0.95,
    workers: o.Workers = None,
    max_tries: o.MaxTries = None,
    id: o.Id = None,
    as_json: o.Json = False,
    read: Reader,
) -> None:
    """Simulate the design on a population whose outcomes are all known."""
    plan = rd.compile_design(design_of(design), read(data), id)
    settings: dict[str, Any] = {
        "method": method,
        "level": level,
        "workers": workers,
        "max_tries": max_tries,
    }
    show(
        plan.simulate(y1=y1, y0=y0, y=_outcomes(y, plan.design), reps=reps, seed=seed, **settings),
        as_json,
    )


def power(
    design: o.Design,
    data: Annotated[Path | None, Argument(help="A pilot population, in place of --sd.")] = None,
    *,
    effect: Annotated[float | None, Option(help="The average effect to detect.")] = None,
    sd: Annotated[
        list[str] | None, Option(help="The outcome's sd. Twice: treated, control. Or ARM=SD.")
    ] = None,
    of: Annotated[
        list[str] | None, Option(help="An effect or subgroup, in place of the hardest to detect.")
    ] = None,
    target: Annotated[float, Option("--power", help="The power to aim for.")] = 0.8,
    n: Annotated[int | None, Option("--n", help="The study's size, if not the design's.")] = None,
    N: Annotated[int | None, Option("--N", help="The population's size.")] = None,
    R2_S: Annotated[
        list[float] | None, Option("--R2-S", "--R2_S", help="The share W explains.")
    ] = None,
    R2_T: Annotated[
        list[float] | None,
        Option("--R2-T", "--R2_T", help="The share X explains. Repeat it for tiers."),
    ] = None,
    R2_E: Annotated[float | None, Option("--R2-E", "--R2_E", help="The share E explains.")] = None,
    R2_C: Annotated[float | None, Option("--R2-C", "--R2_C", help="The share C explains.")] = None,
    effect_sd: Annotated[float | None, Option(help="The sd of the unit effects.")] = None,
    R2_effect: Annotated[
        float | None, Option("--R2-effect", help="The share of their variance that is explained.")
    ] = None,
    design_effect: Annotated[
        float | None, Option(help="A factor on the variance, for unequal weights.")
    ] = None,
    icc: Annotated[float | None, Option(help="The intraclass correlation of clusters.")] = None,
    cluster_size: Annotated[
        list[float] | None, Option(help="The individuals in a cluster. Repeat it for uneven ones.")
    ] = None,
    J: Annotated[int | None, Option("--J", help="The rank of W.")] = None,
    K: Annotated[int | None, Option("--K", help="The rank of X.")] = None,
    y1: o.Y1 = None,
    y0: o.Y0 = None,
    y: o.Y = None,
    level: o.Level = 0.95,
    as_json: o.Json = False,
    read: Reader,
) -> None:
    """Give the power, the sample size needed and the minimum detectable effect."""
    from resem_dsl.planning.power_summary import power_summary

    shares: dict[str, Any] = {"R2_S": R2_S or None, "R2_T": R2_T or None}
    shares |= {"R2_E": R2_E, "R2_C": R2_C, "R2_effect": R2_effect}
    declared = design_of(design)
    values = {"sd": _sds(by_arm("--sd", sd, declared)), "of": tuple(of) if of else None}
    values |= {"N": N, "effect_sd": effect_sd, "J": J, "K": K, **shares}
    values |= {"design_effect": design_effect, "icc": icc, "cluster_size": cluster_size or None}
    pilot = {"data": data and read(data), "y1": y1, "y0": y0, "y": _outcomes(y, declared)}
    show(power_summary(declared, effect, n, target, level, values | pilot), as_json)


def _outcomes(texts: list[str] | None, design: Any) -> Any:
    outcomes = by_arm("--y", texts, design)
    if isinstance(outcomes, list):
        raise ResemError("--y is given more than once, which needs ARM=COLUMN for each named arm.")
    return outcomes


def _sds(given: Any) -> Any:
    if isinstance(given, dict):
        return {arm: _sds(text) for arm, text in given.items()}
    if isinstance(given, list):
        return list(map(_sds, given))
    try:
        return None if given is None else float(given)
    except ValueError:
        raise ResemError(f"--sd takes a number, or ARM=NUMBER, not {shown(given)}.") from None
