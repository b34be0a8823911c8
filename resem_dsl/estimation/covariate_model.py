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
    owners: tuple[int, ...] = ()  # As in `Matrix`.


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
    individuals: float  # In a unit of size 1.
    least_size: float  # That of a unit with the lightest individual alone.
    freed: float = 0.0  # As in `Study`.

    @classmethod
    def of(
        cls, program: Program, units: Units, members: Flags | None, *, is_population: bool = False
    ) -> "Model":
        own, raw, overall = (
            ((), program.regressors, ()) if members is None else program.regressors_in_ratios
        )

        def values(terms: Terms, is_own: bool, on_means: Terms = ()) -> tuple[Floats, Floats]:
            """The columns, then those `on_means` over all subgroups; and their means."""
            if is_own and members is not None:
                gaps, means = units.normalised(terms, members)
                return gaps * units.totals(members).mean(), means  # Each arm divides by its own.
            columns = units.matrix(terms).take()
            if on_means:
                columns = np.vstack([columns, units.matrix(on_means, on_means=True).take()])
            return columns, columns.mean(1)

        blocks = [standardized_basis(values(*x)[0]) for x in ((own, True), (raw, False, overall))]

        def span(terms: Terms, is_own: bool = False, on_means: Terms = ()) -> Span:
            is_own = is_own and members is not None
            columns, means = values(terms, is_own, on_means)
            basis = Basis.of(columns)
            axes = [np.zeros((len(block), len(basis.rows))) for block in blocks]
            axes[not is_own] = blocks[not is_own] @ basis.rows.T / len(units)
            # Only the maps are kept, since the model may travel to many workers.
            basis = attrs.evolve(basis, rows=basis.rows[:, :0], centre=means)
            matrix = units.matrix((*terms, *on_means))
            return Span(np.vstack(axes), basis, matrix.names, matrix.owners)

        stages = []
        for stage in program.stages:
            credited = stage.credited if members is None else program.credited_in_ratios(stage)
            is_overall = bool(overall) and stage.on_means
            plain, on_means = ((), credited) if is_overall else (credited, ())
            adjusted = both = span(stage.adjusted, program.is_own(stage))
            if not (stage.is_contained or (members is not None and program.is_own(stage))):
                both = span(union(stage.adjusted, plain), on_means=on_means)
            offset = np.zeros(len(adjusted.names))
            if stage.split.drops and not is_population:
                offset = adjusted.basis.centre - mean_vector(stage.adjusted, units, units.means)
            fixed = fixed_coefficients(stage, adjusted.names)
            balanced = span(plain, stage.on_means and not is_overall, on_means)
            stages.append(StageModel(stage, balanced, adjusted, both, fixed, offset))
        z, sizes = np.vstack(blocks), units.sizes(members)
        least = (1 if units.weights is None else float(units.weights.min())) / units.mean_size
        return cls(
            program, z, span(raw), tuple(stages), sizes, len(blocks[0]), units.mean_size, least
        )

    def without_covariates(self) -> "Model":
        """For a design with no adjustment."""
        none = Span(np.zeros((0, 0)), Basis.of(np.zeros((0, 1))), ())
        stages = tuple(StageModel(x.stage, none, none, none, None, x.offset) for x in self.stages)
        return attrs.evolve(self, z=self.z[:0], everything=none, stages=stages, width=0)
