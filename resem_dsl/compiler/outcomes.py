"""The outcomes of a population that is known in full, for theory and simulation."""

from collections.abc import Mapping
from typing import Any

from resem_dsl.arrays import Floats
from resem_dsl.compiler.program import Program
from resem_dsl.compiler.units import Units
from resem_dsl.errors import DataError


def known_outcomes(program: Program, units: Units, y1: Any, y0: Any, y: Any) -> dict[str, Floats]:
    """Each unit's outcomes, under the names that the notation gives them."""
    cure = "The theory and simulations need every unit's outcomes. Fill those cells."
    if program.assignment is None:
        if y1 is not None or y0 is not None:
            raise DataError("This design has no Assign, so it has one outcome. Give it as y=.")
        return {"y": units.outcome("y", y, cure)}
    if y is not None:
        raise DataError("This design has an Assign, so give both outcomes, as y1= and y0=.")
    one, zero = units.outcome("y1", y1, cure), units.outcome("y0", y0, cure)
    return {"1": one, "0": zero, "tau": one - zero}


def true_value(outcomes: Mapping[str, Floats]) -> float:
    """What the design estimates: the average effect, or the mean if there is one outcome."""
    return float(outcomes["y" if "y" in outcomes else "tau"].mean())
