"""Design matrices, dense and compressed by rows, behind one interface."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsan._core.node import Node, static
from jaxsan._jax.linalg import matmul, per_row
from jaxsan._stored import stored

T = TypeVar("T")


def _entry(array: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _add_at(array: jax.Array, index: jax.Array, amount: jax.Array) -> jax.Array:
    total = _entry(array, index) + amount
    return lax.dynamic_update_index_in_dim(array, total, index, 0, allow_negative_indices=False)


class _Matrix(Node):
    """Its arrays are its own. On the CPU, the kernel and NumPy read them where JAX keeps them."""

    values: jax.Array

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def capacity(self) -> int:
        """The entries that are stored, with any padding."""
        return self.values.size


@stored
class Dense(_Matrix):
    """An (n, d) array."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[-2:]  # type: ignore[return-value]

    @property
    def arrays(self) -> tuple[jax.Array, ...]:
        return (self.values,)

    def on_host(self) -> np.ndarray:
        return np.asarray(self.values)

    def matvec(self, w: jax.Array) -> jax.Array:
        """X w."""
        return matmul(self.values, w)

    def rmatvec(self, v: jax.Array) -> jax.Array:
        """Xᵀ v."""
        return matmul(v.T, self.values).T

    def row(self, index: jax.Array) -> jax.Array:
        return self.values[index]

    def take(self, rows: jax.Array) -> jax.Array:
        """These rows, as an array."""
        return self.values[rows]

    def row_dot(
        self, index: jax.Array, entries: Callable[[Any], jax.Array], power: int = 1
    ) -> jax.Array:
        """a_j·v, with a_j to this power, where `entries(columns)` is v[columns]."""
        v = entries(slice(None))
        return jnp.sum(per_row(self.values[index] ** power, v) * v, axis=0)

    def add_row(self, index: jax.Array, scales: Callable[[Any], Any], amounts: Any, vs: T) -> T:
        """v + amount · a_j ∘ s for each v of `vs`, where `scales(columns)` is s[columns]."""
        row = self.values[index] * scales(slice(None))
        return jax.tree.map(lambda v, amount: v + per_row(row, v) * amount, vs, amounts)


@stored
class Sparse(_Matrix):
    """CSR arrays with no repeated entry.

    `values` and `columns` are padded with zeros, so that similar matrices share compiled code.
    One that is `from_dense` was given as an array, and its states are those of an array.
    """

    columns: jax.Array
    starts: jax.Array
    num_columns: int = static()
    from_dense: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.starts.shape[-1] - 1, self.num_columns

    @property
    def arrays(self) -> tuple[jax.Array, ...]:
        return self.values, self.columns, self.starts

    def on_host(self) -> Any:
        """As SciPy's CSR matrix."""
        import scipy.sparse

        return scipy.sparse.csr_array(tuple(map(np.asarray, self.arrays)), shape=self.shape)

    def rows(self) -> jax.Array:
        """The row of each entry."""
        marks = jnp.zeros(self.values.shape, jnp.int32).at[self.starts[1:-1]].add(1, mode="drop")
        return jnp.cumsum(marks, dtype=jnp.int32)

    def matvec(self, w: jax.Array) -> jax.Array:
        terms = per_row(self.values, w) * w[self.columns]
        return jax.ops.segment_sum(terms, self.rows(), self.shape[0], indices_are_sorted=True)

    def rmatvec(self, v: jax.Array) -> jax.Array:
        terms = per_row(self.values, v) * v[self.rows()]
        return jax.ops.segment_sum(terms, self.columns, self.num_columns)

    def fold_row(self, index: jax.Array, fun: Callable[[T, Any, Any], T], carry: T) -> T:
        """Folds `fun(carry, column, value)` over the entries of a row.

        One at a time: XLA compiles so small a loop as a whole, whereas it would split every
        gather and scatter over its threads.
        """

        def entry(place: jax.Array, carry: T) -> T:
            return fun(carry, _entry(self.columns, place), _entry(self.values, place))

        return lax.fori_loop(self.starts[index], self.starts[index + 1], entry, carry)

    def row(self, index: jax.Array) -> jax.Array:
        empty = jnp.zeros(self.num_columns, self.values.dtype)
        return self.fold_row(index, _add_at, empty)

    def take(self, rows: jax.Array) -> jax.Array:
        size, d = len(rows), self.num_columns

        def add(k: jax.Array, flat: jax.Array) -> jax.Array:
            return self.fold_row(rows[k], lambda x, j, value: _add_at(x, k * d + j, value), flat)

        empty = jnp.zeros(size * d, self.values.dtype)
        return lax.fori_loop(jnp.int32(0), jnp.int32(size), add, empty).reshape(size, d)

    def row_dot(
        self, index: jax.Array, entries: Callable[[Any], jax.Array], power: int = 1
    ) -> jax.Array:
        def add(total: jax.Array, column: jax.Array, value: jax.Array) -> jax.Array:
            return total + value**power * entries(column)

        return self.fold_row(index, add, jnp.zeros_like(entries(0)))

    def add_row(self, index: jax.Array, scales: Callable[[Any], Any], amounts: Any, vs: T) -> T:
        def add(vs: T, column: jax.Array, value: jax.Array) -> T:
            scaled = value * scales(column)
            return jax.tree.map(lambda v, amount: _add_at(v, column, scaled * amount), vs, amounts)

        return self.fold_row(index, add, vs)


Matrix = Dense | Sparse


def map_entries(fun: Callable[[jax.Array], jax.Array], matrix: Matrix) -> Matrix:
    """Applies `fun`, which must keep zeros, to every entry."""
    return dataclasses.replace(matrix, values=fun(matrix.values))
