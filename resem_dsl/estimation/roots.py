"""An estimate's variance as a sum of squares, unit by unit, from which covariances follow.

Estimates for different outcomes or subgroups come from different regressions, on units that only
overlap. The sum of the products of their roots is their covariance, and cannot be negative for any
combination of them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from resem_dsl.arrays import Flags, Floats, Ints
from resem_dsl.estimation.freedom import satterthwaite


class Source(NamedTuple):
    """`kind` is "unit" or "pool" for residuals, and otherwise names a fitted part."""

    kind: str
    number: int
    is_balanced: bool = False  # Then `number` is the stage whose L it multiplies.


@attrs.frozen(eq=False)
class Roots:
    """Arrays by study, component, and unit (or group, in the pool).

    `freedom` holds the residuals' degrees of freedom, laid out alike, and `cells` their parts.
    """

    blocks: dict[Source, Floats]
    freedom: dict[str, Floats]
    cells: Ints

    def __sub__(self, other: "Roots") -> "Roots":
        sources = dict.fromkeys([*self.blocks, *other.blocks])
        blocks = {x: self.blocks.get(x, 0.0) - other.blocks.get(x, 0.0) for x in sources}
        freedom = {x: np.maximum(own, other.freedom[x]) for x, own in self.freedom.items()}
        return Roots(blocks, freedom, self.cells)  # type: ignore[arg-type]

    def or_else(self, is_own: Flags, other: "Roots") -> "Roots":
        """These for the studies that `is_own` marks, and `other` for the rest."""
        blocks = (self.scaled(1.0 * is_own) - other.scaled(is_own - 1.0)).blocks
        freedom = {
            x: np.where(is_own[:, None], own, other.freedom[x]) for x, own in self.freedom.items()
        }
        return Roots(blocks, freedom, self.cells)

    def variance(self, stage: int | None) -> Floats:
        """By study, the part that multiplies a stage's L, or with None the Gaussian part."""
        total = np.zeros(len(self.freedom["unit"]))
        for source, block in self.blocks.items():
            if (source.number if source.is_balanced else None) == stage:
                total = total + (block**2).sum((1, 2))
        return total

    def df_of_difference(self, other: "Roots", variance: Floats) -> Floats:
        """Units that are in only one of two subgroups vary apart from those that are in both."""
        difference, rows, freedom, cells = self - other, [], [], []
        for kind, labels in (("unit", self.cells + 1), ("pool", 0)):
            squares = (
                x[:, 0] ** 2 for source, x in difference.blocks.items() if source.kind == kind
            )
            rows.append(sum(squares))
            freedom.append(difference.freedom[kind])
            cells.append(4 * labels + 2 * (self.freedom[kind] > 0) + (other.freedom[kind] > 0))
        by_row = np.hstack(rows)
        explained = np.maximum(variance - by_row.sum(1), 0)
        return satterthwaite(
            by_row, np.hstack(freedom), np.hstack(cells), explained, self.cells.shape[1]
        )

    def scaled(self, factor: Floats, v: Sequence[float] | None = None) -> "Roots":
        """Each study's roots times its `factor`, and with `v` each L's by its own spread."""
        blocks = {
            x: block * factor[:, None, None] * (v[x.number] ** 0.5 if v and x.is_balanced else 1)
            for x, block in self.blocks.items()
        }
        return attrs.evolve(self, blocks=blocks)

    def placed(self, units: Flags, groups: Flags) -> "Roots":
        """Among more `units` and `groups`, of which these are the marked ones."""

        def spread(kind: str, block: Floats) -> Floats:
            is_own = groups if kind == "pool" else units
            whole = np.zeros((*block.shape[:-1], len(is_own)))
            whole[..., is_own] = block
            return whole

        blocks = {source: spread(source.kind, block) for source, block in self.blocks.items()}
        freedom = {kind: spread(kind, x) for kind, x in self.freedom.items()}
        return Roots(blocks, freedom, spread("unit", 1.0 * self.cells).astype(np.int64))


def stacked(roots: Sequence[Roots]) -> dict[Source, Floats]:
    """For each source, an array by study, estimate and column."""
    shapes = {source: block.shape[1:] for each in roots for source, block in each.blocks.items()}
    studies = len(roots[0].freedom["unit"])
    return {
        source: np.stack(
            [np.broadcast_to(x.blocks.get(source, 0.0), (studies, *shape)) for x in roots], axis=1
        ).reshape(studies, len(roots), -1)
        for source, shape in shapes.items()
    }


def correlations(columns: dict[Source, Floats]) -> Floats:
    """By study. An estimate with no variance is uncorrelated with the others."""
    covariances = np.asarray(sum(block @ block.mT for block in columns.values()))
    spreads = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    spreads = np.where(spreads > 0, spreads, 1)
    result = covariances / spreads[:, :, None] / spreads[:, None]
    result[:, *np.diag_indices(result.shape[1])] = 1
    return np.clip(result, -1, 1)
