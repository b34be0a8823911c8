"""Many draws, kept in little space."""

from collections.abc import Sequence
from typing import overload

import attrs
import numpy as np

from resem_dsl.arrays import Array, Floats
from resem_dsl.drawing.draw import Draw
from resem_dsl.drawing.sampler import Choices, Sampler
from resem_dsl.drawing.stage_sampler import Choice


@attrs.frozen(eq=False)
class Packed:
    """One stage of some draws: the units kept, as indices, or else every unit's part, as bits."""

    kept: Sequence[Array] | Array | None
    bits: Array | None
    figures: Floats  # By draw: the distance, threshold, rank and tries.

    @classmethod
    def of(cls, sampler: Sampler, draws: Sequence[Choices]) -> list["Packed"]:
        packed = []
        for stage, choices in zip(sampler.program.stages, zip(*draws, strict=True), strict=True):
            figures = np.array([(x.distance, x.threshold, x.rank, x.tries) for x in choices])
            if stage.split.drops:
                kept = [np.asarray(choice.chosen, np.uint32) for choice in choices]
                is_even = len(set(map(len, kept))) == 1
                packed.append(cls(np.array(kept) if is_even else kept, None, figures))
            else:
                size = max(sampler.size if x.among is None else len(x.among) for x in choices)
                parts = np.array([choice.by_unit(size) for choice in choices])
                places = 1 << np.arange((len(stage.split.parts) - 1).bit_length(), dtype=np.uint8)
                packed.append(cls(None, np.packbits(parts[:, None] & places[:, None], 2), figures))
        return packed

    def choice(self, at: int) -> Choice:
        distance, threshold, rank, tries = self.figures[at].tolist()
        figures = distance, threshold, int(rank), int(tries)
        if self.kept is not None:
            return Choice(self.kept[at], 1, *figures)
        assert self.bits is not None
        parts = 2 ** np.arange(self.bits.shape[1]) @ np.unpackbits(self.bits[at], axis=1)
        chosen = np.flatnonzero(parts)
        return Choice(chosen, parts[chosen], *figures)


@attrs.frozen(eq=False, repr=False)
class Draws(Sequence[Draw]):
    """Independent draws from one seed. The first is `plan.draw(seed=seed)`."""

    _sampler: Sampler
    _chunks: list[list[Packed]]
    _size: int
    seed: int

    def __len__(self) -> int:
        return self._size

    @overload
    def __getitem__(self, index: int) -> Draw: ...
    @overload
    def __getitem__(self, index: slice) -> list[Draw]: ...
    def __getitem__(self, index: int | slice) -> Draw | list[Draw]:
        if isinstance(index, slice):
            return [self[at] for at in range(len(self))[index]]
        index = range(len(self))[index]
        chunk, at = divmod(index, len(self._chunks[0][0].figures))
        choices = tuple(stage.choice(at) for stage in self._chunks[chunk])
        return Draw(self._sampler, self._sampler.completed(choices), self.seed, index)

    def __repr__(self) -> str:
        return f"<{len(self):,} draws with seed {self.seed}>"
