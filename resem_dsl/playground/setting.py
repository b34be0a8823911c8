"""What the page has chosen: a design, its population, and that one's outcomes."""

import functools
import io
import warnings
from typing import Any

import attrs

import resem_dsl as rd
from resem_dsl.compiler.lowering import lower
from resem_dsl.compiler.program import Program
from resem_dsl.errors import ResemError, shown
from resem_dsl.playground.examples import POPULATIONS
from resem_dsl.playground.messages import Ask, Opened

_TEXTS = ("sheet", "encoding", "delimiter", "decimal", "label_case")
_CONTROLS = ("control", "placebo", "untreated", "0")
_LISTS = ("na_values", "skip_rows")


@attrs.frozen(eq=False)
class Setting:
    """`outcomes` has a column for each arm, or for "outcome" if there are none. It may be blank."""

    program: Program
    table: Any
    outcomes: dict[str, str]

    @classmethod
    def of(cls, ask: Ask, opened: Opened | None) -> "Setting":
        design = rd.parse(ask.text)
        if opened is None and ask.population not in POPULATIONS:
            raise ResemError(f"There is no population {shown(ask.population)}. Choose one.")
        options = tuple(sorted(ask.reading.items())) if opened else ()
        table, caught = _read(opened or ask.population, options)
        for warning in caught:
            warnings.warn(warning, stacklevel=1)
        program = lower(design)
        table = table.having(program.columns)
        arms = program.arms if program.has_arms else ("outcome",)
        chosen = {arm: name for arm, name in ask.outcomes.items() if name in table.names}
        usual = (next(iter(chosen.values()), ""),) * 2
        if opened is None or {"y0", "y1"} <= set(table.names):
            usual = ("y0", "y1") if opened else POPULATIONS[ask.population].outcomes
        control = next((arm for arm in arms if arm.lower() in _CONTROLS), arms[0])
        outcomes = {arm: chosen.get(arm, usual[arm != control]) for arm in arms}
        return cls(program, table, outcomes)

    @property
    def can_simulate(self) -> bool:
        """A sample that is drawn already, with no later stage, has nothing to repeat."""
        return not self.program.stages[-1].mechanism._is_given

    @property
    def known(self) -> dict[str, Any]:
        """The outcomes, as `theory` and `simulate` take them."""
        first, *others = self.outcomes.values()
        if not all(self.outcomes.values()):
            raise ResemError("Pick the column of outcomes.")
        if self.program.named_arms:
            return {"y": self.outcomes}
        return {"y1": others[0], "y0": first} if others else {"y": first}


def reading_options(typed: dict[str, str]) -> dict[str, Any]:
    """Those of `read_table`, from the page's fields."""
    filled = {name: text.strip() for name, text in typed.items() if text.strip()}
    filled |= {"delimiter": " "} if typed.get("delimiter") == " " else {}
    options: dict[str, Any] = {name: filled[name] for name in _TEXTS if name in filled}
    options |= {x: list(map(str.strip, filled[x].split(","))) for x in _LISTS if x in filled}
    if row := filled.get("header_row"):
        options["header_row"] = int(row) if row.isdecimal() and len(row) < 9 else row
    return options | ({"all_rows": True} if "all_rows" in filled else {})


@functools.lru_cache(maxsize=3)
def _read(source: Opened | str, options: tuple[tuple[str, str], ...]) -> tuple[Any, list[Any]]:
    if isinstance(source, str):
        return rd.read_table(POPULATIONS[source].load()), []
    file = io.BytesIO(source.content)
    file.name = source.name
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = rd.read_table(file, **reading_options(dict(options)))
    return table, [warning.message for warning in caught]
