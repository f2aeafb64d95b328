"""A DataFrame as data. A function may read its row by column names, or as a vector."""

import dataclasses
import itertools
from collections.abc import Callable, Container, Hashable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsan._core.node import Node, static
from jaxsan._data import casts
from jaxsan._data.columns import Column
from jaxsan._jax.trees import PyTree
from jaxsan._stored import stored

T = TypeVar("T")


@stored
class Frame(Node):
    """The arrays of a DataFrame.

    Attributes:
        values: All its columns, as one table.
        whole: The columns of integers, booleans and categories again, as a table of integers, or
            None. A float could not index a table of parameters.
        names: The names of all the columns.
        kinds: A letter for each: `f` for floats, `i` for integers and `b` for booleans.
        categories: The names of those that hold a category's codes.
        faults: For each column that the working precision has spoilt, its name and the error that
            reading it raises. A column that the function never reads does no harm.
    """

    values: Any
    whole: Any
    names: tuple[Hashable, ...] = static()
    kinds: str = static()
    categories: tuple[Hashable, ...] = static()
    faults: tuple[tuple[Hashable, str], ...] = static(default=())

    def check_readable(self, names: Container[Hashable]) -> None:
        for name, fault in self.faults:
            if name in names:
                raise ValueError(fault)


def is_frame(x: object) -> bool:
    return isinstance(x, Frame)


def check_declared(name: str, is_declared: bool) -> None:
    if not is_declared:
        raise TypeError(
            f"{name} holds strings, and its order of levels is unknown. Drop it, or make it a "
            "pandas category or a polars Enum, whose codes 0, 1, … can index the parameters."
        )


def _kind(column: np.ndarray) -> str:
    if column.dtype.kind in "iu":
        return "i" if casts.fits_integers(column) else "f"
    return "b" if column.dtype.kind == "b" else "f"


def as_frame(name: str, names: tuple[Hashable, ...], found: list[Column]) -> Frame:
    """It holds NumPy arrays, which the caller moves to a device."""
    for label, x in zip(names, found, strict=True):
        check_declared(f"{name}[{label!r}]", x.levels is None or x.is_declared)
    columns, is_coded = [np.asarray(x.values) for x in found], [x.is_declared for x in found]
    kinds = "".join(map(_kind, columns))
    whole = [x.astype(int) for x, kind in zip(columns, kinds, strict=True) if kind != "f"]
    arrays = np.column_stack(columns), np.column_stack(whole) if whole else None
    return Frame(*arrays, names, kinds, tuple(itertools.compress(names, is_coded)))


def with_faults(name: str, frame: Frame) -> Frame:
    """For one from `as_frame`, before it is cast."""

    def faults() -> Iterator[tuple[Hashable, str]]:
        for label, kind, column in zip(frame.names, frame.kinds, frame.values.T, strict=True):
            try:
                casts.check_variation(f"{name}[{label!r}]", column, dtype if kind == "f" else int)
            except ValueError as error:
                yield label, str(error)

    dtype = casts.narrowed(frame.values)
    return dataclasses.replace(frame, faults=tuple(faults()))


class _NamedRow:
    """`row["age"]` and `row.age`. It tells `reads` of each name that is asked for."""

    def __init__(self, frame: Frame, reads: list[str]) -> None:
        self._frame, self._reads = frame, reads

    def __getitem__(self, name: Any) -> jax.Array:
        if isinstance(name, list) and name and isinstance(name[0], str):
            return jax.numpy.stack([self[x] for x in name])
        if not isinstance(name, str):
            raise TypeError(f"A row that is read by its column names got the index {name!r}.")
        frame = self._frame
        self._reads.append(name)
        if frame.names.count(name) != 1:
            fault = "several columns" if name in frame.names else "no column"
            raise KeyError(f"The data has {fault} named {name!r}. It has {list(frame.names)}.")
        frame.check_readable([name])
        place = frame.names.index(name)
        if frame.kinds[place] == "f":
            return frame.values[place]
        number = frame.whole[place - frame.kinds.count("f", 0, place)]
        return number != 0 if frame.kinds[place] == "b" else number

    def __getattr__(self, name: str) -> jax.Array:
        if name.startswith("_") or name not in self._frame.names:
            raise AttributeError(f"The data has no column named {name!r}.")
        return self[name]


def _as_vector(frame: Frame) -> jax.Array:
    if frame.categories:
        raise TypeError(
            f"The column {frame.categories[0]!r} is a category, so a row is not a vector. "
            f"Read the columns by name, and use row[{frame.categories[0]!r}] as an index."
        )
    frame.check_readable(frame.names)
    return frame.values


def traced_on_rows(trace: Callable[[Callable[[PyTree], PyTree]], T], example: PyTree) -> T:
    """`trace(present)`, where `present` turns each frame of an example into what `fun` reads.

    Only a trace can tell whether that is a row of names or a vector, so each is tried in turn.
    """
    count = sum(map(is_frame, jax.tree.leaves(example, is_leaf=is_frame)))
    errors: list[tuple[int, Exception]] = []
    for choice in itertools.product((False, True), repeat=count):
        reads: list[str] = []

        def present(example: PyTree, choice: Any = choice, reads: list[str] = reads) -> PyTree:
            is_named = iter(choice)

            def convert(x: Any) -> Any:
                if not is_frame(x):
                    return x
                return _NamedRow(x, reads) if next(is_named) else _as_vector(x)

            return jax.tree.map(convert, example, is_leaf=is_frame)

        try:
            return trace(present)
        except Exception as error:
            errors.append((len(reads), error))
    # The attempt that read the most names got furthest. If none did, the first is the one meant.
    raise max(errors, key=lambda attempt: attempt[0])[1]
