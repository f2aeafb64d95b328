"""A table with one entry per row, which compiled loops update in place."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxsan._jax import memory, trees
from jaxsan._jax.trees import PyTree
from jaxsan._stored import stored

# A run also holds about this many vectors of a row's size, which matters when n is tiny.
_WORKING_ROWS = 16
_WORKING_BATCHES = 4  # And this many arrays of a mini-batch's size.


@stored
class Table(NamedTuple):
    """n pytrees, of which the one written last is still held apart.

    A step that reads the table and then writes it makes XLA copy all of it, for some shapes and
    batch sizes. A step that writes first never does. So each step stores the previous step's
    entry, reads its own, and leaves the new one pending.

    Attributes:
        rows: The entries, with a leading axis n. The one at `pending_index` is out of date.
        pending_index: The row written last, or a vector of distinct rows. In a vector, n marks a
            place that holds no row: it reads as zero and is never stored.
        pending: Its entry, or theirs along a leading axis.
    """

    rows: PyTree
    pending_index: jax.Array
    pending: PyTree

    @property
    def num_rows(self) -> int:
        return jax.tree.leaves(self.rows)[0].shape[0]

    def flushed(self) -> PyTree:
        """All the entries, up to date."""
        if jnp.ndim(self.pending_index):
            return jax.tree.map(
                lambda rows, new: jnp.asarray(rows).at[self.pending_index].set(new, mode="drop"),
                self.rows,
                self.pending,
            )
        return jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, self.pending_index, 0),
            self.rows,
            self.pending,
        )

    def visit(self, index: jax.Array) -> "Table":
        """The same table with row `index` pending: read it there, and replace it there."""
        return table_of(self.flushed(), index)

    def add_to_pending(
        self, mean: PyTree, scale: ArrayLike, change: PyTree
    ) -> tuple["Table", PyTree]:
        """The table and its mean, after adding scale · change to the pending entry."""
        new = trees.add_scaled(self.pending, scale, change)
        # The mean follows what was stored, rounding included, so the two never drift apart.
        stored = trees.subtract(new, self.pending)
        if jnp.ndim(self.pending_index):
            stored = jax.tree.map(lambda rows: jnp.sum(rows, axis=0), stored)
        return self._replace(pending=new), trees.add_scaled(mean, 1 / self.num_rows, stored)


def table_of(rows: PyTree, index: jax.Array | int = 0) -> Table:
    index = jnp.asarray(index, jnp.int32)
    if index.ndim:
        entries = jax.tree.map(lambda x: x.at[index].get(mode="fill", fill_value=0), rows)
        return Table(rows, index, entries)
    entry = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False), rows)
    return Table(rows, index, entry)


def zeros(n: int, entry: PyTree) -> Table:
    return table_of(jax.tree.map(lambda x: jnp.zeros((n, *x.shape), x.dtype), entry))


def check_fits(token: jax.Array, n: int, entry: PyTree, batch_size: int = 1) -> jax.Array:
    """Refuses a table that is larger than memory, counting the `vmap`s that batch `token`."""
    table = f"table of {n:,} × {trees.size(entry):,} numbers"
    advice = "Use adaptive_san, which keeps no such table, or fewer rows or features."
    memory.check_fits(n * trees.nbytes(entry), f"The {table}", advice)
    what = f"With its working vectors, the {table}"
    rows = n + _WORKING_ROWS + _WORKING_BATCHES * (batch_size - 1)
    return memory.check_batch_fits(token, rows * trees.nbytes(entry), what, advice)
