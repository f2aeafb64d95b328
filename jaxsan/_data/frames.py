"""The one reader of DataFrames: those of pandas and polars, and the tables of pyarrow."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxsan._data import columns
from jaxsan._data.columns import Column, is_of

Names = tuple[Hashable, ...]


def _is_of_pandas(x: object) -> bool:
    return is_of(x, "pandas", "DataFrame")


def _is_of_arrow(x: object) -> bool:
    return is_of(x, "pyarrow", "Table", "RecordBatch")


def is_frame(x: object) -> bool:
    if is_of(x, "polars", "LazyFrame"):
        raise TypeError("A LazyFrame holds no rows yet; pass the result of its collect().")
    return _is_of_pandas(x) or _is_of_arrow(x) or is_of(x, "polars", "DataFrame")


def unwrapped(x: Any) -> Any:
    """The array, sparse matrix or DataFrame inside a model matrix of formulaic."""
    return x.__wrapped__ if type(x).__name__ == "ModelMatrix" else x


def column_names(frame: Any) -> Names:
    return tuple(frame.column_names if _is_of_arrow(frame) else frame.columns)


def names_of(x: Any) -> Names | None:
    """Of the columns of a DataFrame, or of a model matrix of formulaic or patsy. Else None."""
    if is_frame(frame := unwrapped(x)):
        return column_names(frame)
    design = x.model_spec if frame is not x else getattr(x, "design_info", None)
    return None if design is None else tuple(design.column_names)


def select(frame: Any, places: Sequence[int]) -> Any:
    """These columns, in this order."""
    if list(places) == list(range(frame.shape[1])):
        return frame
    if _is_of_arrow(frame):
        return frame.select(places)
    return (frame.iloc if _is_of_pandas(frame) else frame)[:, list(places)]


def read(name: str, frame: Any) -> list[Column]:
    """A missing value is refused with its column and its row."""
    if not (names := column_names(frame)):
        raise ValueError(f"{name} has no columns.")
    if _is_of_pandas(frame):
        each = [x for _, x in frame.items()]
    else:
        each = frame.columns if _is_of_arrow(frame) else frame.get_columns()
    return [columns.read(f"{name}[{label!r}]", x) for label, x in zip(names, each, strict=True)]


def plain_array(frame: Any) -> np.ndarray | None:
    """All the columns at once, if pandas holds them as finite numbers. That is much faster."""
    if not (_is_of_pandas(frame) and frame.size and all(map(columns.is_plain, frame.dtypes))):
        return None
    array = frame.to_numpy(common_dtype(set(frame.dtypes)))
    return array if np.isfinite([array.min(), array.max()]).all() else None


def side_by_side(found: Sequence[Column], dtype: np.dtype) -> np.ndarray:
    """An array with these columns. There must be one at least."""
    return np.stack([np.asarray(x.values) for x in found], dtype=dtype).T


def common_dtype(dtypes: Iterable[np.dtype]) -> np.dtype:
    """float32 if there are floats, and it holds every column exactly."""
    common = np.result_type(bool, *dtypes)
    return np.result_type(np.float32, common if common.kind == "f" else float)
