"""How a DataFrame or a model matrix becomes the features of a linear model."""

import itertools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxsan._core import checks
from jaxsan._core.types import AnyArray, HostMatrix, MatrixLike
from jaxsan._data import frames, ingest, labels
from jaxsan._data.columns import Column, Levels, codes_among
from jaxsan._data.frames import Names
from jaxsan._stored import stored

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# What formulaic, patsy, statsmodels and R call their column of ones.
_CONSTANT_NAMES = ("Intercept", "intercept", "const", "(Intercept)")


@stored
class Schema(NamedTuple):
    """How a table becomes the features of a linear model. A factor has one for each level.

    Attributes:
        names: Of the table's columns.
        levels: Of each column, or None if it holds numbers.
        references: The features that are left empty, so that a level serves as the reference.
        constant: The feature that serves as the intercept, if the table brings its own.
    """

    names: Names
    levels: tuple[Levels | None, ...]
    references: tuple[int, ...] = ()
    constant: int | None = None

    @property
    def has_factors(self) -> bool:
        return any(self.levels)

    @property
    def has_names(self) -> bool:
        return self.has_factors or not labels.are_default(self.names)

    @property
    def widths(self) -> np.ndarray:
        return np.array([len(x) if x else 1 for x in self.levels])

    @property
    def firsts(self) -> np.ndarray:
        """Each column's first feature."""
        return np.cumsum(self.widths) - self.widths

    @property
    def factors(self) -> dict[int, slice]:
        """The features of each factor, by its place among the columns."""
        each = enumerate(zip(self.firsts.tolist(), self.levels, strict=True))
        return {k: slice(first, first + len(levels)) for k, (first, levels) in each if levels}

    @property
    def features(self) -> list[str]:
        """Their names."""
        prefix = "" if self.has_names else "x"
        return [
            f"{name}[{level}]" if levels else f"{prefix}{name}"
            for name, levels in zip(self.names, self.levels, strict=True)
            for level in levels or [None]
        ]


class Table(NamedTuple):
    """X, and its schema if it has names.

    Attributes:
        columns: They stand in for an X that has factors or sparse columns.
        has_weight: For a stream, whether each feature is in some row that has a weight.
    """

    X: Any
    schema: Schema | None
    columns: list[Column] | None = None
    has_weight: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        if self.columns is None or self.schema is None:
            return ingest.as_2d(self.X).shape
        return len(self.columns[0].values), int(self.schema.widths.sum())

    def matrix(self) -> Any:
        """X, or the CSR matrix of the columns."""
        if self.columns is None or self.schema is None:
            return self.X
        return _expanded(self.columns, self.schema)

    def with_schema(self, **changes: Any) -> "Table":
        return self._replace(schema=self.schema and self.schema._replace(**changes))

    def with_constant(self) -> "Table":
        """Finds a column of ones that is named as an intercept."""
        if self.schema is None:
            return self
        for k in (k for k, name in enumerate(self.schema.names) if name in _CONSTANT_NAMES):
            column = self.X[:, [k]] if self.columns is None else self.columns[k].values
            if self.schema.levels[k] is None and column.min() == column.max() == 1:
                return self.with_schema(constant=int(self.schema.firsts[k]))
        return self

    def weighted_features(self, weights: AnyArray | None) -> np.ndarray:
        """A mask that leaves out the levels which only rows of weight zero have."""
        if self.has_weight is not None:
            return self.has_weight
        mask = np.ones(self.shape[1], bool)
        if self.schema and self.columns and weights is not None and not checks.is_traced(weights):
            for k, own in self.schema.factors.items():
                mask[own] = np.bincount(self.columns[k].values, weights) > 0
        return mask

    def with_levels(self, is_kept: np.ndarray) -> "Table":
        """Only with the levels in this mask of the features. Their rows stay."""
        assert self.schema and self.columns
        found = list(self.columns)
        for k, own in self.schema.factors.items():
            found[k] = _with_levels(found[k], is_kept[own])
        return Table(None, Schema(self.schema.names, tuple(x.levels for x in found)), found)


def read(X: MatrixLike) -> Table:
    """Anything but a DataFrame or a model matrix stays as it is. A level must occur to count."""
    if isinstance(X, Table):
        return X
    names, X = frames.names_of(X), frames.unwrapped(X)
    if names is None:
        return Table(X, None)
    array = frames.plain_array(X) if frames.is_frame(X) else X
    if array is not None:
        return Table(array, Schema(names, (None,) * len(names)))
    found = frames.read("X", X)
    found = [_with_levels(x, np.bincount(x.values) > 0) if x.levels else x for x in found]
    return of_columns(names, found)


def of_columns(names: Names, found: list[Column]) -> Table:
    schema = Schema(names, tuple(x.levels for x in found))
    if len(found[0].values) and any(x.levels or x.is_sparse for x in found):
        return Table(None, schema, found)
    return Table(frames.side_by_side(found, frames.common_dtype(x.dtype for x in found)), schema)


def _with_levels(column: Column, is_kept: np.ndarray) -> Column:
    """A row of another level gets the code −1, and so has none of the factor's features."""
    codes = np.where(is_kept, np.cumsum(is_kept) - 1, -1)[column.values]
    return Column(codes, tuple(itertools.compress(column.levels or (), is_kept)))


def _expanded(found: list[Column], schema: Schema) -> "csr_array":
    import scipy.sparse

    n, dtype = len(found[0].values), frames.common_dtype(x.dtype for x in found if not x.levels)
    every_row, entries = np.arange(n, dtype=np.int32), []
    for x, first in zip(found, schema.firsts.astype(np.int32), strict=True):
        if x.levels:
            places = (first + np.maximum(x.values, 0)).astype(np.int32)
            is_stored = (x.values >= 0) & ~np.isin(places, schema.references)
            entries.append((is_stored, every_row, places))
        elif x.is_sparse:
            rows = x.values.sp_index.to_int_index().indices
            entries.append((x.values.sp_values, rows, np.full(len(rows), first)))
        else:
            entries.append((x.values, every_row, np.full(n, first)))
    values, rows, places = map(np.concatenate, zip(*entries, strict=True))
    shape = n, int(schema.widths.sum())
    matrix = scipy.sparse.csr_array((values.astype(dtype, copy=False), (rows, places)), shape)
    matrix.eliminate_zeros()
    return matrix


def as_in(schema: Schema | None, X: Any) -> HostMatrix:
    """New rows, with the features of `schema`. Without names on both sides, they go by position."""
    names, places = frames.names_of(X), None
    if schema and names and not labels.go_by_position(names, schema.names):
        # A model matrix has a column for each level already.
        is_expanded = schema.has_factors and not frames.is_frame(frames.unwrapped(X))
        places = None if is_expanded else labels.places_among("X", names, schema.names)
    if not frames.is_frame(X := frames.unwrapped(X)):
        return X if places is None else X[:, places]
    X = X if places is None else frames.select(X, places)
    if schema and schema.has_factors and X.shape[1] == len(schema.names):
        each = zip(schema.names, schema.levels, frames.read("X", X), strict=True)
        return _expanded([_recoded(f"X[{x!r}]", known, new) for x, known, new in each], schema)
    table = read(X)
    if table.schema and table.schema.has_factors:
        label = table.schema.names[next(iter(table.schema.factors))]
        raise TypeError(f"X[{label!r}] is a category, and the model was fitted to numbers.")
    return table.matrix()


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
