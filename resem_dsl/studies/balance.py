"""`balance`: the balance table of a finished study."""

from typing import TYPE_CHECKING, Any

import numpy as np

from resem_dsl import arguments
from resem_dsl.compiler.checks import require_numbers
from resem_dsl.compiler.lowering import lower
from resem_dsl.data.reading import table_with
from resem_dsl.drawing.balance_table import balance_frame
from resem_dsl.drawing.named_balance import named_rows, named_terms
from resem_dsl.errors import DataError
from resem_dsl.language.design import Design
from resem_dsl.population.units import Units
from resem_dsl.studies.attrition import without_incomplete_blocks
from resem_dsl.studies.from_table import enrolled

if TYPE_CHECKING:
    import pandas as pd


def balance(
    design: Design | str,
    data: Any,
    columns: Any = None,
    *,
    treatment: Any = None,
    N: Any = None,
    M: Any = None,
    incomplete_blocks: str = "error",
    treated_label: Any = None,
    sampled: Any = None,
    id: str | None = None,
) -> "pd.DataFrame":
    """Each arm's means beside the first arm's, and the sample's beside the population's.

    `columns` defaults to the design's covariates. The other arguments find the study, as in
    `analyze`. `plot` and `report` take the table.

    >>> from resem_dsl import example_data
    >>> table = balance("Assign(CRE(185))", example_data("nsw"), ["age"], treatment="treat")
    >>> table[["covariate", "mean", "reference", "standardized"]].round(2)
      covariate   mean  reference  standardized
    0       age  25.82      25.05          0.11
    """
    program = lower(design)
    require_numbers(program)
    terms = named_terms(program.named_covariates if columns is None else columns)
    everyone = Units.of(
        table_with(data, id, program.columns, terms, treatment), id, program.frame_clusters
    )
    if not program.has_arms and sampled is None:
        raise DataError(
            "For a survey's balance, give the population, and mark the sample with sampled=."
        )
    unknown = np.zeros(len(everyone.table), dtype=bool)
    study = enrolled(
        program, everyone, treatment, unknown, sampled, treated_label, N, M, None, True
    )
    population = everyone if len(study.units.rows) < len(everyone.rows) else None
    population = None if program.stages[0].mechanism._is_given else population
    if arguments.one_of("incomplete_blocks", incomplete_blocks, ("error", "drop")) == "drop":
        study = without_incomplete_blocks(study, "has no unit in some arm")
    study.refuse_empty_arms()
    arms = study.arms if program.has_arms else None
    return balance_frame(named_rows(study.frame, study.units, arms, population, terms))
