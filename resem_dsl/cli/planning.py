"""The commands explain, simulate and power."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import resem_dsl as rd
from resem_dsl.cli import options as o
from resem_dsl.cli.commands import Reader, design_of, show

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
    latex: Annotated[bool, Option("--latex", help="Print a LaTeX document.")] = False,
    as_json: o.Json = False,
) -> None:
    """Derive the design's limit law, step by step. It needs no data."""
    derivation = rd.derive(design_of(design))
    derivation = derivation.assume(*assume) if assume else derivation
    if not as_json:
        print(derivation.latex() if latex else derivation)
        return
    text = derivation.text
    content: dict[str, Any] = {"design": str(derivation.design)}
    content |= {name: text(getattr(derivation, name)) for name in _FORMULAS}
    content["law"] = None if derivation.law is None else text(derivation.law)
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
    show(plan.simulate(y1=y1, y0=y0, y=y, reps=reps, seed=seed, **settings), as_json)


def power(
    design: o.Design,
    data: Annotated[Path | None, Argument(help="A pilot population, in place of --sd.")] = None,
    *,
    effect: Annotated[float | None, Option(help="The average effect to detect.")] = None,
    sd: Annotated[
        list[float] | None, Option(help="The outcome's sd. Twice: treated, control.")
    ] = None,
    target: Annotated[float, Option("--power", help="The power to aim for.")] = 0.8,
    n: Annotated[int | None, Option("--n", help="The study's size, if not the design's.")] = None,
    N: Annotated[int | None, Option("--N", help="The population's size.")] = None,
    R2_S: Annotated[float | None, Option("--R2-S", "--R2_S", help="The share W explains.")] = None,
    R2_T: Annotated[float | None, Option("--R2-T", "--R2_T", help="The share X explains.")] = None,
    R2_E: Annotated[float | None, Option("--R2-E", "--R2_E", help="The share E explains.")] = None,
    R2_C: Annotated[float | None, Option("--R2-C", "--R2_C", help="The share C explains.")] = None,
    effect_sd: Annotated[float | None, Option(help="The sd of the unit effects.")] = None,
    R2_effect: Annotated[
        float | None, Option("--R2-effect", help="The share of their variance that is explained.")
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

    shares = {"R2_S": R2_S, "R2_T": R2_T, "R2_E": R2_E, "R2_C": R2_C, "R2_effect": R2_effect}
    values = {"sd": sd or None, "N": N, "effect_sd": effect_sd, "J": J, "K": K, **shares}
    pilot = {"data": data and read(data), "y1": y1, "y0": y0, "y": y}
    show(power_summary(design_of(design), effect, n, target, level, values | pilot), as_json)
