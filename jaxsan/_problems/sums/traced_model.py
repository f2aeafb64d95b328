"""The local model of a sum inside a traced program, where a pass is a loop over chunks of rows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsan._engine.model import Point, Rows
from jaxsan._engine.plan import BLOCK_ROWS
from jaxsan._jax.control import TRACED, Array, integer
from jaxsan._jax.trees import Layout
from jaxsan._problems.sums import differences, passes, rows, sparse_rows
from jaxsan._problems.sums.problem import FiniteSum
from jaxsan._problems.sums.sum_model import SumModel

T = TypeVar("T")

# The rows in a chunk bound the memory of a pass. Large chunks let XLA use many cores, and a sample
# needs smaller ones, or much of its last would be padding.
_CHUNK_ROWS, _SAMPLE_CHUNK_ROWS = 2**15, 2**11
_WIDTH = 32  # Products that are taken together.


class TracedModel(SumModel):
    """Of a `FiniteSum`, or of one device's part of it."""

    def __init__(self, part: FiniteSum, layout: Layout) -> None:
        super().__init__(TRACED, part, layout)
        data = rows.map_rows(lambda x: x, sparse_rows.as_entries, part.data)
        self._part = dataclasses.replace(part, data=data)
        # The engine calls these from several places, and each is then traced only once.
        self._evaluate, self._product = jax.jit(self._evaluated), jax.jit(self._multiplied)

    def evaluate_smooth(self, params: Array, rows: Rows | None) -> Point:
        return self._evaluate(params, rows)

    def _exact_product(self, params: Array, v: Array, rows: Rows | None) -> Array:
        return self._product(params, v, rows)

    def _evaluated(self, params: Array, rows: Rows | None) -> Point:
        params = self._layout.rounded(jnp, params)
        found = self._sum(passes.evaluate, (params,), rows, self._zeros(self.num_params + 2))
        return Point.of(TRACED, params, found[-2], found[:-2], found[-1])

    def _multiplied(self, params: Array, v: Array, rows: Rows | None) -> Array:
        zeros = passes.Products(self._zeros(len(v)), self._zeros(1, len(v) + 1))

        def derivatives(w: Array) -> passes.Products:
            return self._sum(passes.multiply, (w, v), rows, zeros)

        return differences.products(derivatives, params, v[None], len(v) + 1, self.nonsmooth)[0]

    def _exact_products(self, params: Array, vectors: Array, rows: Rows | None) -> Array:
        (count, p), columns = vectors.shape, self.num_params + self.sketch_size
        batches = count if self.looks_up else -(-count // _WIDTH)
        width = -(-count // batches)
        multiply = functools.partial(passes.multiply_many, self.sketch_size)

        def of_batch(vs: Array) -> Array:
            zeros = passes.Products(self._zeros(p), self._zeros(width, columns))

            def derivatives(w: Array) -> passes.Products:
                return self._sum(multiply, (w, vs), rows, zeros, _SAMPLE_CHUNK_ROWS)

            return differences.products(derivatives, params, vs, columns, self.nonsmooth)

        if batches == 1:
            return of_batch(vectors)
        padded = jnp.pad(vectors, ((0, batches * width - count), (0, 0)))
        return lax.map(of_batch, padded.reshape(batches, width, p)).reshape(-1, columns)[:count]

    def _change(self, behind: Array, ahead: Array, rows: Rows | None) -> Array:
        def compute(chunk: FiniteSum, layout: Layout, points: Array) -> Array:
            grads, terms = lax.map(functools.partial(passes.gradient, chunk, layout), points)
            return passes.change(TRACED, self.sketch_size, list(grads), list(terms))

        points = jnp.stack([behind, ahead])
        return self._sum(compute, (points,), rows, self._zeros(self._change_size))

    def _zeros(self, *shape: int) -> jax.Array:
        return jnp.zeros(shape, self.dtype)

    def _sum(
        self,
        compute: Callable[..., T],
        arguments: tuple[Array, ...],
        rows: Rows | None,
        total: T,
        most_rows: int = _CHUNK_ROWS,
    ) -> T:
        count, chunk = _chunks(self._part, rows, most_rows)

        def add(number: Array, total: T) -> T:
            return jax.tree.map(jnp.add, total, compute(chunk(number), self._layout, *arguments))

        if isinstance(count, int) and count == 1:
            return self._part.device_mean(add(integer(0), total))
        return self._part.device_mean(lax.fori_loop(np.int32(0), count, add, total))


def _chunks(
    part: FiniteSum, sample: Rows | None, most_rows: int
) -> tuple[Array | int, Callable[[Array], FiniteSum]]:
    """How many chunks hold the rows, and the function that cuts out each."""
    n = part.num_examples
    places, share = functools.partial(jnp.arange, dtype=np.int32), jnp.result_type(float).type
    if rows.has_sparse(part.data):
        # Sparse rows cannot be cut into chunks of one shape, so a sample only weighs them.
        factors = jnp.full(n, 1 / n)
        if sample is not None:
            each = (places(n) < sample.count) / sample.count.astype(share)
            factors = jnp.zeros_like(factors).at[sample.at(TRACED, places(n), n)].add(each)
        return 1, lambda _: part.select(lambda x: x, factors)

    count = -(-n // most_rows)
    size = -(-n // count)

    def in_order(number: Array) -> FiniteSum:
        first = jnp.minimum(number * size, n - size)  # The last overlaps the one before it.
        factors = jnp.where(first + places(size) >= number * size, share(1 / n), 0)
        return part.select(lambda x: lax.dynamic_slice_in_dim(x, first, size), factors)

    def drawn(number: Array, sample: Rows) -> FiniteSum:
        own = number * size + places(size)
        factors = (own < sample.count) / sample.count.astype(share)
        return part.take(sample.at(TRACED, own, n), factors)

    if count == 1 and (sample is None or n <= _SAMPLE_CHUNK_ROWS):  # No sample is that small.
        return 1, lambda _: part.select(lambda x: x, jnp.full(n, 1 / n))
    if sample is None:
        return count, in_order
    size = min(most_rows, BLOCK_ROWS)
    return -(-sample.count // size), functools.partial(drawn, sample=sample)
