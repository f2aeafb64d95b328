"""Cuts the rows of a sum into chunks of one shape, with NumPy."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsan._data.matrices import Sparse
from jaxsan._engine.model import Rows
from jaxsan._jax.control import HOST, Array, from_numpy
from jaxsan._jax.memory import aligned
from jaxsan._problems.sums.sparse_rows import Entries, is_sparse

Chunk = tuple[Any, ...]
"""The arrays of some rows, and then their weights."""


class Cutter:
    """For `columns` of `num_rows` rows, each an array or a sparse matrix, and their `weights`."""

    def __init__(self, columns: list[Any], weights: jax.Array | None, num_rows: int) -> None:
        self._columns, self._weights = jax.tree.map(np.asarray, (columns, weights))
        self._matrices = [x for x in self._columns if is_sparse(x)]
        self._longest_rows = {id(x): int(np.diff(x.starts).max()) for x in self._matrices}
        self._num_rows, self._share = num_rows, jnp.result_type(float).type

    def cuts(self, sample: Rows | None, size: int) -> Sequence[Callable[[], Chunk]]:
        """For each chunk, the function that makes it."""
        n = self._num_rows
        count = n if sample is None else min(int(sample.count), n)
        if count == n and not self._matrices:
            even = aligned((size,), self._share)
            even[:] = 1 / n
            whole = [functools.partial(self._viewed, k, even) for k in range(0, n - size + 1, size)]
            last = functools.partial(self.gathered, np.arange(n - n % size, n), n, size)
            return [*whole, last][: -(-n // size)]
        places = np.arange(count, dtype=np.int32)
        drawn = places if sample is None else np.asarray(sample.at(HOST, from_numpy(places), n))
        if self._weights is not None:  # An absent row is left out. A sample may have only those.
            drawn = drawn[self._weights[drawn] != 0]
            drawn = drawn if len(drawn) else np.argmax(self._weights, keepdims=True)
        ends = self._ends(drawn, size)
        return [functools.partial(self.gathered, x, count, size) for x in np.split(drawn, ends)]

    def _viewed(self, first: int, even: np.ndarray) -> Chunk:
        """Rows in order, which XLA reads where they lie."""
        rows = slice(first, first + len(even))
        weights = even if self._weights is None else even * self._weights[rows].astype(even.dtype)
        return *(x[rows] for x in self._columns), weights

    def gathered(self, chosen: np.ndarray, count: int, size: int) -> Chunk:
        """A copy of these rows. It is padded with the first, on which the function is defined."""
        padded, weights = np.full(size, chosen[0]), aligned((size,), self._share)
        padded[: len(chosen)], weights[:] = chosen, 0
        weights[: len(chosen)] = (1 if self._weights is None else self._weights[chosen]) / count

        def gather(x: Any) -> Any:
            if is_sparse(x):
                return _entries(x, chosen, size, self._capacity(x, size))
            return np.take(x, padded, 0, aligned((size, *x.shape[1:]), x.dtype), "clip")

        return *map(gather, self._columns), weights

    def _ends(self, drawn: np.ndarray, size: int) -> Sequence[int]:
        """Where to cut, so that no chunk has too many rows or too many sparse entries."""
        totals = [np.r_[0, np.cumsum(np.diff(x.starts)[drawn])] for x in self._matrices]
        capacities, ends = [self._capacity(x, size) for x in self._matrices], [0]
        while ends[-1] < len(drawn):
            fitting = (
                np.searchsorted(total, total[ends[-1]] + capacity, side="right") - 1
                for total, capacity in zip(totals, capacities, strict=True)
            )
            ends.append(min([ends[-1] + size, *fitting]))
        return ends[1:-1]

    def _capacity(self, matrix: Sparse, size: int) -> int:
        """The entries of a chunk: a power of two that holds any row, and most chunks of rows."""
        typical = int(matrix.starts[-1]) * size // self._num_rows
        return 1 << max(typical * 2 // 3, self._longest_rows[id(matrix)], size - 1).bit_length()


def _entries(matrix: Any, chosen: np.ndarray, size: int, capacity: int) -> Entries:
    firsts = matrix.starts[chosen]
    lengths = matrix.starts[chosen + 1] - firsts
    owners = np.repeat(np.arange(len(chosen), dtype=np.int32), lengths)
    places = np.arange(len(owners)) + (firsts - np.cumsum(lengths) + lengths)[owners]

    def padded(array: np.ndarray, padding: int) -> Array:
        copy = aligned((capacity,), array.dtype)
        copy[: len(array)], copy[len(array) :] = array, padding
        return from_numpy(copy)

    values, columns = (padded(x[places], 0) for x in (matrix.values, matrix.columns))
    return Entries(values, columns, padded(owners, size - 1), (size, matrix.num_columns))
