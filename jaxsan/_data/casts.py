"""Copies the user's numbers into the working precision, and refuses a cast that would spoil them.

A float may be rounded. It may not overflow, and a column may not lose all that varies in it.
"""

import itertools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxsan._core import checks
from jaxsan._jax import memory, placement, threads

T = TypeVar("T")

_BLOCK_BYTES = 2**19  # A block is checked while it is still in the cache.
_BYTES_PER_THREAD = 2**22
_SAMPLE_ROWS = 64

# A column that varies by less than this share of its size, as a row's sum of shares does, is a
# constant with rounding errors.
_CONSTANT = 1e-12

_USE_FLOAT64 = "use float64 data with jax_enable_x64 on"


def narrowed(array: np.ndarray) -> np.dtype:
    """The dtype that JAX gives `array`, but a float for integers that would wrap around in it."""
    dtype = jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("="))
    if dtype.kind in "iu" and dtype.itemsize < array.itemsize and array.size:
        limits = np.iinfo(dtype)
        if array.min() < limits.min or array.max() > limits.max:
            return jax.dtypes.canonicalize_dtype(float)
    return dtype


def fits_integers(array: np.ndarray) -> bool:
    """Whether JAX's default integers reach as far as its entries."""
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(int))
    return not array.size or limits.min <= array.min().item() <= array.max().item() <= limits.max


def is_in_range(array: np.ndarray, dtype: DTypeLike) -> bool:
    """Whether every entry is finite, and stays so in `dtype`. It makes no temporary array."""
    if not (array.size and jnp.issubdtype(array.dtype, jnp.floating)):
        return True
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(np.isfinite(np.array([array.min(), array.max()]).astype(dtype)).all())


def check_range(name: str, array: np.ndarray, dtype: DTypeLike) -> None:
    if not is_in_range(array, dtype):
        checks.finite(name, array)
        raise ValueError(
            f"{name} has entries too large for {dtype}; scale them down, or {_USE_FLOAT64}."
        )


def check_variation(name: str, table: Any, dtype: DTypeLike, steps: int = 1) -> None:
    """Refuses a column of an array or a CSR matrix that `dtype` would turn into a constant.

    With more `steps`, it refuses one whose range would be rounded to fewer than so many.
    """
    if np.dtype(dtype).kind != "f" or not np.dtype(dtype).itemsize < table.dtype.itemsize:
        return
    is_dense, stride = isinstance(table, np.ndarray), max(1, table.shape[0] // _SAMPLE_ROWS)
    if is_dense:
        suspects = np.argwhere(_is_flattened(table[::stride], dtype, steps))
    else:  # A sparse column that is nowhere zero has an entry in the first row.
        stored = table.indices[: table.indptr[1]]
        suspects = stored[_is_flattened(table[::stride][:, stored].toarray(), dtype, steps), None]
    for place in suspects.tolist():
        column = table[:, *place] if is_dense else table[:, place].toarray()
        if _is_flattened(column, dtype, steps):
            where = f"[:, {', '.join(map(str, place))}]" if place else ""
            raise ValueError(
                f"{name}{where} runs from {column.min().item()!r} to {column.max().item()!r}, and "
                f"{dtype} cannot tell its values apart. Centre and scale it, or {_USE_FLOAT64}."
            )


def _is_flattened(columns: np.ndarray, dtype: DTypeLike, steps: int) -> np.ndarray:
    low, high = columns.min(axis=0).astype(float), columns.max(axis=0).astype(float)
    size = np.maximum(-low, high)
    with np.errstate(all="ignore"):
        is_lost = (
            high.astype(dtype) - low.astype(dtype) < steps * np.spacing(size.astype(dtype)) / 2
        )
        is_lost |= size < np.finfo(dtype).tiny
        return is_lost & (high - low > _CONSTANT * size) & (columns.astype(dtype) != columns).any(0)


def copied(name: str, array: np.ndarray, dtype: DTypeLike, with_ones: bool = False) -> np.ndarray:
    """A checked copy that JAX can adopt. A matrix may get a last column of ones."""
    n, dtype = len(array), np.dtype(dtype)
    shape = (n, array.shape[1] + 1) if with_ones else array.shape
    nbytes = int(np.prod(shape)) * dtype.itemsize
    memory.check_fits(nbytes, f"A copy of {name}", "Read it in batches, with jaxsan.stream.")
    copy, step = memory.aligned(shape, dtype), max(1, _BLOCK_BYTES * n // max(nbytes, 1))

    def fill(span: tuple[int, int]) -> bool:
        (first, end), is_finite = span, True
        for start in range(first, end, step):
            rows = slice(start, min(start + step, end))
            with np.errstate(over="ignore"):
                if with_ones:
                    copy[rows, :-1], copy[rows, -1] = array[rows], 1
                else:
                    copy[rows] = array[rows]
            is_finite &= bool(np.isfinite(copy[rows]).all())
        return is_finite

    # NumPy releases the GIL, and much of the time goes to touching fresh pages.
    if (parts := nbytes // _BYTES_PER_THREAD) > 1:
        ends = np.linspace(0, n, min(parts, threads.count()) + 1, dtype=int)
        is_finite = all(threads.each(fill, list(itertools.pairwise(ends))))
    else:
        is_finite = fill((0, n))
    if not is_finite:
        check_range(name, array, dtype)
    return copy


def widened(tree: T) -> T:
    """`tree`, with its arrays of floats in float64. On the CPU that compiles nothing."""

    def widen(x: jax.Array) -> jax.Array:
        if not jnp.issubdtype(getattr(x, "dtype", int), jnp.floating) or x.dtype == np.float64:
            return x
        if not (isinstance(x, jax.Array) and placement.is_on_host(x)):
            return x.astype(np.float64)
        memory.check_fits(8 * x.size, "A copy in float64", "Use a stream.")
        copy = memory.aligned(x.shape, np.float64)
        copy[...] = x
        return jax.device_put(copy, placement.home(x), may_alias=True)

    return jax.tree.map(widen, tree)


def adopted(copies: list[np.ndarray]) -> list[jax.Array]:
    """JAX's arrays on the same memory, which the kernel reads too. They are never traced."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(copies, may_alias=True)
