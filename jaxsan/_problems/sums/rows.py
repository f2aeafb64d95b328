"""The data of a `finite_sum`: a pytree of arrays, sparse matrices and frames with the same rows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.tree_util import KeyPath

from jaxsan._core import checks
from jaxsan._data import ingest, jax_sparse, tables
from jaxsan._data.columns import is_its_own_codes, refuse_categories
from jaxsan._jax.memory import aligned
from jaxsan._jax.trees import PyTree
from jaxsan._problems.sums import frames
from jaxsan._problems.sums.sparse_rows import is_sparse


def columns(data: PyTree) -> list[Any]:
    """The arrays and the sparse matrices."""
    return jax.tree.leaves(data, is_leaf=is_sparse)


def has_sparse(data: PyTree) -> bool:
    return any(map(is_sparse, columns(data)))


def map_rows(of_array: Callable[[Any], Any], of_sparse: Callable[[Any], Any], data: PyTree) -> Any:
    return jax.tree.map(
        lambda x: of_sparse(x) if is_sparse(x) else of_array(x), data, is_leaf=is_sparse
    )


def checked(data: PyTree) -> PyTree:
    """The user's data. What was on the host is copied, and stays there until `placed`."""
    lengths = {}

    def convert(path: KeyPath, leaf: Any) -> Any:
        name = "data" + jax.tree_util.keystr(path)
        leaf = tables.unwrapped(leaf)
        if tables.is_data_frame(leaf):
            lengths[name] = len(leaf)
            return jax.tree.map(lambda x: _copy(name, x), frames.as_frame(name, leaf))
        if ingest.is_sparse(leaf):
            lengths[name] = leaf.shape[0]
            return ingest.as_matrix(jax_sparse.unbatched(leaf), False, name)
        if not is_its_own_codes(leaf):
            refuse_categories(name, leaf)
        array = leaf if isinstance(leaf, jax.Array) else checks.real_array(name, leaf)
        if array.ndim == 0:
            raise ValueError(f"{name} is a scalar; every leaf of data needs a leading axis n.")
        lengths[name] = array.shape[0]
        if jnp.issubdtype(array.dtype, jnp.floating) and not checks.is_traced(array):
            ingest.check_finite(name, np.asarray(array))
        return array if isinstance(array, jax.Array) else _copy(name, array)

    data = jax.tree.map_with_path(convert, data, is_leaf=ingest.is_sparse)
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The leaves of data have different numbers of rows: {lengths}.")
    if not any(lengths.values()):
        raise ValueError("data is empty; it needs at least one example.")
    return data


def _copy(name: str, array: np.ndarray) -> np.ndarray:
    """In the dtype that JAX would give it, and laid out so that JAX needs no second copy."""
    copy = aligned(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))
    with np.errstate(over="ignore"):
        copy[...] = array
    return copy


def placed(data: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, np.ndarray) else x, data)


def without_absent(data: PyTree, weights: npt.ArrayLike) -> PyTree:
    """Masking a term leaves NaN in its derivatives, so a row that counts takes its place.

    A sparse matrix stays as it is, since its rows are looked up by `stand_ins` at each use.
    """
    xp = jnp if checks.is_traced((data, weights)) else np
    rows = stand_ins(xp, weights)

    def pick(x: Any) -> Any:
        is_key = jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
        return (x if is_key else xp.asarray(x))[rows]

    return map_rows(pick, lambda x: x, data)


def stand_ins(xp: Any, weights: Any) -> Any:
    """Each row's own index, or that of a row that counts if its weight is zero."""
    return xp.where(weights == 0, xp.argmax(weights), xp.arange(len(weights))).astype(np.int32)
