"""The DataFrames of a stream. Their columns are matched by name, and their levels by value.

A level's code is known only once every batch has been seen. Until then, a row holds a *mark*: a
hash of its level, which is the same in every batch and in every process.
"""

import dataclasses
import hashlib
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxsan._data import frames, labels
from jaxsan._data.columns import Column, Levels
from jaxsan._data.frames import Names


@dataclasses.dataclass
class _Factor:
    """One factor, over the batches so far.

    Attributes:
        declared: The order of levels that the first batch declared, if it did.
        is_uniform: Whether every batch has declared just that.
        is_sorted: Whether every batch has had its levels in sorted order.
        marks: Of every level.
        used, weighted: The levels that some row has, and that some row with a weight has.
    """

    name: str
    declared: Levels | None
    is_uniform: bool = True
    is_sorted: bool = True
    marks: dict[Hashable, int] = dataclasses.field(default_factory=dict)
    used: set[Hashable] = dataclasses.field(default_factory=set)
    weighted: set[Hashable] = dataclasses.field(default_factory=set)

    def marked(self, column: Column, has_weight: np.ndarray | slice) -> np.ndarray:
        levels = column.levels or ()
        self.is_uniform &= column.is_declared and levels == self.declared
        self.is_sorted = self.is_sorted and levels == _sorted(levels)
        for level in levels:
            if level not in self.marks:
                digest = hashlib.blake2b(repr(str(level)).encode(), digest_size=8).digest()
                self.marks[level] = int.from_bytes(digest)
        self.used.update(levels[k] for k in np.unique(column.values))
        self.weighted.update(levels[k] for k in np.unique(column.values[has_weight]))
        return np.array([self.marks[x] for x in levels], np.uint64)[column.values]

    def joined(self, other: "_Factor") -> "_Factor":
        is_uniform = self.is_uniform and other.is_uniform and self.declared == other.declared
        found = self.marks | other.marks, self.used | other.used, self.weighted | other.weighted
        return _Factor(
            self.name, self.declared, is_uniform, self.is_sorted and other.is_sorted, *found
        )

    def levels(self) -> Levels:
        """In the order that all the batches declare, or else sorted, however the rows are cut."""
        levels = self.declared if self.is_uniform else _sorted(tuple(self.marks))
        if levels is None:
            kinds = sorted({type(x).__name__ for x in self.marks})
            raise ValueError(
                f"The levels of {self.name} are of the types {kinds}, and have no order. Give "
                "the column one dtype in every batch."
            )
        return levels

    def codes(self, marks: np.ndarray, levels: Levels) -> np.ndarray:
        """Each row's place among `levels`, or −1."""
        known = np.array([self.marks[x] for x in levels], np.uint64)
        order = np.argsort(known)
        places = order[np.searchsorted(known, marks, sorter=order) % len(known)]
        return np.where(known[places] == marks, places, -1).astype(np.int32)


def _sorted(levels: Levels) -> Levels | None:
    try:
        return tuple(sorted(levels))  # type: ignore[type-var]
    except TypeError:
        return None


class FrameBatches:
    """What the frames so far have in common. It is made from the first.

    Attributes:
        names: Of the columns, in the first frame's order.
        dtypes: For each column of numbers, by its place, the dtype that holds it in every batch.
        factors: The other columns, by their places.
    """

    def __init__(self, name: str, names: Names) -> None:
        self.name, self.names = name, names
        self.dtypes: dict[int, np.dtype] = {}
        self.factors: dict[int, _Factor] = {}

    def split(
        self, frame: Any, has_weight: np.ndarray | slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """The columns of numbers as one array, and the marks of the factors as another."""
        names = frames.column_names(frame)
        self._check_names(names)
        frame = frames.select(frame, labels.places_among(self.name, names, self.names))
        no_columns = np.zeros((len(frame), 0), np.uint64)
        if (table := frames.plain_array(frame)) is not None:
            self._note(dict(enumerate(frame.dtypes)))
            self._check_kinds()
            return table, no_columns
        found = frames.read(self.name, frame)
        numbers = {k: x for k, x in enumerate(found) if x.levels is None}
        self._note({k: x.dtype for k, x in numbers.items()})
        marks = []
        for k, x in ((k, x) for k, x in enumerate(found) if k not in numbers):
            first = _Factor(f"{self.name}[{self.names[k]!r}]", x.levels if x.is_declared else None)
            marks.append(self.factors.setdefault(k, first).marked(x, has_weight))
        self._check_kinds()
        dtype = frames.common_dtype(x.dtype for x in numbers.values())
        table = frames.side_by_side([*numbers.values()], dtype) if numbers else no_columns * 0.0
        return table, np.column_stack([no_columns, *marks])

    def join(self, other: "FrameBatches") -> None:
        """Takes in what another process has found."""
        if other.names != self.names:
            raise ValueError(self._other_names(other.names))
        self._note(other.dtypes)
        for k, factor in other.factors.items():
            self.factors[k] = self.factors[k].joined(factor) if k in self.factors else factor
        self._check_kinds()

    def levels(self) -> list[Levels | None]:
        """Of each column, or None if it holds numbers."""
        return [x.levels() if (x := self.factors.get(k)) else None for k in range(len(self.names))]

    def columns(
        self, numbers: np.ndarray, marks: np.ndarray, levels: Sequence[Levels | None]
    ) -> list[Column]:
        """The reverse of `split`, with these levels for each column."""
        each_number, each_mark = iter(numbers.T), iter(marks.T)
        return [
            Column(self.factors[k].codes(next(each_mark), own), own, is_declared=True)
            if own
            else Column(next(each_number))
            for k, own in enumerate(levels)
        ]

    def _note(self, dtypes: dict[int, np.dtype]) -> None:
        self.dtypes |= {k: np.promote_types(x, self.dtypes.get(k, x)) for k, x in dtypes.items()}

    def _check_names(self, names: Names) -> None:
        if len(names) != len(self.names) or set(names) != set(self.names):
            raise ValueError(self._other_names(names))

    def _other_names(self, names: Names) -> str:
        return f"{self.name} has columns named {list(names)}, and others have {list(self.names)}."

    def _check_kinds(self) -> None:
        if both := self.dtypes.keys() & self.factors.keys():
            raise ValueError(
                f"The columns {[self.names[k] for k in sorted(both)]} of {self.name} are factors "
                "in some batches, and hold numbers in others. Give each one dtype."
            )
