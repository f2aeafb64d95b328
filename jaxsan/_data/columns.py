"""One column of a DataFrame, as numbers or as a factor: a column of categories or of strings.

narwhals reads it, whatever its library. A column of plain numbers does not need that.
"""

import importlib.util
import itertools
import sys
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsan._core import checks, extras

Levels = tuple[Hashable, ...]

# How pandas, Arrow and polars begin the name of such a type.
_CATEGORIES = ("category", "dictionary", "Categorical", "Enum")


class Column(NamedTuple):
    """Its numbers, or for a factor each row's place among the `levels`.

    The levels of a pandas category, a polars Enum and an Arrow dictionary have an order that
    `is_declared`. Others are sorted. The numbers may be a sparse array of pandas.
    """

    values: Any
    levels: Levels | None = None
    is_declared: bool = False

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype.subtype if self.is_sparse else self.values.dtype


def is_of(x: object, library: str, *classes: str) -> bool:
    """`isinstance`, without importing a library that the user has not."""
    module = sys.modules.get(library)
    return module is not None and isinstance(x, tuple(getattr(module, name) for name in classes))


def _is_of_arrow(x: object) -> bool:
    return is_of(x, "pyarrow", "Array", "ChunkedArray")


def is_series(x: object) -> bool:
    return is_of(x, "pandas", "Series") or is_of(x, "polars", "Series") or _is_of_arrow(x)


def _dtype(x: Any) -> Any:
    return x.type if _is_of_arrow(x) else getattr(x, "dtype", None)


def is_plain(dtype: object) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "fiub"


def is_category(x: object) -> bool:
    dtype = _dtype(x)
    return not isinstance(dtype, np.dtype | None) and str(dtype).startswith(_CATEGORIES)


def refuse_categories(name: str, x: object) -> None:
    """NumPy would read the levels 10, 20 and 30 as those numbers."""
    if is_category(x):
        raise TypeError(
            f"{name} is a category, and its levels are not numbers. Pass its codes to index "
            "parameters with it, or convert it to floats."
        )


def is_its_own_codes(x: object) -> bool:
    """Whether `x` is a pandas category of the levels 0, 1, …, which can serve as indices."""
    levels: Any = getattr(_dtype(x), "categories", None)
    return hasattr(levels, "tolist") and levels.tolist() == list(range(len(levels)))


def read(name: str, series: Any) -> Column:
    """A missing value is refused with its row."""
    dtype = _dtype(series)
    if is_of(dtype, "pandas", "SparseDtype"):
        found = read(name, series.sparse.to_dense())
        is_kept_sparse = is_plain(dtype.subtype) and dtype.fill_value == 0
        return Column(series.array) if is_kept_sparse else found
    needs_reader = not is_plain(dtype) and (
        is_category(series) or importlib.util.find_spec("narwhals")
    )
    if not needs_reader and is_plain((values := np.asarray(series)).dtype):
        return Column(_present(name, values))
    narwhals = extras.require("narwhals.stable.v2", extra="pandas")
    if is_of(series, "pyarrow", "Array"):
        series = sys.modules["pyarrow"].chunked_array([series])
    column = narwhals.from_native(series, series_only=True)
    refuse_missing(name, column.is_null().to_numpy())
    if (declared := _declared(series, column)) is not None:
        return declared
    kind = column.dtype
    if kind.is_numeric() or kind == narwhals.Boolean:
        return Column(_present(name, checks.real_array(name, column.to_numpy())))
    if kind not in (narwhals.String, narwhals.Object, narwhals.Categorical):
        raise TypeError(
            f"{name} has dtype {dtype}, which is not a number, a category or a string. "
            "Drop it, or convert it to one of those."
        )
    return _of_objects(name, column.to_list())


def _declared(series: Any, column: Any) -> Column | None:
    """From the library itself, because narwhals would turn levels that are numbers into strings."""
    kind = str(_dtype(series))
    if kind == "category":
        codes, levels = series.cat.codes, series.dtype.categories.to_list()
    elif kind.startswith("Enum"):
        codes, levels = series.to_physical(), series.dtype.categories.to_list()
    elif kind.startswith("dictionary"):
        array = column.to_arrow()  # Its chunks are joined, and so are their dictionaries.
        codes, levels = array.indices, array.dictionary.to_pylist()
    else:
        return None
    return Column(np.asarray(codes, np.int32), tuple(levels), is_declared=True)


def _of_objects(name: str, entries: list[Any]) -> Column:
    are_strings = {issubclass(kind, str) for kind in set(map(type, entries))}
    if are_strings == {True}:
        levels = tuple(sorted(set(entries)))
        return Column(codes_among(levels, entries), levels)
    if True in are_strings:
        text, other = (next(x for x in entries if isinstance(x, str) == k) for k in (True, False))
        raise TypeError(
            f"{name} holds both strings, such as {text!r}, and other values, such as {other!r}. "
            "Convert it to floats if it holds numbers, or to strings if it is a factor."
        )
    return Column(_present(name, checks.real_array(name, np.array(entries, object))))


def numbers(name: str, series: Any) -> np.ndarray:
    if (found := read(name, series)).levels is not None:
        raise TypeError(f"{name} holds strings, such as {found.levels[0]!r}; it must hold numbers.")
    return np.asarray(found.values)


def codes_among(levels: Sequence[Hashable], labels: Iterable[Hashable]) -> np.ndarray:
    """Each label's place, or −1."""
    places = {level: place for place, level in enumerate(levels)}
    return np.fromiter(map(places.get, labels, itertools.repeat(-1)), np.int32)


def refuse_missing(name: str, is_missing: np.ndarray) -> None:
    if is_missing.any():
        raise ValueError(
            f"{name} is missing in row {np.argmax(is_missing)}, counted from 0; fill it, or remove "
            "the row."
        )


def _present(name: str, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        refuse_missing(name, np.isnan(values))
        checks.finite(name, values)
    return values
