"""Design matrices, dense and compressed by rows, behind one interface."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsan._core.node import Node, static
from jaxsan._jax.control import Array
from jaxsan._jax.devices import default_platform
from jaxsan._jax.linalg import matmul, per_row
from jaxsan._stored import stored

if TYPE_CHECKING:
    from scipy.sparse import csr_array

T = TypeVar("T")

_BLOCK = 256  # The entries of a sparse row that an accelerator takes at once.


def _entry(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _add_at(array: Array, index: Array, amount: Array) -> Array:
    if index.ndim:
        return array.at[index].add(amount)
    total = _entry(array, index) + amount
    return lax.dynamic_update_index_in_dim(array, total, index, 0, allow_negative_indices=False)


class _Matrix(Node):
    """Its arrays are its own. On the CPU, the kernel and NumPy read them where JAX keeps them."""

    values: Array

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
    def arrays(self) -> tuple[Array, ...]:
        return (self.values,)

    def on_host(self) -> np.ndarray:
        return np.asarray(self.values)

    def matvec(self, w: Array) -> Array:
        """X w."""
        return matmul(self.values, w)

    def rmatvec(self, v: Array) -> Array:
        """Xᵀ v."""
        return matmul(v.T, self.values).T

    def row(self, index: Array) -> Array:
        return self.values[index]

    def take(self, rows: Array) -> Array:
        """These rows, as an array."""
        return self.values[rows]

    def row_dot(self, index: Array, entries: Callable[[Any], Array], power: int = 1) -> Array:
        """a_j·v, with a_j to this power, where `entries(columns)` is v[columns]."""
        v = entries(slice(None))
        return jnp.sum(per_row(self.values[index] ** power, v) * v, axis=0)

    def add_row(self, index: Array, scales: Callable[[Any], Any], amounts: Any, vs: T) -> T:
        """v + amount · a_j ∘ s for each v of `vs`, where `scales(columns)` is s[columns]."""
        row = self.values[index] * scales(slice(None))
        return jax.tree.map(lambda v, amount: v + per_row(row, v) * amount, vs, amounts)


@stored
class Sparse(_Matrix):
    """CSR arrays with no repeated entry.

    `values` and `columns` are padded with zeros, so that similar matrices share compiled code.
    One that is `from_dense` was given as an array, and its states are those of an array.
    """

    columns: Array
    starts: Array
    num_columns: int = static()
    from_dense: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.starts.shape[-1] - 1, self.num_columns

    @property
    def arrays(self) -> tuple[Array, ...]:
        return self.values, self.columns, self.starts

    def on_host(self) -> "csr_array":
        """As SciPy's CSR matrix."""
        import scipy.sparse

        return scipy.sparse.csr_array(tuple(map(np.asarray, self.arrays)), shape=self.shape)

    def rows(self) -> Array:
        """The row of each entry."""
        marks = jnp.zeros(self.values.shape, jnp.int32).at[self.starts[1:-1]].add(1, mode="drop")
        return jnp.cumsum(marks, dtype=jnp.int32)

    def matvec(self, w: Array) -> Array:
        terms = per_row(self.values, w) * w[self.columns]
        return jax.ops.segment_sum(terms, self.rows(), self.shape[0], indices_are_sorted=True)

    def rmatvec(self, v: Array) -> Array:
        terms = per_row(self.values, v) * v[self.rows()]
        return jax.ops.segment_sum(terms, self.columns, self.num_columns)

    def fold_row(self, index: Array, fun: Callable[[T, Array, Array], T], carry: T) -> T:
        """Folds `fun(carry, columns, values)` over the entries of a row.

        On the CPU they come one at a time, as scalars: XLA compiles so small a loop as a whole,
        whereas it would split every gather and scatter over its threads. An accelerator launches a
        kernel for each turn of a loop, so there they come in blocks, padded with zeros.
        """
        start, stop = self.starts[index], self.starts[index + 1]

        def entry(place: Array, carry: T) -> T:
            return fun(carry, _entry(self.columns, place), _entry(self.values, place))

        def block(number: Array, carry: T) -> T:
            places = start + number * _BLOCK + jnp.arange(_BLOCK, dtype=start.dtype)
            values = jnp.where(places < stop, self.values[places], 0)
            return fun(carry, self.columns[jnp.minimum(places, stop - 1)], values)

        if default_platform() == "cpu":
            return lax.fori_loop(start, stop, entry, carry)
        return lax.fori_loop(jnp.int32(0), -((start - stop) // _BLOCK), block, carry)

    def row(self, index: Array) -> Array:
        empty = jnp.zeros(self.num_columns, self.values.dtype)
        return self.fold_row(index, _add_at, empty)

    def take(self, rows: Array) -> Array:
        if default_platform() != "cpu":
            return jax.vmap(self.row)(rows)
        size, d = len(rows), self.num_columns

        def add(k: Array, flat: Array) -> Array:
            return self.fold_row(rows[k], lambda x, j, value: _add_at(x, k * d + j, value), flat)

        empty = jnp.zeros(size * d, self.values.dtype)
        return lax.fori_loop(jnp.int32(0), jnp.int32(size), add, empty).reshape(size, d)

    def row_dot(self, index: Array, entries: Callable[[Any], Array], power: int = 1) -> Array:
        def add(total: Array, columns: Array, values: Array) -> Array:
            v = entries(columns)
            return total + (matmul(values**power, v) if values.ndim else values**power * v)

        return self.fold_row(index, add, jnp.zeros_like(entries(0)))

    def add_row(self, index: Array, scales: Callable[[Any], Any], amounts: Any, vs: T) -> T:
        def add(vs: T, columns: Array, values: Array) -> T:
            scaled = values * scales(columns)
            return jax.tree.map(
                lambda v, amount: _add_at(v, columns, per_row(scaled, v[columns]) * amount),
                vs,
                amounts,
            )

        return self.fold_row(index, add, vs)


Matrix = Dense | Sparse


def map_entries(fun: Callable[[Array], Array], matrix: Matrix) -> Matrix:
    """Applies `fun`, which must keep zeros, to every entry."""
    return dataclasses.replace(matrix, values=fun(matrix.values))
