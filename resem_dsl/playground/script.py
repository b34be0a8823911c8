"""The page's steps as a Python program. Users' text enters it only as string literals."""

from resem_dsl.playground.examples import POPULATIONS
from resem_dsl.playground.messages import Ask, Opened
from resem_dsl.playground.setting import Setting, reading_options


def script(ask: Ask, opened: Opened | None, setting: Setting) -> str:
    if opened is None:
        population = POPULATIONS[ask.population]
        loading = f'data = rd.example_data("{population.source}")\n{population.code}'.strip()
    else:
        options = (f"{name}={value!r}" for name, value in reading_options(ask.reading).items())
        loading = f"data = rd.read_table({', '.join([repr(opened.name), *options])})"
    known = ", ".join(f"{name}={value!r}" for name, value in setting.known.items())
    simulation = (
        f"\nsimulation = plan.simulate({known}, reps={ask.reps}, seed={ask.seed})\n"
        'print(simulation)\nrd.plot(simulation).savefig("errors.png")\n'
    )
    return f"""import resem_dsl as rd

design = rd.parse({_literal(ask.text)})
print(rd.derive(design))

{loading}
plan = rd.compile_design(design, data)
theory = plan.theory({known})
print(theory)

draw = plan.draw(seed={ask.seed})
print(draw)
print(draw.balance())
{simulation * setting.can_simulate}"""


def _literal(text: str) -> str:
    is_plain = text.replace("\n", "").isprintable() and "\\" not in text and '"""' not in text
    return f'"""\n{text.strip()}\n"""' if is_plain else repr(text)
