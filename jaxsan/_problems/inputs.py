"""The checks of their arguments that `glm` and `finite_sum` share."""

from typing import Any

import jax
import numpy as np
import numpy.typing as npt
from jax.typing import DTypeLike

from jaxsan._core import checks
from jaxsan._data import columns, frames
from jaxsan._jax.trees import PyTree


def in_precision(name: str, tree: PyTree, dtype: DTypeLike) -> PyTree:
    """A copy of `tree` in the working precision. Arrays of integers are indices, and stay so."""

    def convert(x: Any) -> Any:
        if getattr(x, "dtype", None) == np.int32:
            return x
        if checks.is_traced(x):
            return x.astype(dtype)
        with np.errstate(over="ignore"):
            copy = np.array(x, dtype)
        if not np.isfinite(copy).all():
            raise ValueError(f"{name} has entries too large for {dtype}; scale them down.")
        return copy

    return jax.tree.map(convert, tree)


def row_values(
    name: str, values: npt.ArrayLike, shape: tuple[int, ...], table: str = "X"
) -> jax.Array:
    inner = frames.unwrapped(values)
    if inner is not values and len(shape) == 1 and inner.shape[1:] == (1,):
        # formulaic gives the targets as a matrix of one column.
        inner = np.ravel(inner.toarray() if hasattr(inner, "toarray") else inner)
    columns.refuse_categories(name, inner)
    values = columns.numbers(name, inner) if columns.is_series(inner) else inner
    array = checks.real_array(name, values)
    if array.shape != shape:
        many = " To fit several, vmap over them." * (array.shape[: len(shape)] == shape)
        raise ValueError(
            f"{name} has shape {array.shape}; the rows of {table} need shape {shape}.{many}"
        )
    # At full width, because the sum of float16 weights overflows.
    return checks.finite(name, array.astype(float))


def targets(y: npt.ArrayLike, n: int, are_classes: bool) -> jax.Array:
    """The labels of classes may be a category."""
    if are_classes and columns.is_category(y):
        try:
            y = np.asarray(y).astype(float)
        except ValueError as error:
            raise TypeError(f"y must be an array of real numbers: {error}") from None
    return row_values("y", y, (n,))


def offsets(offset: npt.ArrayLike, shape: tuple[int, ...]) -> jax.Array:
    if len(shape) == 2 and np.shape(offset) == shape[:1]:  # The same for every class.
        return row_values("offset", offset, shape[:1])[:, None] + np.zeros(shape[1])
    return row_values("offset", offset, shape)


def weights(sample_weight: npt.ArrayLike, n: int, table: str = "X") -> tuple[jax.Array, jax.Array]:
    """The weights at a mean of 1, and their original sum."""
    given = row_values("sample_weight", sample_weight, (n,), table)
    given = checks.non_negative("sample_weight", given)
    total = given.sum()
    if not checks.is_traced(total) and total == 0:
        raise ValueError("sample_weight is all zero; at least one weight must be positive.")
    return given * (n / total), total
