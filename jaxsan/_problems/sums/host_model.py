"""The local model of a sum for an eager call on the CPU, where a pass is a loop in Python.

XLA compiles only the three programs of `passes`, for chunks of a few fixed sizes. So another
number of rows is only another number of calls.
"""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jaxsan._engine.model import Point, Rows
from jaxsan._engine.newton import Times
from jaxsan._jax import programs
from jaxsan._jax.control import HOST, Array
from jaxsan._jax.trees import Layout
from jaxsan._problems import closures
from jaxsan._problems.sums import differences, passes
from jaxsan._problems.sums.host_chunks import Chunk, Cutter
from jaxsan._problems.sums.sparse_rows import is_sparse
from jaxsan._problems.sums.sum_model import SumModel

# A problem takes the smallest size of which it needs at most so many chunks, or else the largest.
_CHUNK_SIZES, _FEW_CHUNKS = (16, 128, 1024, 8192), 4
_WIDTH, _WIDE_ENTRIES = 32, 2**22  # Products that are taken together, and the most numbers in them.
_WIDE_CHUNK_ROWS = 1024  # Each row then has many intermediate results, which should stay in cache.
_FEW_PRODUCTS = 4  # These go one by one, so that an easy problem never compiles the wide program.


class HostModel(SumModel):
    """Of a `FiniteSum` that holds no tracer."""

    def __init__(self, problem: Any, layout: Layout) -> None:
        super().__init__(HOST, problem, layout)
        n = self.num_rows
        self._size = next((x for x in _CHUNK_SIZES if n <= _FEW_CHUNKS * x), _CHUNK_SIZES[-1])

        columns, self._data = jax.tree.flatten(problem.data, is_leaf=is_sparse)
        self._cutter = Cutter(columns, problem.weights, n)
        self._all_chunks = [cut() for cut in self._cutter.cuts(None, self._size)]
        self._last_sample: tuple[Any, list[Chunk]] = None, []
        rest = dataclasses.replace(problem, data=None, weights=None, total_weight=None, bounds=None)
        shared, self._rest = jax.tree.flatten(rest)
        self._shared = list(map(closures.as_argument, shared))
        self._programs: dict[Callable[..., Any], Future[Any]] = {}

    def prepare(self, needs_many: bool) -> None:
        for compute in (passes.evaluate, passes.multiply, passes.multiply_many)[: 2 + needs_many]:
            self._program(compute)

    def evaluate_smooth(self, params: Array, rows: Rows | None) -> Point:
        params = self._layout.rounded(np, params)
        found = self._sum(passes.evaluate, rows, params)
        return Point.of(HOST, params, found[-2], found[:-2], found[-1])

    def hessian_at(self, params: Array, rows: Rows | None) -> Times:
        def times(v: Array) -> tuple[Array, Array]:
            found = self._sum(passes.multiply, rows, params, v)
            return self._or_differences(found[:-1], params, v, rows), found[-1]

        return times

    def multiply_many(
        self, params: Array, vectors: Callable[[Array], Array], count: Array, rows: Rows, most: int
    ) -> Array:
        p = self.num_params
        if count <= _FEW_PRODUCTS < p or self.looks_up:
            vs = vectors(np.arange(count, dtype=np.int32))
            found = np.stack([self.hessian_at(params, rows)(v)[0] for v in vs])
            return np.pad(found, ((0, 0), (0, self.folds))) if self.folds else found
        width, size = self._wide_shape()
        batches = vectors(np.arange(-(-count // width) * width, dtype=np.int32))
        batches = batches.reshape(-1, width, self.num_params)
        program, cuts = self._program(passes.multiply_many).result(), self._cutter.cuts(rows, size)

        def images(job: tuple[Callable[[], Chunk], range]) -> Array:
            chunk, table = job[0](), np.zeros((len(batches), width, p + self.folds), self.dtype)
            for k in job[1]:
                table[k] = program(self._shared, chunk, params, batches[k])
            return table

        # With few chunks, the batches are shared out too.
        parts = min(len(batches), -(-programs.THREADS // len(cuts)))
        jobs = [(cut, range(k, len(batches), parts)) for cut in cuts for k in range(parts)]
        found = programs.total(images, jobs).reshape(-1, p + self.folds)[:count]
        for k in np.flatnonzero(~np.isfinite(found).all(axis=1)):
            found[k, :p] = self._or_differences(
                found[k, :p], params, batches[divmod(k, width)], rows
            )
        return found

    def _or_differences(self, image: Array, params: Array, v: Array, rows: Rows | None) -> Array:
        if np.isfinite(image).all():
            return image
        return differences.product(
            lambda w: self.evaluate_smooth(w, rows).grad, np, params, v, self.kinks
        )

    def _sum(self, compute: Callable[..., Any], sample: Rows | None, *vectors: Array) -> Array:
        program, shared = self._program(compute).result(), self._shared
        return programs.total(lambda x: program(shared, x, *vectors), self._chunks(sample))

    def _wide_shape(self) -> tuple[int, int]:
        """The products in one call of the wide program, and its rows."""
        p = self.num_params
        width = max(1, min(_WIDTH, _WIDE_ENTRIES // p))
        # Every call costs a few passes over its vectors, which should not outweigh its rows.
        size = self._size if p > self._size else min(self._size, _WIDE_CHUNK_ROWS)
        return -(-p // -(-p // width)), size

    def _program(self, compute: Callable[..., Any]) -> Future[Any]:
        if compute not in self._programs:
            (width, size), w = self._wide_shape(), np.empty(self.num_params, self.dtype)
            arguments: tuple[Any, ...] = self._all_chunks[0], w
            if compute is passes.multiply:
                arguments += (w,)
            if compute is passes.multiply_many:
                chunk = self._cutter.gathered(np.zeros(1, int), 1, size)
                arguments = chunk, w, np.empty((width, len(w)), w.dtype)
            options = compute, self.folds, self._layout, self._rest, self._data
            self._programs[compute] = programs.compiled(_run, options, self._shared, *arguments)
        return self._programs[compute]

    def _chunks(self, sample: Rows | None) -> list[Chunk]:
        """A sample's chunks are kept until another is asked for, since a block is used often."""
        if sample is None or sample.count >= self.num_rows:
            return self._all_chunks
        mark = int(sample.count), *sample.seed.tolist()
        if self._last_sample[0] != mark:
            self._last_sample = mark, [cut() for cut in self._cutter.cuts(sample, self._size)]
        return self._last_sample[1]


def _run(options: tuple[Any, ...], shared: list[Any], chunk: Chunk, *vectors: Array) -> jax.Array:
    compute, folds, layout, rest, data = options
    if compute is passes.multiply_many:
        compute = functools.partial(compute, folds)
    problem = jax.tree.unflatten(rest, shared)
    problem = dataclasses.replace(problem, data=data.unflatten(chunk[:-1]), weights=chunk[-1])
    found = compute(problem, layout, *vectors)
    return found.images if isinstance(found, passes.Products) else found
