"""A draw's arms as its user gets them: the columns of its list, and a check on them."""

from typing import Any

import numpy as np

from resem_dsl.arrays import Array
from resem_dsl.compiler.program import Program
from resem_dsl.errors import shown, warn
from resem_dsl.population.frame import groups_for
from resem_dsl.population.units import Units
from resem_dsl.terms.labels import label_text


def arm_columns(program: Program, arms: Array) -> dict[str, Array]:
    """From each row's index among the arms, which is -1 if it has none. Gaps are None."""
    by_arm: dict[str, Any] = {"treated": (0, 1)} if len(program.arms) == 2 else {}
    if named := program.named_arms:
        by_arm["arm"] = named.labels
        for factor, levels in zip(named.factors, zip(*named.levels, strict=True), strict=True):
            by_arm[factor.name] = levels
    return {name: np.array([*values, None], dtype=object)[arms] for name, values in by_arm.items()}


def warn_of_empty_arms(program: Program, study: Units, arms: Array) -> None:
    """Only a mechanism that leaves the counts to chance can give one."""
    stage = program.stages[-1]
    blocks = groups_for(stage, study.groups(stage.groups))
    for at, arm in np.argwhere(blocks.counts(arms, len(program.arms)) == 0)[:1]:
        where = f" in block {label_text(blocks.labels[at])}" if stage.groups else ""
        warn(
            f"By chance, arm {shown(program.arms[arm])} is empty{where}, so this draw cannot be "
            "analysed under this design. CRE(...) gives every arm its share."
        )
