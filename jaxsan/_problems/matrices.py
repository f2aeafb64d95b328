"""Design matrices, dense and compressed by rows, behind one interface."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxsan._linalg import matmul, per_row
from jaxsan._node import Node, static
from jaxsan._stored import stored

T = TypeVar("T")

_BLOCK_ENTRIES = 2**18


def _entry(array: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _add_at(array: jax.Array, index: jax.Array, amount: jax.Array) -> jax.Array:
    total = _entry(array, index) + amount
    return lax.dynamic_update_index_in_dim(array, total, index, 0, allow_negative_indices=False)


@stored
class Dense(Node):
    """An (n, d) array."""

    values: jax.Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[-2], self.values.shape[-1]

    def matvec(self, w: jax.Array) -> jax.Array:
        """X w."""
        return matmul(self.values, w)

    def rmatvec(self, v: jax.Array) -> jax.Array:
        """Xᵀ v."""
        return matmul(v.T, self.values).T

    def row(self, index: jax.Array) -> jax.Array:
        return self.values[index]

    def block(self, start: jax.Array, size: int) -> jax.Array:
        """`size` rows from `start`, as an array."""
        return lax.dynamic_slice_in_dim(self.values, start, size)

    def take(self, rows: jax.Array) -> jax.Array:
        """These rows, as an array."""
        return self.values[rows]

    def row_dot(self, index: jax.Array, entries: Callable[[Any], jax.Array]) -> jax.Array:
        """a_j·v, where `entries(columns)` is v[columns]."""
        v = entries(slice(None))
        return jnp.sum(per_row(self.values[index], v) * v, axis=0)

    def add_row(self, index: jax.Array, scales: Callable[[Any], Any], amounts: Any, vs: T) -> T:
        """v + amount · a_j ∘ s for each v of `vs`, where `scales(columns)` is s[columns]."""
        row = self.values[index] * scales(slice(None))
        return jax.tree.map(lambda v, amount: v + per_row(row, v) * amount, vs, amounts)


@stored
class Sparse(Node):
    """CSR arrays with no repeated entry.

    `values` and `columns` are padded with zeros, so that similar matrices share compiled code.
    One that is `from_dense` was given as an array, and its states are those of an array.
    """

    values: jax.Array
    columns: jax.Array
    starts: jax.Array
    num_columns: int = static()
    from_dense: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.starts.shape[-1] - 1, self.num_columns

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

    def block(self, start: jax.Array, size: int) -> jax.Array:
        return self.take(start + jnp.arange(size, dtype=jnp.int32))

    def take(self, rows: jax.Array) -> jax.Array:
        size, d = len(rows), self.num_columns

        def add(k: jax.Array, flat: jax.Array) -> jax.Array:
            return self.fold_row(rows[k], lambda x, j, value: _add_at(x, k * d + j, value), flat)

        empty = jnp.zeros(size * d, self.values.dtype)
        return lax.fori_loop(jnp.int32(0), jnp.int32(size), add, empty).reshape(size, d)

    def row_dot(self, index: jax.Array, entries: Callable[[Any], jax.Array]) -> jax.Array:
        def add(total: jax.Array, column: jax.Array, value: jax.Array) -> jax.Array:
            return total + value * entries(column)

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


def fold_blocks(
    matrix: Matrix, fun: Callable[[T, jax.Array, jax.Array, jax.Array], T], carry: T
) -> T:
    """Folds `fun(carry, start, rows, is_new)` over dense blocks, so no temporary is as large as X.

    The last block overlaps the one before it; `is_new` marks the rows that it adds.
    """
    n, d = matrix.shape
    size = min(n, max(256, _BLOCK_ENTRIES // d))

    def turn(number: jax.Array, carry: T) -> T:
        start = jnp.minimum(number * size, n - size)
        is_new = start + jnp.arange(size, dtype=jnp.int32) >= number * size
        return fun(carry, start, matrix.block(start, size), is_new)

    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-n // size)), turn, carry)
