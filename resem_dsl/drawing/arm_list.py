"""A draw as its user gets it: the columns of its list, and a check on its arms."""

from typing import Any

import numpy as np

from resem_dsl.arrays import Array, Floats
from resem_dsl.compiler.program import Program
from resem_dsl.errors import shown, warn
from resem_dsl.population.frame import Frame, groups_for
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


def with_ids(id: str, ids: Any, columns: dict[str, Any]) -> dict[str, Any]:
    """The ids come first and keep their name. A column called the same becomes drawn_name."""
    renamed = {
        f"drawn_{x}" if x.casefold() == id.casefold() else x: own for x, own in columns.items()
    }
    return {id: ids, **renamed}


def weight_columns(frame: Frame, study: Units) -> dict[str, Floats]:
    """For each of the study's rows: its chance of being sampled, and its weight.

    With several stages, the chance at each comes too. A `Weighted` sample has no known chances.
    """
    program, stages = frame.program, study.selections
    if not stages:
        chances = study.spread(frame.weigh(frame.codes(study)[None])[2][0])
        return {"chance": chances, "weight": 1 / chances}
    weights = np.prod([stage.weights for stage in stages], axis=0)
    columns = {f"chance_{at + 1}": x.chances for at, x in enumerate(stages) if len(stages) > 1}
    if program.stages[0].mechanism._is_given:
        columns.pop("chance_1", None)
        return columns | {"weight": weights}
    return columns | {"chance": np.prod([x.chances for x in stages], axis=0), "weight": weights}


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
