"""From the arguments of a power calculation to its scenario."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from resem_dsl import arguments
from resem_dsl.compiler.checks import require_numbers
from resem_dsl.compiler.lowering import lower
from resem_dsl.compiler.program import Program
from resem_dsl.errors import DesignError, ResemError, listed, shown, suggestion, warn
from resem_dsl.language.design import Design
from resem_dsl.planning.pilot import Pilot
from resem_dsl.planning.planned import Planned, PlannedInStages
from resem_dsl.planning.scenario import Scenario
from resem_dsl.terms.roles import ROLES

_VALUES = (
    "sd",
    "R2_S",
    "R2_T",
    "R2_E",
    "R2_C",
    "N",
    "effect_sd",
    "R2_effect",
    "J",
    "K",
    "of",
    "icc",
    "cluster_size",
    "design_effect",
)
_PILOT = ("data", "y1", "y0", "y", "id", "N", "of")


def scenario(
    design: Design | str, given: Mapping[str, Any], *, is_resized: bool = False
) -> Scenario:
    program = lower(design)
    require_numbers(program, sizes=False)
    for symbol in [x for stage in program.samplings[1:] for x in stage.split.symbols][:1]:
        raise DesignError(
            f"Power can vary only the first stage's size. Put a number in the place of {symbol}."
        )
    given = {name: value for name, value in given.items() if value is not None}
    is_pilot = bool(given.keys() & set(_PILOT) - set(_VALUES))
    known = _PILOT if is_pilot else _VALUES
    for name in sorted(given.keys() - set(known))[:1]:
        kind = "With a pilot population" if is_pilot else "With planning values"
        raise ResemError(
            f"{kind}, the arguments are {listed(known, 20)}, and not {shown(name)}."
            + suggestion(name, known)
        )
    if not program.has_limit_law:
        warn("The greedy design has no limit law. This is for complete randomization instead.")
    N = arguments.whole("N", given["N"], 2) if "N" in given else None
    if not is_pilot:
        _warn_of_unused(program, given)
    planned = PlannedInStages if program.is_complex else Planned
    return (Pilot if is_pilot else planned)(program, given, N, is_resized)


def _warn_of_unused(program: Program, given: Mapping[str, Any]) -> None:
    needs = dict.fromkeys(("effect_sd", "R2_effect"), "" if program.has_arms else "an Assign")
    for role in ROLES:
        stage = next((stage for stage in program.stages if stage.role is role), None)
        is_adjusted, is_constrained = (
            (stage and stage.is_adjusted),
            (stage and stage.is_constrained),
        )
        adjusted, criterion = f"R2_{role.adjusted}", f"a criterion in {role.node}(...)"
        criterion += ", at the first stage" * (role.node == "Survey" and len(program.samplings) > 1)
        needs[adjusted] = "" if is_adjusted else f"{role.node}(...), and Adjust({role.option}=...)"
        needs[role.rank] = "" if is_adjusted or is_constrained else f"{criterion}, or Adjust"
        needs[f"R2_{role.letter}"] = needs[role.rank]
        if is_adjusted and adjusted in given:
            needs[f"R2_{role.letter}"] = "" if is_constrained else criterion
    for name in (name for name in given if needs.get(name) and np.any(given[name])):
        warn(f"{name}= has no effect on this design. It needs {needs[name]}.")
