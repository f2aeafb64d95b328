"""Turns the user's X into a checked matrix that owns its memory."""

import sys
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxsan._core import checks
from jaxsan._core.types import HostMatrix, MatrixLike
from jaxsan._data import casts, jax_sparse
from jaxsan._data.compress import FILL_LIMIT, compressed
from jaxsan._data.matrices import Dense, Matrix, Sparse
from jaxsan._jax.devices import default_platform
from jaxsan._jax.memory import aligned

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_INDEX_LIMIT = 2**31 - 2**20  # int32, with room for padding.


def _is_scipy_sparse(X: object) -> bool:
    scipy_sparse = sys.modules.get("scipy.sparse")  # If it is not imported, X is not sparse.
    return scipy_sparse is not None and scipy_sparse.issparse(X)


def is_sparse(X: object) -> bool:
    """Whether X is a sparse matrix of SciPy or of JAX."""
    return _is_scipy_sparse(X) or jax_sparse.is_of_jax(X)


def as_2d(X: Any, name: str = "X") -> Any:
    """X as an array or a sparse matrix of real numbers. Its entries are not looked at."""
    if not (_is_scipy_sparse(X) or jax_sparse.is_jax_sparse(X) or isinstance(X, jax.Array)):
        X = checks.real_array(name, X)
    if not any(jnp.issubdtype(X.dtype, x) for x in (jnp.floating, jnp.integer, jnp.bool_)):
        raise TypeError(f"{name} has dtype {X.dtype}; it must hold real numbers.")
    if X.ndim != 2:
        raise ValueError(f"{name} has shape {X.shape}; it must be (rows, features).")
    if 0 in X.shape:
        raise ValueError(f"{name} is empty, with shape {X.shape}; it needs a row and a feature.")
    if max(X.shape) > _INDEX_LIMIT:
        raise ValueError(f"{name} has shape {X.shape}; neither side may exceed {_INDEX_LIMIT:,}.")
    return X


def working_dtype(dtype: np.dtype) -> np.dtype:
    if jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize <= 4:
        return np.dtype(np.float32)
    return jax.dtypes.canonicalize_dtype(np.float64)


def on_host(X: MatrixLike, name: str = "X") -> HostMatrix:
    """X, checked, as a NumPy array or a CSR matrix with no repeated entry. It may be X itself."""
    X = as_2d(X, name)
    dtype = working_dtype(X.dtype)
    if not is_sparse(X):
        casts.check_range(name, X := np.asarray(X), dtype)
        return X
    X = checked_csr(X if _is_scipy_sparse(X) else jax_sparse.to_scipy(X, dtype), name)
    if not X.has_canonical_format:
        X = X.astype(np.promote_types(X.dtype, dtype), copy=True)
        X.sum_duplicates()
    if not casts.is_in_range(X.data, dtype):
        with np.errstate(over="ignore"):
            values = X.data.astype(dtype)
        place = int(np.argmin(np.isfinite(values)))
        row = np.searchsorted(X.indptr, place, side="right") - 1
        raise ValueError(
            f"{name}[{row}, {X.indices[place]}] is {values[place]} in {dtype}; "
            "remove or replace NaN and inf."
        )
    return X


def floats_on_host(X: MatrixLike, name: str = "X") -> HostMatrix:
    """The same, with integers as floats."""
    X = on_host(X, name)
    return X if jnp.issubdtype(X.dtype, jnp.floating) else X.astype(float)


def checked_csr(X: Any, name: str = "X") -> "csr_array":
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
        raise ValueError(f"{name} is not a valid sparse matrix: {error}.") from None
    return X.tocsr()


def as_matrix(X: MatrixLike, intercept: bool, name: str = "X", is_whole: bool = True) -> Matrix:
    """A copy of X, with a last column of ones if there is an intercept.

    Only if X `is_whole`, and not a few rows of many, can it tell that a column would lose its
    variation in the working precision.
    """
    X = as_2d(X, name)
    dtype, from_dense = working_dtype(X.dtype), False
    if isinstance(X, jax.Array):  # It cannot change, so it needs no copy but for the ones.
        if not checks.is_traced(X):
            casts.check_range(name, np.asarray(X), dtype)
        values = jnp.asarray(X, dtype)
        return Dense(jnp.pad(values, ((0, 0), (0, 1)), constant_values=1) if intercept else values)
    if checks.is_traced(X):
        return jax_sparse.traced_matrix(X, dtype, intercept)
    if isinstance(X, np.ndarray) and default_platform() == "cpu" and X.size <= _INDEX_LIMIT:
        X, from_dense = (X, False) if (csr := compressed(X)) is None else (csr, True)
    X = on_host(X, name) if is_sparse(X) else X
    if is_whole:
        casts.check_variation(name, X, dtype)
    if isinstance(X, np.ndarray):
        return Dense(*casts.adopted([casts.copied(name, X, dtype, intercept)]))
    return _sparse(X, dtype, intercept, from_dense)


def capacity_for(entries: int) -> int:
    """Rounds up coarsely, so that the folds of a cross-validation share one compilation."""
    power = 1 << max(entries - 1, 15).bit_length()
    step = power if power <= 2**20 else power // 8
    return min(-(-entries // step) * step or power, _INDEX_LIMIT)


def _sparse(X: "csr_array", dtype: DTypeLike, intercept: bool, from_dense: bool) -> Sparse:
    n, d = X.shape
    entries = X.nnz + n * intercept
    if entries > _INDEX_LIMIT:
        raise ValueError(f"X has {entries:,} entries; the limit is {_INDEX_LIMIT:,}.")
    # Arrays of one shape share a compilation, and a state, whatever their number of zeros.
    capacity = n * (d // FILL_LIMIT + 1 + intercept) if from_dense else capacity_for(entries)
    values, columns = (aligned((capacity,), x, zeroed=True) for x in (dtype, np.int32))
    starts = aligned((n + 1,), np.int32)
    starts[:] = X.indptr + intercept * np.arange(n + 1)
    places: slice | np.ndarray = slice(None)
    if intercept:  # Each row ends in its one.
        ones, places = starts[1:] - 1, np.ones(entries, bool)
        values[ones], columns[ones], places[ones] = 1, d, False
    values[:entries][places], columns[:entries][places] = X.data, X.indices
    values, columns, starts = casts.adopted([values, columns, starts])  # type: ignore[assignment]
    return Sparse(values, columns, starts, d + intercept, from_dense)  # type: ignore[arg-type]
