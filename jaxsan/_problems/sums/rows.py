"""The data of a `finite_sum`: a pytree of arrays, sparse matrices and frames with the same rows."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from jaxsan._core import checks
from jaxsan._data import casts, ingest, jax_sparse
from jaxsan._data import frames as data_frames
from jaxsan._data.columns import is_its_own_codes, refuse_categories
from jaxsan._jax.trees import PyTree
from jaxsan._problems.sums import frames
from jaxsan._problems.sums.sparse_rows import is_sparse


def columns(data: PyTree) -> list[Any]:
    """The arrays and the sparse matrices."""
    return jax.tree.leaves(data, is_leaf=is_sparse)


def has_sparse(data: PyTree) -> bool:
    return any(map(is_sparse, columns(data)))


def map_rows(
    of_array: Callable[[Any], Any], of_sparse: Callable[[Any], Any], data: PyTree
) -> PyTree:
    return jax.tree.map(
        lambda x: of_sparse(x) if is_sparse(x) else of_array(x), data, is_leaf=is_sparse
    )


def named_leaves(data: PyTree) -> tuple[dict[str, Any], Any]:
    """The user's leaves by their names in messages, and the structure of `data`."""
    found, structure = jax.tree.flatten_with_path(data, is_leaf=ingest.is_sparse)
    leaves = {"data" + jax.tree_util.keystr(path): data_frames.unwrapped(x) for path, x in found}
    return leaves, structure


def read(leaves: dict[str, Any]) -> dict[str, Any]:
    """Each as an array, a sparse matrix or a DataFrame, with the same rows. Nothing is copied."""
    leaves = {name: _read(name, x) for name, x in leaves.items()}
    lengths = {name: x.shape[0] for name, x in leaves.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The leaves of data have different numbers of rows: {lengths}.")
    if not any(lengths.values()):
        raise ValueError("data is empty; it needs at least one example.")
    return leaves


def _read(name: str, leaf: Any) -> Any:
    if data_frames.is_frame(leaf):
        return leaf
    if ingest.is_sparse(leaf):
        return jax_sparse.unbatched(leaf)
    if not is_its_own_codes(leaf):
        refuse_categories(name, leaf)
    array = leaf if isinstance(leaf, jax.Array) else checks.real_array(name, leaf)
    if array.ndim == 0:
        raise ValueError(f"{name} is a scalar; every leaf of data needs a leading axis n.")
    return array


def owned(name: str, leaf: Any, is_whole: bool = True) -> Any:
    """A checked copy of a leaf from `read`. What is on the host stays there until `placed`.

    `is_whole` is as for `ingest.as_matrix`.
    """
    if data_frames.is_frame(leaf):
        leaf = frames.as_frame(name, data_frames.column_names(leaf), data_frames.read(name, leaf))
        return jax.tree.map(lambda x: owned(name, x, False), frames.with_faults(name, leaf))
    if frames.is_frame(leaf):  # Of a stream, whose chunks must all have one structure.
        return jax.tree.map(lambda x: owned(name, x, is_whole), leaf)
    if ingest.is_sparse(leaf):
        return ingest.as_matrix(leaf, False, name, is_whole)
    if isinstance(leaf, jax.Array):
        if jnp.issubdtype(leaf.dtype, jnp.floating) and not checks.is_traced(leaf):
            casts.check_range(name, np.asarray(leaf), leaf.dtype)
        return leaf
    dtype = casts.narrowed(leaf)
    if is_whole:
        casts.check_variation(name, leaf, dtype)
    return casts.copied(name, leaf, dtype)


def placed(data: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, np.ndarray) else x, data)


def without_absent(data: PyTree, weights: npt.ArrayLike) -> PyTree:
    """Masking a term leaves NaN in its derivatives, so a row that counts takes its place.

    A sparse matrix stays as it is, since its rows are looked up by `stand_ins` at each use.
    """
    xp = jnp if checks.is_traced((data, weights)) else np
    rows = stand_ins(xp, weights)

    def pick(x: jax.Array) -> jax.Array:
        is_key = jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
        return (x if is_key else xp.asarray(x))[rows]

    return map_rows(pick, lambda x: x, data)


def stand_ins(xp: ModuleType, weights: Any) -> Any:
    """Each row's own index, or that of a row that counts if its weight is zero."""
    return xp.where(weights == 0, xp.argmax(weights), xp.arange(len(weights))).astype(np.int32)
