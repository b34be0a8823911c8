"""What the page can ask for. Each job sends its answer as events, the quickest part first."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

import resem_dsl as rd
from resem_dsl.display.result import jsonable
from resem_dsl.errors import warn
from resem_dsl.playground import editing, examples
from resem_dsl.playground.messages import Ask, Emit, Opened
from resem_dsl.playground.script import script
from resem_dsl.playground.setting import Setting
from resem_dsl.symbolic import html_form

_MOST_BALANCE_ROWS = 60


def run(job: str, ask: Ask, opened: Opened | None, emit: Emit) -> None:
    with warnings.catch_warnings(record=True, action="always") as caught:

        def with_warnings(event: dict[str, Any]) -> None:
            own = (str(x.message) for x in caught if x.category is rd.ResemWarning)
            emit(jsonable(event | {"warnings": list(dict.fromkeys(own))}))

        try:
            _JOBS[job](ask, opened, with_warnings)
        except rd.ResemError as error:
            with_warnings({"problem": editing.problem(error, ask.text)})


def warm_up(job: str) -> None:
    run(job, Ask(examples.gallery()[0]["text"], reps=40), None, lambda _: None)


def _formulas(ask: Ask, _: Opened | None, emit: Emit) -> None:
    design = rd.parse(ask.text)
    emit({"sliders": editing.sliders(ask.text)})
    page = rd.derive(design)._page
    *law, variance = page.steps[-1].equations
    formulas = {"variance": _defined(variance, page.steps[:-1]), "law": law[-1:]}
    emit({"words": page.design} | {x: html_form.equations(page, formulas[x], 24) for x in formulas})
    steps = html_form.steps(page)
    emit({"steps": steps, "assumptions": page.assumptions, "symbols": html_form.symbols(page)})


def _defined(variance: Any, steps: Sequence[Any]) -> list[Any]:
    """The equation of the `variance`, and those of the symbols in it that fit on a line."""
    shown = [variance]
    for equation in [x for step in steps for x in step.equations][::-1]:
        is_short = not equation.left.is_Matrix and not any(
            x.is_Matrix for x in equation.right.free_symbols
        )
        if is_short and any(x.right.has(equation.left) for x in shown):
            shown.append(equation)
    return [variance, *shown[:0:-1]]


def _study(ask: Ask, opened: Opened | None, emit: Emit) -> None:
    setting = Setting.of(ask, opened)
    emit({"columns": setting.table.names, "outcomes": list(setting.outcomes.items())})
    known, plan = setting.known, rd.compile_design(setting.program.design, setting.table)
    theories = plan.theory(**known)
    effects = _names(theories)
    at = ask.effect if ask.effect < len(effects) else 0
    emit({"effects": effects, "effect": at, "theory": _theory(_entry(theories, at))})
    draw = plan.draw(ask.seed)
    rows = draw.balance()
    balance = rows[:_MOST_BALANCE_ROWS].to_dict("records")
    emit({"draw": draw._rows(), "balance": balance, "unshown": len(rows) - len(balance)})

    def show(found: Any) -> None:
        own = _entry(found, at)
        errors = [float(f"{x:.4g}") for x in own.estimates - own.tau]
        figures = {
            name: getattr(own, name) for name in ("reps", "coverage", "sd", "power", "notes")
        }
        emit({"simulation": figures | {"errors": errors, "mc_error": own.mc_errors["coverage"]}})

    if setting.can_simulate:
        show(plan.simulate(**known, reps=ask.reps, seed=ask.seed, workers=1, watch=show))
    else:
        warn(
            "A Weighted sample is drawn already, so there is nothing to simulate. It stands for "
            "its population here, and the true value shown is its own weighted mean."
        )
        emit({})


def _names(results: Any) -> list[str]:
    if not isinstance(results, Sequence):
        return []
    keys = results.to_dict()["effects"]  # type: ignore[attr-defined]
    return [": ".join(filter(None, (key["group"], key["effect"]))) for key in keys]


def _entry(results: Any, at: int) -> Any:
    return results[at] if isinstance(results, Sequence) else results


def _theory(theory: Any) -> dict[str, Any]:
    """On the scale of the estimate, so that designs of different sizes can be compared."""
    grid, root, density = np.linspace(-4, 4, 121) * theory.sd, math.sqrt(theory.n), None
    if theory.distribution is not None and theory.sd:
        density = np.column_stack([grid, root * theory.distribution.pdf(root * grid)])
    stages = [(name, part / theory.n) for name, part in theory.by_stage.items()]
    figures = {name: getattr(theory, name) for name in ("tau", "sd", "reduction", "notes")}
    return figures | {"stages": stages, "density": density}


def _latex(ask: Ask, _: Opened | None, emit: Emit) -> None:
    emit({"content": rd.derive(ask.text).latex()})


def _python(ask: Ask, opened: Opened | None, emit: Emit) -> None:
    emit({"content": script(ask, opened, Setting.of(ask, opened))})


def _report(ask: Ask, opened: Opened | None, emit: Emit) -> None:
    setting = Setting.of(ask, opened)
    plan = rd.compile_design(setting.program.design, setting.table)
    results = [plan.theory(**setting.known)]
    if setting.can_simulate:
        options: dict[str, Any] = {"reps": ask.reps, "seed": ask.seed, "watch": lambda _: emit({})}
        results.append(plan.simulate(**setting.known, **options))
    emit({"content": rd.report(plan.draw(ask.seed), *results)})


_JOBS = {
    "formulas": _formulas,
    "study": _study,
    "latex": _latex,
    "python": _python,
    "report": _report,
}
