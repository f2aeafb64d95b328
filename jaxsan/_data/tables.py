"""DataFrames and model matrices: their names, and how their factors become features."""

import itertools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsan._data import columns, ingest
from jaxsan._data.columns import Column, Levels, codes_among
from jaxsan._stored import stored


@stored
class Schema(NamedTuple):
    """How a table becomes the features of a linear model. A factor has one for each level.

    Attributes:
        names: Of the table's columns.
        levels: Of each column, or None if it holds numbers.
        references: The features that are left empty, so that a level serves as the reference.
    """

    names: tuple[Hashable, ...]
    levels: tuple[Levels | None, ...]
    references: tuple[int, ...] = ()

    @property
    def has_factors(self) -> bool:
        return any(self.levels)

    @property
    def widths(self) -> np.ndarray:
        return np.array([len(x) if x else 1 for x in self.levels])

    @property
    def features(self) -> list[str]:
        """Their names."""
        return [
            f"{name}[{level}]" if levels else str(name)
            for name, levels in zip(self.names, self.levels, strict=True)
            for level in levels or [None]
        ]

    def with_references(self, is_free: np.ndarray, intercept: bool) -> "Schema":
        """The levels of a factor add up to the intercept. With no penalty, one must be left out."""
        ends = np.cumsum(self.widths)
        firsts = [
            int(end - len(levels))
            for end, levels in zip(ends, self.levels, strict=True)
            if levels and is_free[end - len(levels) : end].all()
        ]
        return self._replace(references=tuple(firsts[0 if intercept else 1 :]))


def is_data_frame(x: object) -> bool:
    return any(kind.__name__ == "DataFrame" for kind in type(x).__mro__)


def unwrapped(x: Any) -> Any:
    """The array, sparse matrix or DataFrame inside a model matrix of formulaic."""
    return x.__wrapped__ if type(x).__name__ == "ModelMatrix" else x


def as_vector(x: Any) -> Any:
    """The one column of a model matrix, which is how formulaic gives the targets."""
    if (inner := unwrapped(x)) is x or inner.shape[1:] != (1,):
        return inner
    return np.ravel(inner.toarray() if hasattr(inner, "toarray") else inner)


def read_columns(name: str, table: Any) -> list[Column]:
    """A missing value is refused with its column and its row."""
    if not len(labels := list(table.columns)):
        raise ValueError(f"{name} has no columns.")
    is_pandas = hasattr(table, "iloc")
    each = [x for _, x in table.items()] if is_pandas else [table[x] for x in labels]
    return [columns.read(f"{name}[{label!r}]", x) for label, x in zip(labels, each, strict=True)]


class Table(NamedTuple):
    """X, and its schema if it has names. `parts` stands in for an X that has factors."""

    X: Any
    schema: Schema | None
    parts: list[Column] | None = None

    def matrix(self, schema: Schema | None = None) -> Any:
        """An array, or a SciPy CSR matrix if there are factors. `schema` may add references."""
        return self.X if self.parts is None else _expanded(self.parts, schema or self.schema)


def read(X: Any, keeps_levels: bool = False) -> Table:
    """Anything but a DataFrame or a model matrix of formulaic stays as it is.

    Unless it `keeps_levels`, a factor loses those that no row has.
    """
    if isinstance(X, Table):
        return X
    names = X.model_spec.column_names if unwrapped(X) is not X else None
    X = unwrapped(X)
    if not is_data_frame(X):
        return Table(X, names and Schema(tuple(names), (None,) * len(names)))
    names = tuple(X.columns)
    is_named = names != tuple(range(len(names)))
    if all(map(columns.is_plain, X.dtypes)):
        array = X.to_numpy(_common_dtype(X.dtypes))
        if ingest.is_finite(array):  # Otherwise the columns are read one by one, to name the fault.
            return Table(array, Schema(names, (None,) * len(names)) if is_named else None)
    found = read_columns("X", X)
    found = found if keeps_levels else list(map(_without_unused_levels, found))
    schema = Schema(names, tuple(x.levels for x in found))
    if schema.has_factors:
        return Table(None, schema, found)
    dtype = _common_dtype(x.values.dtype for x in found)
    return Table(np.stack([x.values for x in found], 1, dtype=dtype), schema if is_named else None)


def _common_dtype(dtypes: Iterable[np.dtype]) -> np.dtype:
    """float32 if there are floats, and it holds every column exactly."""
    common = np.result_type(bool, *dtypes)
    return np.result_type(np.float32, common if common.kind == "f" else float)


def _without_unused_levels(column: Column) -> Column:
    if column.levels is None:
        return column
    is_used = np.bincount(column.values) > 0
    codes = (np.cumsum(is_used) - 1)[column.values]
    return Column(codes, tuple(itertools.compress(column.levels, is_used)))


def _expanded(found: list[Column], schema: Any) -> Any:
    import scipy.sparse

    n, widths = len(found[0].values), schema.widths
    dtype = _common_dtype(x.values.dtype for x in found if x.levels is None)
    values, places = np.ones((n, len(found)), dtype), np.empty((n, len(found)), np.int32)
    places[:] = np.cumsum(widths) - widths
    for k, x in enumerate(found):
        if x.levels is None:
            values[:, k] = x.values
        else:
            places[:, k] += x.values
    values[np.isin(places, schema.references)] = 0
    starts = np.arange(n + 1) * len(found)
    matrix = scipy.sparse.csr_array((values.ravel(), places.ravel(), starts), (n, widths.sum()))
    matrix.eliminate_zeros()
    return matrix


def as_in(schema: Schema | None, X: Any) -> Any:
    """New rows, with the features of `schema`. Without names on both sides, they go by position."""
    if schema and is_data_frame(frame := unwrapped(X)):
        if tuple(frame.columns) not in (schema.names, tuple(range(len(schema.names)))):
            _order(tuple(frame.columns), schema.names)
            X = frame = frame[list(schema.names)]
        if schema.has_factors:
            each = zip(schema.names, schema.levels, read_columns("X", frame), strict=True)
            return _expanded([_recoded(f"X[{x!r}]", known, new) for x, known, new in each], schema)
    rows, own, _ = read(X)
    if own and own.has_factors:
        label = next(x for x, levels in zip(own.names, own.levels, strict=True) if levels)
        raise TypeError(f"X[{label!r}] is a category, and the model was fitted to numbers.")
    if schema and own and own.names != schema.names and not schema.has_factors:
        return rows[:, _order(own.names, schema.names)]
    return rows


def _order(given: Sequence[Hashable], names: Sequence[Hashable]) -> np.ndarray:
    order = codes_among(given, names)
    if missing := [label for label, place in zip(names, order, strict=True) if place < 0]:
        raise ValueError(
            f"X lacks the columns {missing[:8]}, which the problem was made with; its own include "
            f"{list(given[:8])}. To go by position, pass X.to_numpy()."
        )
    if len(set(given)) < len(given) or len(set(names)) < len(names):
        raise ValueError("Several columns have one name, so X cannot be matched by names.")
    return order


def _recoded(name: str, levels: Levels | None, new: Column) -> Column:
    if levels is None:
        if new.levels is not None:
            raise TypeError(f"{name} is a category, and the model was fitted to numbers there.")
        return new
    own, codes = (
        (new.levels, new.values) if new.levels else np.unique(new.values, return_inverse=True)
    )
    places = codes_among(levels, own)[codes]
    if (places < 0).any():
        row = np.argmax(places < 0)
        level = np.array(own, object)[codes[row]]
        raise ValueError(
            f"{name} has the level {level!r} in row {row}, counted from 0, and the model was not "
            f"fitted to it. The levels that it knows include {list(levels[:8])}."
        )
    return Column(places, levels)
