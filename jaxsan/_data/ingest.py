"""Turns the user's X into a checked matrix, which borrows its memory if it can."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxsan._core import checks
from jaxsan._data import jax_sparse
from jaxsan._data.compress import FILL_LIMIT, compressed
from jaxsan._data.loans import Loan
from jaxsan._data.matrices import Dense, Matrix, Sparse

_INDEX_LIMIT = 2**31 - 2**20  # int32, with room for padding.
_CHEAP_COPY_BYTES = 2**20  # Up to here a copy costs next to nothing, and outlasts writes to X.


def _is_scipy_sparse(X: Any) -> bool:
    scipy_sparse = sys.modules.get("scipy.sparse")  # If it is not imported, X is not sparse.
    return scipy_sparse is not None and scipy_sparse.issparse(X)


def is_sparse(X: Any) -> bool:
    """Whether X is a sparse matrix of SciPy or of JAX."""
    return _is_scipy_sparse(X) or jax_sparse.is_of_jax(X)


def as_matrix(X: Any, intercept: bool, name: str = "X") -> Matrix:
    """X, with a last column of ones if there is an intercept."""
    is_sparse, is_jax_sparse = _is_scipy_sparse(X), jax_sparse.is_jax_sparse(X)
    array = X if is_sparse or is_jax_sparse else checks.real_array("X", X)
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
        if checks.is_traced(X):
            return jax_sparse.traced_matrix(X, dtype, intercept)
        return _sparse(jax_sparse.to_scipy(X, dtype), dtype, intercept, name)
    if is_sparse:
        return _sparse(X, dtype, intercept, name)
    if not (isinstance(X, jax.Array) or checks.is_traced(array)):
        is_worth_a_scan = jax.default_backend() == "cpu" and array.size <= _INDEX_LIMIT
        if is_worth_a_scan and (csr := compressed(array)) is not None:
            return _sparse(csr, dtype, intercept, name, from_dense=True)
        return _dense(array, intercept)
    if not checks.is_traced(array):
        check_finite(name, array)
    values = jnp.asarray(X, dtype)
    return Dense(jnp.pad(values, ((0, 0), (0, 1)), constant_values=1) if intercept else values)


def as_csr(matrix: Matrix) -> Any:
    """A new sparse matrix from `as_matrix`, with no intercept, as SciPy's. It shares its arrays."""
    import scipy.sparse

    assert matrix.borrowed is not None
    return scipy.sparse.csr_array(matrix.borrowed.arrays, shape=matrix.shape)


def _working_dtype(dtype: Any) -> Any:
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(f"X has dtype {dtype}; it must hold real numbers.")
    if jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize <= 4:
        return np.dtype(np.float32)
    return jax.dtypes.canonicalize_dtype(np.float64)


def is_finite(X: np.ndarray) -> bool:
    """One quick pass with no temporary, unless the sum overflows."""
    with np.errstate(all="ignore"):
        return bool(np.isfinite(X.sum()) or np.isfinite(X).all())


def check_finite(name: str, X: np.ndarray) -> None:
    if not is_finite(X):
        checks.finite(name, X)


def _readable(array: np.ndarray, dtype: DTypeLike, whole_bytes: int) -> np.ndarray:
    """As the kernel reads it: `array` itself if that will do, and is worth the saving."""
    is_copied = whole_bytes <= _CHEAP_COPY_BYTES or not array.flags.aligned
    with np.errstate(over="ignore"):
        return np.array(array, dtype, copy=is_copied or None, order="C")


def as_array(X: np.ndarray) -> np.ndarray:
    """A dense X, checked, as the kernel reads it."""
    values = _readable(X, dtype := _working_dtype(X.dtype), X.nbytes)
    if not is_finite(values):
        checks.finite("X", X)
        raise ValueError(f"X has entries too large for {dtype}; scale them, or use float64.")
    return values


def _dense(X: np.ndarray, intercept: bool) -> Dense:
    (n, d), values = X.shape, as_array(X)
    return Dense.borrowing(Loan((values,), intercept, (n, d + intercept), n * (d + intercept)))


def capacity_for(entries: int) -> int:
    """Rounds up coarsely, so that the folds of a cross-validation share one compilation."""
    power = 1 << max(entries - 1, 15).bit_length()
    step = power if power <= 2**20 else power // 8
    return min(-(-entries // step) * step or power, _INDEX_LIMIT)


def checked_csr(X: Any, name: str = "X") -> Any:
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


def _sparse(
    X: Any, dtype: DTypeLike, intercept: bool, name: str, from_dense: bool = False
) -> Sparse:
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
    values = _readable(X.data, dtype, X.data.nbytes)
    columns, starts = (_readable(x, np.int32, X.data.nbytes) for x in (X.indices, X.indptr))
    if not is_finite(values):
        place = int(np.argmin(np.isfinite(values)))
        row = np.searchsorted(starts, place, side="right") - 1
        raise ValueError(
            f"{name}[{row}, {columns[place]}] is {values[place]} in {dtype}; "
            "remove or replace NaN and inf."
        )
    loan = Loan((values, columns, starts), intercept, (n, d + intercept), capacity)
    return Sparse.borrowing(loan, num_columns=d + intercept, from_dense=from_dense)
