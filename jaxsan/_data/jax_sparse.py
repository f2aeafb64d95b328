"""Reads the BCOO and BCSR matrices of `jax.experimental.sparse`."""

import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxsan._data.matrices import Sparse

if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO, BCSR
    from scipy.sparse import coo_array


def is_of_jax(X: object) -> bool:
    sparse = sys.modules.get("jax.experimental.sparse")  # If it is not imported, X is not one.
    return sparse is not None and isinstance(X, sparse.JAXSparse)


def unbatched(X: Any) -> Any:
    """X as one matrix, if it is a BCOO that keeps each row as a batch, as `vmap` needs."""
    is_batched = hasattr(X, "update_layout") and X.ndim == 2 and X.n_batch == 1
    return X.update_layout(n_batch=0) if is_batched else X


def is_jax_sparse(X: object) -> bool:
    """Whether X is one of JAX's sparse arrays. It raises for a kind that cannot be read."""
    if not is_of_jax(X):
        return False
    sparse = sys.modules["jax.experimental.sparse"]
    if not isinstance(X, sparse.BCOO | sparse.BCSR):
        raise TypeError(f"X is JAX's {type(X).__name__}; pass a BCOO, a BCSR or a SciPy matrix.")
    if X.n_batch or X.n_dense:
        raise ValueError(
            f"X has n_batch={X.n_batch} and n_dense={X.n_dense}; both must be 0. Convert a BCOO "
            "with X.update_layout(n_batch=0, n_dense=0), or vmap over a batch of matrices."
        )
    return True


def _entries(X: "BCOO | BCSR", xp: ModuleType) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Each entry's row and column, and whether it is in range. JAX pads with those that are not."""
    indices = xp.asarray(X.indices).astype(int)
    if hasattr(X, "indptr"):
        places = xp.arange(len(indices), dtype=int)
        rows = xp.searchsorted(xp.asarray(X.indptr).astype(int), places, side="right") - 1
        pair = rows.astype(int), indices
    else:
        pair = indices[:, 0], indices[:, 1]
    n, d = X.shape
    # As in `todense`, a negative index counts from the end.
    rows, columns = (xp.where(i < 0, i + size, i) for i, size in zip(pair, (n, d), strict=True))
    return rows, columns, (rows >= 0) & (rows < n) & (columns >= 0) & (columns < d)


def to_scipy(X: "BCOO | BCSR", dtype: DTypeLike) -> "coo_array":
    import scipy.sparse

    rows, columns, is_real = _entries(X, np)
    values = np.asarray(X.data)[is_real].astype(dtype)
    return scipy.sparse.coo_array((values, (rows[is_real], columns[is_real])), shape=X.shape)


def traced_matrix(X: "BCOO | BCSR", dtype: DTypeLike, intercept: bool) -> Sparse:
    """Sorts the entries and sums the repeated ones, in arrays whose length is known beforehand."""
    n, d = X.shape
    rows, columns, is_real = _entries(X, jnp)
    # Padding goes in row n, which sorts last. One entry of it keeps the arrays from being empty.
    added = np.arange(0 if intercept else n, n + 1, dtype=np.int32)

    def extended(entries: jax.Array, padding: int, more: np.ndarray) -> jax.Array:
        return jnp.append(jnp.where(is_real, entries.astype(more.dtype), padding), more)

    rows = extended(rows, n, added)
    columns = extended(columns, 0, np.where(added < n, d, 0).astype(np.int32))
    values = extended(X.data, 0, (added < n).astype(dtype))
    order = jnp.lexsort((columns, rows))
    rows, columns, values = rows[order], columns[order], values[order]
    is_new = (rows != jnp.roll(rows, 1)) | (columns != jnp.roll(columns, 1))
    places = jnp.cumsum(is_new.at[0].set(False), dtype=jnp.int32)
    rows = jnp.full_like(rows, n).at[places].set(rows)
    return Sparse(
        jnp.zeros_like(values).at[places].add(values),
        jnp.zeros_like(columns).at[places].set(columns),
        jnp.searchsorted(rows, jnp.arange(n + 1, dtype=jnp.int32)).astype(jnp.int32),
        d + intercept,
    )
