"""One column of a DataFrame, as numbers or as a factor: a column of categories or of strings.

narwhals reads it, whatever its library. A column of plain numbers does not need that.
"""

import importlib.util
import itertools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsan._core import checks, extras

Levels = tuple[Hashable, ...]

# How pandas, its Arrow columns and polars begin the name of such a type.
_CATEGORIES = ("category", "dictionary", "Categorical", "Enum")


class Column(NamedTuple):
    """Its numbers, or for a factor each row's place among the `levels`.

    Those of a pandas category or a polars Enum are `is_declared`. Others are sorted.
    """

    values: np.ndarray
    levels: Levels | None = None
    is_declared: bool = False


def is_category(dtype: object) -> bool:
    return not isinstance(dtype, np.dtype | None) and str(dtype).startswith(_CATEGORIES)


def refuse_categories(name: str, x: Any) -> None:
    """NumPy would read the levels 10, 20 and 30 as those numbers."""
    if is_category(getattr(x, "dtype", None)):
        raise TypeError(
            f"{name} is a category, and its levels are not numbers. Pass its codes to index "
            "parameters with it, or convert it to floats."
        )


def is_its_own_codes(x: Any) -> bool:
    """Whether `x` is a pandas category of the levels 0, 1, …, which can serve as indices."""
    levels: Any = getattr(getattr(x, "dtype", None), "categories", None)
    return hasattr(levels, "tolist") and levels.tolist() == list(range(len(levels)))


def is_plain(dtype: object) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "fiub"


def read(name: str, series: Any) -> Column:
    needs_reader = not is_plain(series.dtype) and (
        is_category(series.dtype) or importlib.util.find_spec("narwhals")
    )
    if not needs_reader and is_plain((values := np.asarray(series)).dtype):
        return Column(_present(name, values))
    narwhals = extras.require("narwhals.stable.v2", extra="pandas")
    read = narwhals.from_native(series, series_only=True)
    _refuse_missing(name, read.is_null().to_numpy())
    kind = read.dtype
    if kind == narwhals.Enum or str(series.dtype) == "category":
        # From the library itself, because narwhals would turn levels that are numbers into strings.
        levels = tuple(series.dtype.categories.to_list())
        codes = series.cat.codes if str(series.dtype) == "category" else series.to_physical()
        return Column(np.asarray(codes, np.int32), levels, is_declared=True)
    if kind.is_numeric() or kind == narwhals.Boolean:
        return Column(_present(name, checks.real_array(name, read.to_numpy())))
    if kind not in (narwhals.String, narwhals.Object, narwhals.Categorical):
        raise TypeError(
            f"{name} has dtype {series.dtype}, which is not a number, a category or a string. "
            "Drop it, or convert it to one of those."
        )
    labels = read.to_list()
    if kind == narwhals.Object and set(map(type, labels)) - {str, np.str_}:
        return Column(_present(name, checks.real_array(name, np.array(labels, object))))
    levels = tuple(sorted(set(labels)))
    return Column(codes_among(levels, labels), levels)


def numbers(name: str, series: Any) -> np.ndarray:
    if (found := read(name, series)).levels is not None:
        raise TypeError(f"{name} holds strings, such as {found.levels[0]!r}; it must hold numbers.")
    return found.values


def numbered(name: str, labels: Any) -> np.ndarray:
    """Numbers from 0 that are equal where the labels are. None may be missing."""
    if hasattr(labels, "to_frame") and np.asarray(labels).dtype.kind not in "mM":
        labels = read(name, labels).values
    labels = np.asarray(labels)
    if labels.dtype == object:
        _refuse_missing(name, np.array([x is None or x != x for x in labels]))
        return codes_among(list(dict.fromkeys(labels)), labels)
    _refuse_missing(name, labels != labels)
    return np.unique(labels, return_inverse=True)[1].astype(np.int32)


def codes_among(levels: Sequence[Hashable], labels: Iterable[Hashable]) -> np.ndarray:
    """Each label's place, or −1."""
    places = {level: place for place, level in enumerate(levels)}
    return np.fromiter(map(places.get, labels, itertools.repeat(-1)), np.int32)


def _refuse_missing(name: str, is_missing: np.ndarray) -> None:
    if is_missing.any():
        raise ValueError(
            f"{name} is missing in row {np.argmax(is_missing)}, counted from 0; fill it, or remove "
            "the row."
        )


def _present(name: str, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        _refuse_missing(name, np.isnan(values))
        checks.finite(name, values)
    return values
