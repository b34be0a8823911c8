"""The covariates of an analysis in one standardized basis, z, and each stage's sets within it."""

import attrs
import numpy as np

from resem_dsl.arrays import Flags, Floats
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
    """`z` is a standardized basis of every covariate that the analysis uses, over some units.

    Where means are over some individuals only, `sizes` counts each unit's. The first `width` rows
    of z are then the covariates that are adjusted for among those individuals.
    """

    program: Program
    z: Floats
    everything: Span
    stages: tuple[StageModel, ...]
    sizes: Floats | None
    width: int

    @classmethod
    def of(
        cls, program: Program, units: Units, members: Flags | None, *, is_population: bool = False
    ) -> "Model":
        own, raw = program.regressors_within if members is not None else ((), program.regressors)

        def values(terms: Terms, is_own: bool) -> Floats:
            if is_own and members is not None:
                return units.normalised(terms, members)
            return units.matrix(terms).take()

        blocks = standardized_basis(values(own, True)), standardized_basis(values(raw, False))

        def span(terms: Terms, is_own: bool = False) -> Span:
            terms = terms if is_own else tuple(term for term in terms if term in raw)
            basis = Basis.of(values(terms, is_own))
            axes = [np.zeros((len(block), len(basis.rows))) for block in blocks]
            axes[not is_own] = blocks[not is_own] @ basis.rows.T / len(units)
            # Only the maps are kept, since the model may travel to many workers.
            basis = attrs.evolve(basis, rows=basis.rows[:, :0])
            return Span(np.vstack(axes), basis, units.matrix(terms).names)

        stages = []
        for stage in program.stages:
            is_own = bool(own) and stage is program.stages[-1]
            adjusted = both = span(stage.adjusted, is_own)
            if not (is_own or stage.is_contained):
                both = span(union(stage.adjusted, stage.credited))
            offset = np.zeros(len(adjusted.names))
            if stage.split.drops and not is_population:
                offset = adjusted.basis.centre - mean_vector(stage.adjusted, units)
            fixed = fixed_coefficients(stage, adjusted.names)
            stages.append(StageModel(stage, span(stage.credited), adjusted, both, fixed, offset))
        z, sizes = np.vstack(blocks), units.sizes(members)
        return cls(program, z, span(raw), tuple(stages), sizes, len(blocks[0]))
