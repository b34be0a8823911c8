"""The outcomes of a population that is known in full, for theory and simulation."""

from typing import Any

import attrs
import numpy as np

from resem_dsl.arrays import Floats
from resem_dsl.compiler.program import Program
from resem_dsl.errors import DataError
from resem_dsl.population.units import Units

_CURE = "The theory and simulations need every unit's outcomes. Fill those cells."


@attrs.frozen(eq=False)
class Estimand:
    """The mean over the units of `weights @ outcomes`, where `outcomes` is by arm and unit."""

    weights: Floats
    outcomes: Floats

    @property
    def effects(self) -> Floats:
        return self.weights @ self.outcomes

    @property
    def value(self) -> float:
        return float(self.effects.mean())


def estimand_of(program: Program, units: Units, y1: Any, y0: Any, y: Any) -> Estimand:
    if not program.has_arms:
        if y1 is not None or y0 is not None:
            raise DataError("This design has no Assign, so it has one outcome. Give it as y=.")
        outcomes = [units.outcome("y", y, _CURE)]
    elif y is not None:
        raise DataError("This design has an Assign, so give both outcomes, as y1= and y0=.")
    else:
        outcomes = [units.outcome("y1", y1, _CURE), units.outcome("y0", y0, _CURE)][::-1]
    return Estimand(np.array(program.effects[0].weights), np.array(outcomes))
