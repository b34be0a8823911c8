"""The coefficients that a design fixes, matched to its encoded columns."""

import numpy as np

from resem_dsl.arrays import Floats
from resem_dsl.compiler.stage import Stage
from resem_dsl.errors import DesignError, listed, suggestion
from resem_dsl.terms.covariates import ClusterSize


def fixed_coefficients(stage: Stage, names: tuple[str, ...]) -> Floats | None:
    """The coefficients that the design gives for the encoded columns `names`, if it gives any."""
    given, letter = stage.coefficients, stage.role.coefficient
    if given is None or not stage.is_adjusted:
        return None
    values: list = [0.0] * len(names) if given == (0.0,) else list(given)
    size = ClusterSize().name  # Only the paper's method uses its coefficient, so it is optional.
    if values and isinstance(values[0], tuple):
        by_name = dict.fromkeys({size} & set(names), 0.0) | dict(values)
        if unknown := sorted(by_name.keys() - set(names)):
            name = unknown[0]
            raise DesignError(
                f"{letter}= names {listed([name])}, which is not adjusted for."
                f"{suggestion(name, names)} The columns are {listed(names, 20)}."
            )
        values = [by_name[name] for name in names if name in by_name]
    elif size in names and len(values) == len(names) - 1:
        values.insert(names.index(size), 0.0)
    if len(values) != len(names):
        is_clustered = ClusterSize() in stage.adjustable
        raise DesignError(
            f"{letter}= has {len(values)} coefficients, but it needs one for each of the "
            f"{len(names)} columns {listed(names, 20)}."
            + (" Adjust adds the cluster size by itself." if is_clustered else "")
        )
    return np.array(values, dtype=float)
