"""The covariates of an analysis in one standardized basis, z, and each stage's sets within it."""

import attrs
import numpy as np

from resem_dsl.arrays import Floats
from resem_dsl.compiler.fixed_coefficients import fixed_coefficients
from resem_dsl.compiler.program import Program, Stage
from resem_dsl.linalg.basis import Basis
from resem_dsl.linalg.whitening import standardized_basis
from resem_dsl.population.frame import mean_vector
from resem_dsl.population.units import Units
from resem_dsl.terms.covariates import Terms, union


@attrs.frozen(eq=False)
class Span:
    """A covariate set within the model. The columns of `axes` are orthonormal, in terms of z."""

    axes: Floats
    basis: Basis
    names: tuple[str, ...]


@attrs.frozen(eq=False)
class StageModel:
    """`offset` is each adjusted column's mean over the model's units, less the population's."""

    stage: Stage
    balanced: Span
    adjusted: Span
    both: Span
    fixed: Floats | None
    offset: Floats

    @property
    def is_estimated(self) -> bool:
        return self.stage.is_adjusted and self.fixed is None


@attrs.frozen(eq=False)
class Model:
    """`z` is a standardized basis of every covariate that the analysis uses, over some units."""

    program: Program
    z: Floats
    everything: Span
    stages: tuple[StageModel, ...]

    @classmethod
    def of(cls, program: Program, units: Units, *, is_population: bool = False) -> "Model":
        z = standardized_basis(units.matrix(program.regressors).take())

        def span(terms: Terms) -> Span:
            matrix = units.matrix(terms)
            basis = Basis.of(matrix.take())
            axes = z @ basis.rows.T / len(units)
            # Only the maps are kept, since the model may travel to many workers.
            return Span(axes, attrs.evolve(basis, rows=basis.rows[:, :0]), matrix.names)

        stages = []
        for stage in program.stages:
            adjusted = span(stage.adjusted)
            offset = np.zeros(len(adjusted.names))
            if stage.split.drops and not is_population:
                offset = adjusted.basis.centre - mean_vector(stage.adjusted, units)
            both = adjusted if stage.is_contained else span(union(stage.adjusted, stage.credited))
            fixed = fixed_coefficients(stage, adjusted.names)
            stages.append(StageModel(stage, span(stage.credited), adjusted, both, fixed, offset))
        return cls(program, z, span(program.regressors), tuple(stages))
