"""What the estimator works on: a batch of studies, and the model that they share."""

from collections.abc import Mapping

import attrs
import numpy as np

from resem_dsl.arrays import Floats, Ints
from resem_dsl.compiler.facts import mean_vector
from resem_dsl.compiler.program import Program, Stage
from resem_dsl.compiler.units import Units
from resem_dsl.language.covariates import Terms, union
from resem_dsl.sampling.basis import Basis, fixed_coefficients
from resem_dsl.sampling.whitening import standardized_basis


@attrs.frozen(eq=False)
class Trials:
    """Studies along the first axis, which has length 1 for what they share, and units last.

    `y` may hold several outcomes. `groups` are the blocks, or the strata if there is no
    assignment. `strata`, `weights` and `fractions` are what `Facts.weigh` gives.
    """

    y: Floats
    z: Floats
    arms: Ints
    groups: Ints
    strata: Ints
    weights: Floats
    fractions: Floats


@attrs.frozen(eq=False)
class Span:
    """A covariate set within the model. The columns of `axes` are orthonormal, in terms of z."""

    axes: Floats
    basis: Basis
    names: tuple[str, ...]


@attrs.frozen(eq=False)
class StageModel:
    stage: Stage
    balanced: Span
    adjusted: Span
    both: Span
    fixed: Floats | None
    offset: (
        Floats  # For each adjusted column, the mean over the model's units less the population's.
    )


@attrs.frozen(eq=False)
class Model:
    """`z` is a standardized basis of every covariate that the analysis uses, over some units."""

    program: Program
    z: Floats
    everything: Span
    stages: Mapping[str, StageModel]

    @classmethod
    def of(cls, program: Program, units: Units, *, is_population: bool = False) -> "Model":
        z = standardized_basis(units.matrix(program.regressors).take())

        def span(terms: Terms) -> Span:
            matrix = units.matrix(terms)
            basis = Basis.of(matrix.take())
            axes = z @ basis.rows.T / len(units)
            # Only the maps are kept, since the model may travel to many workers.
            return Span(axes, attrs.evolve(basis, rows=basis.rows[:, :0]), matrix.names)

        stages: dict[str, StageModel] = {}
        for stage in program.stages:
            balanced = () if stage.is_greedy else stage.balanced
            adjusted = span(stage.adjusted)
            offset = np.zeros(len(adjusted.names))
            if stage.role == "sampling" and not is_population:
                offset = adjusted.basis.centre - mean_vector(stage.adjusted, units)
            both = adjusted if stage.is_contained else span(union(stage.adjusted, balanced))
            fixed = fixed_coefficients(stage, adjusted.names)
            stages[stage.role] = StageModel(stage, span(balanced), adjusted, both, fixed, offset)
        return cls(program, z, span(program.regressors), stages)

    @property
    def n_arms(self) -> int:
        return 1 if self.program.assignment is None else 2
