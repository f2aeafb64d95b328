"""The local model of a sum for an eager call on the CPU, where a pass is a loop in Python.

XLA compiles only three programs of `passes`, for chunks of a few fixed sizes. So another number of
rows is only another number of calls. A model that takes differences compiles the gradient alone.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Self

import jax
import numpy as np

from jaxsan._engine.model import Point, Rows
from jaxsan._jax import programs, threads
from jaxsan._jax.control import HOST, Array, from_numpy
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._problems import closures
from jaxsan._problems.sums import differences, passes, second_derivatives
from jaxsan._problems.sums.host_chunks import Chunk, Cutter
from jaxsan._problems.sums.problem import FiniteSum
from jaxsan._problems.sums.sparse_rows import is_sparse
from jaxsan._problems.sums.sum_model import SumModel

# The sizes of a chunk, and the most rows that each serves. With more, the calls would cost more
# than the padding of a larger one does.
_CHUNK_SIZES = {16: 64, 128: 512, 1024: 6144, 8192: np.inf}
_MANY_COSTLY_ROWS = 1024  # With fewer, padding would be much of a costly function's work.
_WIDTH, _WIDE_ENTRIES = 32, 2**22  # Products that are taken together, and the most numbers in them.
_WIDE_CHUNK_ROWS = 1024  # Each row then has many intermediate results, which should stay in cache.


class HostModel(SumModel):
    """Of a `FiniteSum` that holds no tracer."""

    def __init__(self, problem: FiniteSum, layout: Layout) -> None:
        super().__init__(HOST, problem, layout)
        n = self.num_rows
        self._size = next(size for size, most in _CHUNK_SIZES.items() if n <= most)
        self._is_costly = second_derivatives.are_slow_to_compile(problem, layout.size)
        if self._is_costly and n < _MANY_COSTLY_ROWS:
            self._size = n

        columns, self._data = jax.tree.flatten(problem.data, is_leaf=is_sparse)
        self._cutter = Cutter(columns, problem.weights, n)
        self._all_chunks = [cut() for cut in self._cutter.cuts(None, self._size)]
        self._last_sample: tuple[Any, list[Chunk]] = None, []
        rest = dataclasses.replace(problem, data=None, weights=None, total_weight=None, bounds=None)
        shared, self._rest = jax.tree.flatten(rest)
        self._shared = list(map(closures.as_argument, shared))
        self._programs: dict[Callable[..., Any], Future[Any]] = {}

    def quick_to_compile(self) -> Self:
        model = copy.copy(self)
        model.takes_differences |= self._is_costly
        return model

    def prepare(self, needs_many: bool) -> None:
        exact = (passes.evaluate, passes.multiply, passes.multiply_many)[: 2 + needs_many]
        for compute in (passes.gradient,) if self.takes_differences else exact:
            self._program(compute)

    def evaluate_smooth(self, params: Array, rows: Rows | None) -> Point:
        params = self._layout.rounded(np, params)
        if self.takes_differences:
            found = self._of_gradients(lambda g, t: passes.summed(HOST, *g, *t), rows, params)
        else:
            found = self._sum(passes.evaluate, rows, params)
        return Point.of(HOST, params, found[-2], found[:-2], found[-1])

    def _change(self, behind: Array, ahead: Array, rows: Rows | None) -> Array:
        change = functools.partial(passes.change, HOST, self.sketch_size)
        return self._of_gradients(change, rows, behind, ahead)

    def _of_gradients(
        self, combine: Callable[[list[Array], list[Array]], Array], rows: Rows | None, *ws: Array
    ) -> Array:
        """The sum over the chunks of `combine(grads, terms)`, which has those at each of `ws`."""
        program = self._program(passes.gradient).result()

        def of_chunk(chunk: Chunk) -> Array:
            grads, terms = zip(*[program(self._shared, chunk, w) for w in ws], strict=True)
            return combine(*([from_numpy(np.asarray(x)) for x in xs] for xs in (grads, terms)))

        return from_numpy(programs.total(of_chunk, self._chunks(rows)))

    def _exact_product(self, params: Array, v: Array, rows: Rows | None) -> Array:
        found = self._sum(passes.multiply, rows, params, v)
        if not np.isfinite(found[:-1]).all():
            found[:-1] = self._in_place_of_nan(params, v, rows)
        return found

    def _exact_products(self, params: Array, vectors: Array, rows: Rows | None) -> Array:
        (count, p), (width, size) = vectors.shape, self._wide_shape()
        if self.looks_up:
            found = np.stack([self.hessian_at(params, rows)(v) for v in vectors])
            return from_numpy(np.pad(found, ((0, 0), (0, self.sketch_size))))
        batches = np.pad(vectors, ((0, -count % width), (0, 0))).reshape(-1, width, p)
        program, cuts = self._program(passes.multiply_many).result(), self._cutter.cuts(rows, size)

        def images(job: tuple[Callable[[], Chunk], range]) -> Array:
            cut, own_batches = job
            chunk, table = cut(), np.zeros((len(batches), width, p + self.sketch_size), self.dtype)
            for k in own_batches:
                table[k] = program(self._shared, chunk, params, batches[k])
            return from_numpy(table)

        # With few chunks, the batches are shared out too.
        parts = min(len(batches), -(-threads.count() // len(cuts)))
        jobs = [(cut, range(k, len(batches), parts)) for cut in cuts for k in range(parts)]
        found = programs.total(images, jobs).reshape(-1, p + self.sketch_size)[:count]
        for k in np.flatnonzero(~np.isfinite(found).all(axis=1)):
            found[k, :p] = self._in_place_of_nan(params, vectors[k], rows)
        return from_numpy(found)

    def _in_place_of_nan(self, params: Array, v: Array, rows: Rows | None) -> Array:
        return differences.product(
            lambda w: self.evaluate_smooth(w, rows).grad, np, params, v, self.nonsmooth
        )

    def _sum(self, compute: Callable[..., PyTree], sample: Rows | None, *vectors: Array) -> Array:
        program, shared = self._program(compute).result(), self._shared
        total = programs.total(lambda x: program(shared, x, *vectors), self._chunks(sample))
        return from_numpy(total)

    def _wide_shape(self) -> tuple[int, int]:
        """The products in one call of the wide program, and its rows."""
        p = self.num_params
        width = max(1, min(_WIDTH, _WIDE_ENTRIES // p))
        # Every call costs a few passes over its vectors, which should not outweigh its rows.
        size = self._size if p > self._size else min(self._size, _WIDE_CHUNK_ROWS)
        return -(-p // -(-p // width)), size

    def _program(self, compute: Callable[..., PyTree]) -> Future[jax.stages.Compiled]:
        if compute not in self._programs:
            (width, size), w = self._wide_shape(), np.empty(self.num_params, self.dtype)
            arguments: tuple[Any, ...] = self._all_chunks[0], w
            if compute is passes.multiply:
                arguments += (w,)
            if compute is passes.multiply_many:
                chunk = self._cutter.gathered(np.zeros(1, int), 1, size)
                arguments = chunk, w, np.empty((width, len(w)), w.dtype)
            options = compute, self.sketch_size, self._layout, self._rest, self._data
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
    compute, sketch_size, layout, rest, data = options
    if compute is passes.multiply_many:
        compute = functools.partial(compute, sketch_size)
    problem = jax.tree.unflatten(rest, shared)
    problem = dataclasses.replace(problem, data=data.unflatten(chunk[:-1]), weights=chunk[-1])
    found = compute(problem, layout, *vectors)
    return found.images if isinstance(found, passes.Products) else found
