"""Several designs side by side."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from resem_dsl.errors import DesignError
from resem_dsl.plan import compile_design
from resem_dsl.runtime.streams import seed_or_new
from resem_dsl.simulation.diagnosis import FIGURES, Diagnosis

if TYPE_CHECKING:
    import pandas as pd


def compare(
    designs: Any, data: Any = None, id: str | None = None, **options: Any
) -> "pd.DataFrame":
    """Simulate each of `designs`, a mapping by name or a list, and return a row for each.

    `options` are those of `plan.simulate`. Each figure's Monte Carlo error is in a column whose
    name ends in `_mc_error`, and the seed is in the frame's `attrs`. A design with named arms or
    `Effects` has a row for each effect, and the columns `group` and `effect`.

    >>> from resem_dsl import example_data
    >>> designs = {"plain": "Survey(SRS(50))", "stratified": "Survey(SRS(50, strata=level))"}
    >>> list(compare(designs, example_data("schools"), y="api00", reps=20, seed=1).index)
    ['plain', 'stratified']
    """
    import pandas as pd

    if isinstance(designs, list | tuple):
        designs = {" ".join(str(design).split()): design for design in designs}
    if not isinstance(designs, Mapping) or not designs:
        raise DesignError('compare takes several designs, as in {"plain": ..., "balanced": ...}.')
    options["seed"] = seed_or_new(options.get("seed"))
    plans = {name: compile_design(design, data, id) for name, design in designs.items()}
    rows, index = [], []
    for name, plan in plans.items():
        result = plan.simulate(**options)
        is_plural = not isinstance(result, Diagnosis)
        for diagnosis in result if is_plural else [result]:
            key = diagnosis._estimand.key
            row = {"group": key.group, "effect": key.effect} if is_plural else {}
            row |= {figure: getattr(diagnosis, figure) for figure in FIGURES}
            row |= {"theory_sd": diagnosis.predicted["sd"], "failed": diagnosis.failed}
            rows.append(
                row | {f"{figure}_mc_error": x for figure, x in diagnosis.mc_errors.items()}
            )
            index.append(name)
    table = pd.DataFrame(rows, index=pd.Index(index, name="design"))
    table.attrs = {"seed": diagnosis.seed, "level": diagnosis.level}
    return table
