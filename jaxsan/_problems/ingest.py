"""Turns the user's X into a checked matrix, with a single copy."""

import math
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsan import _checks
from jaxsan._problems import jax_sparse
from jaxsan._problems.compress import FILL_LIMIT, compressed
from jaxsan._problems.matrices import Dense, Matrix, Sparse
from jaxsan._programs import THREADS

_INDEX_LIMIT = 2**31 - 2**20  # int32, with room for padding.
_BLOCK_ENTRIES = 2**16  # A block that was just copied is checked while it is still in the cache.
_BYTES_PER_THREAD = 2**23


def _is_scipy_sparse(X: Any) -> bool:
    scipy_sparse = sys.modules.get("scipy.sparse")  # If it is not imported, X is not sparse.
    return scipy_sparse is not None and scipy_sparse.issparse(X)


def is_sparse(X: Any) -> bool:
    """Whether X is a sparse matrix of SciPy or of JAX."""
    return _is_scipy_sparse(X) or jax_sparse.is_of_jax(X)


def as_matrix(X: Any, intercept: bool, name: str = "X") -> Matrix:
    """X, with a last column of ones if there is an intercept. The caller moves it to a device."""
    is_sparse, is_jax_sparse = _is_scipy_sparse(X), jax_sparse.is_jax_sparse(X)
    array = X if is_sparse or is_jax_sparse else _checks.real_array("X", X)
    if array.ndim != 2:
        raise ValueError(f"{name} has shape {array.shape}; it must be (rows, features).")
    if 0 in array.shape:
        raise ValueError(
            f"{name} is empty, with shape {array.shape}; it needs a row and a feature."
        )
    if max(array.shape) > _INDEX_LIMIT:
        raise ValueError(f"X has shape {array.shape}; neither side may exceed {_INDEX_LIMIT:,}.")
    dtype = _working_dtype(array.dtype)
    if is_jax_sparse:
        if _checks.is_traced(X):
            return jax_sparse.traced_matrix(X, dtype, intercept)
        return _sparse(jax_sparse.to_scipy(X, dtype), dtype, intercept, name)
    if is_sparse:
        return _sparse(X, dtype, intercept, name)
    if not (isinstance(X, jax.Array) or _checks.is_traced(array)):
        is_worth_a_scan = jax.default_backend() == "cpu" and array.size <= _INDEX_LIMIT
        if is_worth_a_scan and (csr := compressed(array)) is not None:
            return _sparse(csr, dtype, intercept, name, from_dense=True)
        return Dense(_copy_checked(array, dtype, intercept))
    if not _checks.is_traced(array):
        check_finite(name, array)
    values = jnp.asarray(X, dtype)
    return Dense(jnp.pad(values, ((0, 0), (0, 1)), constant_values=1) if intercept else values)


def _working_dtype(dtype: Any) -> Any:
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(f"X has dtype {dtype}; it must hold real numbers.")
    if jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize <= 4:
        return np.dtype(np.float32)
    return jax.dtypes.canonicalize_dtype(np.float64)


def aligned(shape: tuple[int, ...], dtype: Any) -> Any:
    """An array on a 64-byte boundary, which XLA's CPU device adopts with no further copy."""
    nbytes = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(nbytes + 64, np.uint8)
    skip = -memory.__array_interface__["data"][0] % 64
    return memory[skip : skip + nbytes].view(dtype).reshape(shape)


def check_finite(name: str, X: np.ndarray) -> None:
    """One quick pass, unless there is an entry to name."""
    with np.errstate(all="ignore"):
        if not np.isfinite(X.sum()):
            _checks.finite(name, X)


def _copy_checked(X: np.ndarray, dtype: Any, intercept: bool) -> Any:
    n, d = X.shape
    copy = aligned((n, d + intercept), dtype)
    step = max(1, _BLOCK_ENTRIES // d)

    def fill(starts: range) -> bool:
        with np.errstate(over="ignore"):
            for start in starts:
                block = copy[start : start + step]
                block[:, :d] = X[start : start + step]
                if intercept:
                    block[:, d] = 1
                if not np.isfinite(block).all():
                    return False
        return True

    starts = range(0, n, step)
    threads = min(copy.nbytes // _BYTES_PER_THREAD, THREADS)
    if threads > 1:  # NumPy releases the GIL, and most of the time goes to touching fresh pages.
        share = -(-len(starts) // threads)
        with ThreadPoolExecutor(threads) as pool:
            finite = all(pool.map(fill, (starts[i * share :][:share] for i in range(threads))))
    else:
        finite = fill(starts)
    if not finite:
        check_finite("X", X)
        raise ValueError(f"X has entries too large for {dtype}; scale them, or use float64.")
    return copy


def capacity_for(entries: int) -> int:
    """Rounds up coarsely, so that the folds of a cross-validation share one compilation."""
    power = 1 << max(entries - 1, 15).bit_length()
    step = power if power <= 2**20 else power // 8
    return min(-(-entries // step) * step or power, _INDEX_LIMIT)


def checked_csr(X: Any) -> Any:
    """Checks the indices first: SciPy's conversions trust them, and would write out of bounds."""
    try:
        if X.format == "coo":
            return type(X)((X.data, (X.row, X.col)), shape=X.shape, copy=False).tocsr()
        if X.format not in ("csr", "csc", "bsr"):
            X = X.tocsr()
        # A view, because the check may trim or retype the arrays of the matrix that it is given.
        X = type(X)((X.data, X.indices, X.indptr), shape=X.shape, copy=False)
        X.check_format(full_check=True)
    except ValueError as error:
        raise ValueError(f"X is not a valid sparse matrix: {error}.") from None
    return X.tocsr()


def _sparse(X: Any, dtype: Any, intercept: bool, name: str, from_dense: bool = False) -> Sparse:
    X = checked_csr(X)
    n, d = X.shape
    if not X.has_canonical_format:
        X = X.astype(dtype, copy=True)
        X.sum_duplicates()
    entries = X.nnz + n * intercept
    if entries > _INDEX_LIMIT:
        raise ValueError(f"X has {entries:,} entries; the limit is {_INDEX_LIMIT:,}.")
    # Arrays of one shape share a compilation, and a state, whatever their number of zeros.
    capacity = n * (d // FILL_LIMIT + 1 + intercept) if from_dense else capacity_for(entries)
    values, columns = aligned((capacity,), dtype), aligned((capacity,), np.int32)
    values[entries:], columns[entries:] = 0, 0
    starts = X.indptr.astype(np.int32)
    places: Any = slice(None)
    if intercept:
        starts += np.arange(n + 1, dtype=np.int32)
        ones = starts[1:] - 1
        values[ones], columns[ones] = 1, d
        places = np.ones(entries, bool)
        places[ones] = False
    with np.errstate(over="ignore"):
        values[:entries][places], columns[:entries][places] = X.data, X.indices
    if not np.isfinite(values[:entries]).all():
        place = int(np.argmin(np.isfinite(values)))
        row = np.searchsorted(starts, place, side="right") - 1
        raise ValueError(
            f"{name}[{row}, {columns[place]}] is {values[place]} in {dtype}; "
            "remove or replace NaN and inf."
        )
    return Sparse(values, columns, starts, d + intercept, from_dense)
