"""The page's steps as a Python program. Users' text enters it only as string literals."""

import contextlib
import inspect

import resem_dsl as rd
from resem_dsl.errors import ResemError
from resem_dsl.playground import optimum, wording
from resem_dsl.playground.added_effect import with_effect
from resem_dsl.playground.examples import POPULATIONS
from resem_dsl.playground.messages import Ask, Opened
from resem_dsl.playground.setting import Setting, reading_options


class _Code(str):
    """Source code, which a dictionary shows without quotes."""

    __repr__ = str.__str__


def formulas_script(text: str, preamble: str = "import resem_dsl as rd\n") -> str:
    """The steps that need no data."""
    return f"{preamble}\ndesign = rd.parse({_literal(text)})\nprint(rd.derive(design))\n"


def script(ask: Ask, opened: Opened | None, setting: Setting) -> str:
    if opened is None:
        population = POPULATIONS[ask.population]
        loading = f'data = rd.example_data("{population.source}")\n{population.code}'.strip()
    else:
        options = (f"{name}={value!r}" for name, value in reading_options(ask.reading).items())
        loading = f"data = rd.read_table({', '.join([repr(opened.name), *options])})"
    setting.known()  # Refuses an effect that the outcome cannot have.
    start, by_arm = formulas_script(ask.text), dict(setting.outcomes)
    if added := {arm: effect for arm, effect in setting.added.items() if effect}:
        imports = "import numpy as np\n\nimport resem_dsl as rd\n"
        start = formulas_script(ask.text, f"{imports}\n\n{inspect.getsource(with_effect)}\n")
        loading += "\ndata = rd.read_table(data)" if opened is None else ""
        loading += "\ntreated = {"
        for arm, effect in added.items():
            loading += f"\n    {arm!r}: with_effect(data[{by_arm[arm]!r}].numbers(), {effect!r}),"
            by_arm[arm] = _Code(f"treated[{arm!r}]")
        loading += "\n}"
    known = ", ".join(f"{name}={value!r}" for name, value in setting.arguments(by_arm).items())
    simulation = (
        f"\nsimulation = plan.simulate({known}, reps={ask.reps}, seed={ask.seed})\n"
        'print(simulation)\nrd.plot(simulation).savefig("errors.png")\n'
    )
    design, of_symbols = "design", ""
    if setting.sliders:
        loading += f"\nvalues = {setting.numbers!r}"
        design, of_symbols = "design.subs(values)", _symbols_steps(ask, setting, known)
    return f"""{start}
{loading}
plan = rd.compile_design({design}, data)
theory = plan.theory({known})
print(theory)
{of_symbols}
draw = plan.draw(seed={ask.seed})
print(draw)
print(draw.balance())
{simulation if setting.can_simulate else ""}"""


def _symbols_steps(ask: Ask, setting: Setting, known: str) -> str:
    """The formula's quantities and the optimum, as far as the page shows them.

    `known` is the code of the outcomes' arguments.
    """
    plan, theories = setting.evaluated()
    of = wording.estimand_key(theories, ask.effect)
    known += f", of={of!r}" if of else ""
    derivation, lines = rd.derive(ask.text), []
    with contextlib.suppress(ResemError):  # The page then shows no quantities.
        derivation.values(plan, **setting.known(), of=of or None)
        lines += [f"quantities = rd.derive(design).values(plan, {known})", "print(quantities)"]
    with contextlib.suppress(ResemError):  # The page says what is wrong with a cost or a budget.
        has_formulas = optimum.formulas(ask, of) is not None
        lines += ["", f"cost = {ask.cost!r}"]
        if has_formulas:
            effect = f"[{of[0]!r}]" if len(derivation.effects) > 1 else ""
            lines.append(f"print(rd.derive(design){effect}.optimum(cost))")
        optimum.best_design(ask, setting, of)
        design = f"design.subs({setting.thresholds!r})" if setting.thresholds else "design"
        arguments = f"cost=cost, budget={optimum.budget_of(ask.budget)!r}, data=data, {known}"
        lines += [f"best = rd.optimize({design}, {arguments})", "print(best)"]
    return "".join(f"{line}\n" for line in lines)


def _literal(text: str) -> str:
    is_plain = text.replace("\n", "").isprintable() and "\\" not in text and '"""' not in text
    return f'"""\n{text.strip()}\n"""' if is_plain else repr(text)
