"""A sequence of results, one for each effect, that can also be indexed by name."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import attrs
import numpy as np

from resem_dsl.display.result import Result, jsonable
from resem_dsl.errors import UnknownName, listed, shown, suggestion

if TYPE_CHECKING:
    import pandas as pd

Item = TypeVar("Item")


class Key(NamedTuple):
    outcome: str | None
    group: str | None
    effect: str


@attrs.frozen(eq=False, repr=False)
class ByEffect(Result, Sequence[Item]):
    """`result["sms"]` is the entry with that effect, group or outcome.

    Where several have the name, it is the smaller sequence of those. A tuple gives several names.
    """

    _items: tuple[Item, ...]
    _keys: tuple[Key, ...]

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[Item]:
        return iter(self._items)

    def __contains__(self, item: object) -> bool:
        if isinstance(item, str):
            return any(item in key for key in self._keys)
        return item in self._items

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return self._take(list(range(len(self))[index]))
        if isinstance(index, int | np.integer):
            if not -len(self) <= index < len(self):
                raise UnknownName(
                    f"There are {len(self)} entries, so none has the place {index}. To go by name, "
                    f'put it in quotes: "{index}".'
                )
            return self._items[index]
        # Each name takes the first of the effect, the group and the outcome that it fits.
        places, fields = list(range(len(self))), [2, 1, 0]
        for name in map(_name_of, index if isinstance(index, tuple) else (index,)):
            by_field = {x: [at for at in places if self._keys[at][x] == name] for x in fields}
            field = next((x for x in fields if by_field[x]), None)
            if field is None:
                known = dict.fromkeys(x for at in places for x in self._keys[at] if x is not None)
                raise UnknownName(
                    f"There is no effect, group or outcome called {shown(name)}."
                    f"{suggestion(name, known)} The names are {listed(known, 20)}."
                )
            places, fields = by_field[field], [x for x in fields if x != field]
        return self._items[places[0]] if len(places) == 1 else self._take(places)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(x for item in self for x in getattr(item, "notes", ())))

    def to_dict(self) -> dict[str, Any]:
        """Its own figures, and under "effects" a list with each entry's names and figures."""
        entries = [key._asdict() | self._entry(at) for at, key in enumerate(self._keys)]
        return {"effects": jsonable(entries), **super().to_dict()}

    def to_frame(self) -> "pd.DataFrame":
        """A row for each entry, with its names and its single-valued figures."""
        import pandas as pd

        rows = [
            key._asdict()
            | {k: x for k, x in self._entry(at).items() if not isinstance(x, list | dict)}
            for at, key in enumerate(self._keys)
        ]
        frame = pd.DataFrame(rows)
        return frame if any(key.outcome for key in self._keys) else frame.drop(columns="outcome")

    def _entry(self, at: int) -> dict[str, Any]:
        return self._items[at].to_dict()  # type: ignore[attr-defined]

    def _take(self, places: list[int]) -> Self:
        items, keys = (tuple(x[at] for at in places) for x in (self._items, self._keys))
        return attrs.evolve(self, items=items, keys=keys)  # type: ignore[arg-type]

    def _table(self, header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[Sequence[str]]:
        """`rows`, each after those of its names that tell the entries apart."""
        fields = [x for x in (0, 1) if len({key[x] for key in self._keys}) > 1] + [2]
        names = [Key._fields, *self._keys]
        return [
            (*(str(key[x]) for x in fields), *row)
            for key, row in zip(names, (header, *rows), strict=True)
        ]


def _name_of(name: object) -> str:
    return str(int(name)) if isinstance(name, float) and name.is_integer() else str(name)
