"""The local model of a sum for an eager call on the CPU, where a pass is a loop in Python.

XLA compiles only the three programs of `passes`, for chunks of a few fixed sizes. So another
number of rows is only another number of calls.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsan import _programs
from jaxsan._engine.control import HOST, Array
from jaxsan._engine.model import LocalModel, Point, Rows
from jaxsan._problems import closures, ingest
from jaxsan._problems.matrices import Sparse
from jaxsan._problems.sums import lookups, passes, rows
from jaxsan._problems.sums.sparse_rows import Entries, is_sparse
from jaxsan._trees import Layout

# A problem takes the smallest size of which it needs at most so many chunks, or else the largest.
_CHUNK_SIZES, _FEW_CHUNKS = (16, 128, 1024, 8192), 4
_WIDTH, _WIDE_ENTRIES = 32, 2**22  # Products that are taken together, and the most numbers in them.
_WIDE_CHUNK_ROWS = 1024  # Each row then has many intermediate results, which should stay in cache.
_FEW_PRODUCTS = 4  # These go one by one, so that an easy problem never compiles the wide program.

Chunk = tuple[Any, ...]
"""The arrays of some rows, and then their weights."""


class HostModel(LocalModel):
    """Of a `FiniteSum` that holds no tracer."""

    control = HOST

    def __init__(self, problem: Any, layout: Layout) -> None:
        n = problem.num_examples
        self.num_rows, self.num_params = n, layout.size
        self.shapes, self.dtype, self.eps = layout.shapes, layout.dtype, layout.eps
        self.has_cheap_samples = not rows.has_sparse(problem.data)
        self.looks_up, self._layout = lookups.looks_up(problem, layout), layout
        self._size = next((x for x in _CHUNK_SIZES if n <= _FEW_CHUNKS * x), _CHUNK_SIZES[-1])

        columns, self._data = jax.tree.flatten(problem.data, is_leaf=is_sparse)
        self._columns = jax.tree.map(np.asarray, columns)
        self._weights = None if problem.weights is None else np.asarray(problem.weights)
        self._share = jnp.result_type(float).type
        rest = dataclasses.replace(problem, data=None, weights=None, total_weight=None)
        shared, self._rest = jax.tree.flatten(rest)
        self._shared = list(map(closures.as_argument, shared))
        self._found: dict[Any, Any] = {}

    def prepare(self, needs_many: bool) -> None:
        for compute in (passes.evaluate, passes.multiply, passes.multiply_many)[: 2 + needs_many]:
            self._program(compute)

    def evaluate(self, params: Array, rows: Rows | None) -> Point:
        params = self._layout.rounded(np, params)
        found = self._sum(passes.evaluate, rows, params)
        return Point(params, found[-2], found[:-2], found[-1])

    def multiply(self, params: Array, v: Array, rows: Rows | None) -> tuple[Array, Array]:
        found = self._sum(passes.multiply, rows, params, v)
        return found[:-1], found[-1]

    def multiply_many(
        self, params: Array, vectors: Callable[[Array], Array], count: Array, rows: Rows, most: int
    ) -> Array:
        if count <= _FEW_PRODUCTS < self.num_params or self.looks_up:
            vs = vectors(np.arange(count, dtype=np.int32))
            return np.stack([self.multiply(params, v, rows)[0] for v in vs])
        width, size = self._wide_shape()
        batches = vectors(np.arange(-(-count // width) * width, dtype=np.int32))
        batches = batches.reshape(-1, width, self.num_params)
        program, cuts = self._program(passes.multiply_many).result(), self._cuts(rows, size)

        def images(job: tuple[Callable[[], Chunk], range]) -> Array:
            chunk, table = job[0](), np.zeros_like(batches)
            for k in job[1]:
                table[k] = program(self._shared, chunk, params, batches[k])
            return table

        # With few chunks, the threads share out the batches too.
        parts = min(len(batches), -(-_programs.THREADS // len(cuts)))
        jobs = [(cut, range(k, len(batches), parts)) for cut in cuts for k in range(parts)]
        return _programs.total(images, jobs).reshape(-1, self.num_params)[:count]

    def _sum(self, compute: Callable[..., Any], sample: Rows | None, *vectors: Array) -> Array:
        program, shared = self._program(compute).result(), self._shared
        return _programs.total(lambda x: program(shared, x, *vectors), self._chunks(sample))

    def _wide_shape(self) -> tuple[int, int]:
        """The products in one call of the wide program, and its rows."""
        p = self.num_params
        width = max(1, min(_WIDTH, _WIDE_ENTRIES // p))
        # Every call costs a few passes over its vectors, which should not outweigh its rows.
        size = self._size if p > self._size else min(self._size, _WIDE_CHUNK_ROWS)
        return -(-p // -(-p // width)), size

    def _program(self, compute: Callable[..., Any]) -> Any:
        if compute not in self._found:
            w, (width, size) = np.empty(self.num_params, self.dtype), self._wide_shape()
            if compute is passes.multiply_many:
                chunk, vectors = (
                    self._gathered(np.zeros(1, int), 1, size),
                    [np.empty((width, len(w)), w.dtype)],
                )
            else:
                chunk, vectors = self._chunks(None)[0], [w] * (compute is passes.multiply)
            options = compute, self._layout, self._rest, self._data
            self._found[compute] = _programs.compiled(
                _run, options, self._shared, chunk, w, *vectors
            )
        return self._found[compute]

    def _chunks(self, sample: Rows | None) -> list[Chunk]:
        """Those of all rows are kept, and so are those of the last sample."""
        name = None if sample is None or sample.count >= self.num_rows else "sample"
        mark = name and (int(sample.count), *sample.seed.tolist())  # type: ignore[union-attr]
        if name not in self._found or self._found[name][0] != mark:
            self._found[name] = mark, [cut() for cut in self._cuts(sample, self._size)]
        return self._found[name][1]

    def _cuts(self, sample: Rows | None, size: int) -> list[Callable[[], Chunk]]:
        """For each chunk, the function that makes it."""
        n = self.num_rows
        count = n if sample is None else min(int(sample.count), n)
        if count == n and self.has_cheap_samples:
            even = ingest.aligned((size,), self._share)
            even[:] = 1 / n
            whole = [functools.partial(self._viewed, k, even) for k in range(0, n - size + 1, size)]
            last = functools.partial(self._gathered, np.arange(n - n % size, n), n, size)
            return [*whole, last] if n % size else whole  # type: ignore[list-item,return-value]
        places = np.arange(count, dtype=np.int32)
        drawn = places if sample is None else sample.at(HOST, places, n)
        if self._weights is not None:  # An absent row is left out. A sample may have only those.
            drawn = drawn[self._weights[drawn] != 0]
            drawn = drawn if len(drawn) else np.argmax(self._weights, keepdims=True)
        ends = self._ends(drawn, size)
        return [functools.partial(self._gathered, x, count, size) for x in np.split(drawn, ends)]

    def _viewed(self, first: int, even: np.ndarray) -> Chunk:
        """Rows in order, which XLA reads where they lie."""
        rows = slice(first, first + len(even))
        weights = even if self._weights is None else even * self._weights[rows].astype(even.dtype)
        return *(x[rows] for x in self._columns), weights

    def _gathered(self, chosen: np.ndarray, count: int, size: int) -> Chunk:
        """A copy of these rows. It is padded with the first, on which the function is defined."""
        padded, weights = np.full(size, chosen[0]), ingest.aligned((size,), self._share)
        padded[: len(chosen)], weights[:] = chosen, 0
        weights[: len(chosen)] = (1 if self._weights is None else self._weights[chosen]) / count

        def gather(x: Any) -> Any:
            if is_sparse(x):
                return _entries(x, chosen, size, self._capacity(x, size))
            return np.take(x, padded, 0, ingest.aligned((size, *x.shape[1:]), x.dtype), "clip")

        return *map(gather, self._columns), weights

    def _ends(self, drawn: np.ndarray, size: int) -> Sequence[int]:
        """Where to cut, so that no chunk has too many rows or too many sparse entries."""
        matrices = [x for x in self._columns if is_sparse(x)]
        totals = [np.r_[0, np.cumsum(np.diff(x.starts)[drawn])] for x in matrices]
        capacities, ends = [self._capacity(x, size) for x in matrices], [0]
        while ends[-1] < len(drawn):
            fitting = (
                np.searchsorted(total, total[ends[-1]] + capacity, side="right") - 1
                for total, capacity in zip(totals, capacities, strict=True)
            )
            ends.append(min([ends[-1] + size, *fitting]))
        return ends[1:-1]

    def _capacity(self, matrix: Sparse, size: int) -> int:
        """The entries of a chunk: a power of two that holds any row, and most chunks of rows."""
        if (key := (id(matrix), size)) not in self._found:
            typical = int(matrix.starts[-1]) * size // self.num_rows
            least = max(typical * 2 // 3, int(np.diff(matrix.starts).max()), size - 1)
            self._found[key] = 1 << least.bit_length()
        return self._found[key]


def _entries(matrix: Any, chosen: np.ndarray, size: int, capacity: int) -> Entries:
    firsts = matrix.starts[chosen]
    lengths = matrix.starts[chosen + 1] - firsts
    owners = np.repeat(np.arange(len(chosen), dtype=np.int32), lengths)
    places = np.arange(len(owners)) + (firsts - np.cumsum(lengths) + lengths)[owners]

    def padded(array: np.ndarray, padding: int) -> Array:
        copy = ingest.aligned((capacity,), array.dtype)
        copy[: len(array)], copy[len(array) :] = array, padding
        return copy

    values, columns = (padded(x[places], 0) for x in (matrix.values, matrix.columns))
    return Entries(values, columns, padded(owners, size - 1), (size, matrix.num_columns))


def _run(options: tuple[Any, ...], shared: list[Any], chunk: Chunk, *vectors: Array) -> jax.Array:
    compute, layout, rest, data = options
    problem = jax.tree.unflatten(rest, shared)
    problem = dataclasses.replace(problem, data=data.unflatten(chunk[:-1]), weights=chunk[-1])
    return compute(problem, layout, *vectors)
