"""Learns a metric from the Hessians of the batches as they pass."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from jaxsan._jax import trees
from jaxsan._jax.batching import if_any, select
from jaxsan._jax.hashing import random_signs
from jaxsan._jax.linalg import matmul
from jaxsan._solvers.minibatches import metrics
from jaxsan._stored import stored

FULL_LIMIT = 1024
_RANK, _LOWEST_RANK, _LARGEST_SKETCH = 32, 8, 2**25
_PRODUCTS_AT_ONCE = 32

# A sketch is rough anyway, so it takes one batch in eight, and between these many in an epoch.
_STRIDE, _FEWEST_SKETCHED, _MOST_SKETCHED = 8, 8, 256

Linear = Callable[[jax.Array], jax.Array]


@stored
class Curvature(NamedTuple):
    """The metric in use, and the makings of the next.

    Attributes:
        metric: M.
        products: The sum of the batches' Hessians, or of their products with a sketch.
        number: How many batches are in that sum.
        scales: The units of the parameters in which the sketch is taken, or None with no sketch.
    """

    metric: metrics.Metric
    products: jax.Array
    number: jax.Array
    scales: jax.Array | None

    @property
    def is_full(self) -> bool:
        return self.scales is None

    def cleared(self) -> "Curvature":
        return self._replace(
            products=jnp.zeros_like(self.products), number=jnp.zeros_like(self.number)
        )


def rank(p: int) -> int:
    """The rows of `products`."""
    return p if p <= FULL_LIMIT else max(_LOWEST_RANK, min(_RANK, _LARGEST_SKETCH // p))


def start(p: int, dtype: DTypeLike) -> Curvature:
    products, number = jnp.zeros((rank(p), p), dtype), jnp.zeros((), dtype)
    if p <= FULL_LIMIT:
        return Curvature(metrics.Explicit(jnp.eye(p, dtype=dtype)), products, number, None)
    vectors, factors = jnp.zeros_like(products), jnp.zeros(rank(p), dtype)
    metric = metrics.LowRank(jnp.ones(p, dtype), vectors, factors)
    return Curvature(metric, products, number, jnp.ones(p, dtype))


def _signs(like: jax.Array) -> jax.Array:
    return random_signs(jnp.arange(2, dtype=jnp.uint32), 10, like.shape, like.dtype)


def _on_rows(times: Linear, vs: jax.Array) -> jax.Array:
    """In equal chunks, which fit the processor's cache. A short last one would be compiled too."""
    count = -(-len(vs) // _PRODUCTS_AT_ONCE)
    if count == 1:
        return jax.vmap(times)(vs)
    chunks = jnp.pad(vs, [(0, -len(vs) % count), (0, 0)]).reshape(count, -1, vs.shape[1])
    return lax.map(jax.vmap(times), chunks).reshape(-1, vs.shape[1])[: len(vs)]


def is_wanted(old: Curvature, place: jax.Array, batches: int, is_first: jax.Array) -> jax.Array:
    """Whether the batch at this place in an epoch adds to the next metric.

    A full metric takes them all. A sample would miss rare features, and overshoot along them.
    """
    stride = max(min(_STRIDE, batches // _FEWEST_SKETCHED), -(-batches // _MOST_SKETCHED))
    return old.is_full | (place % stride == 0) | (is_first & (place < _MOST_SKETCHED))


def add(
    old: Curvature,
    fun: Callable[[jax.Array], jax.Array],
    w: jax.Array,
    offset: jax.Array,
    floor: jax.Array,
    is_due: jax.Array,
    is_opening: jax.Array,
) -> tuple[Curvature, jax.Array]:
    """Adds H, the Hessian of `fun` at w. If this batch `is_opening`, a sketch is scaled first.

    It also returns H·offset, which is zero unless all of H was taken, and NaN if H is not finite.
    """

    def run(carry: tuple[Curvature, jax.Array], due: jax.Array) -> tuple[Curvature, jax.Array]:
        old = carry[0]
        times = functools.partial(_on_rows, jax.linearize(jax.grad(fun), w)[1])
        if (scales := old.scales) is None:
            new = times(jnp.eye(len(w), dtype=w.dtype))
            product = matmul(new, offset)
        else:
            signs = _signs(old.products)

            def balance(scales: jax.Array, due: jax.Array) -> jax.Array:
                found = metrics.equilibrated(times, floor, signs[: metrics.PROBES])
                return jnp.where(due & trees.all_finite(found), found, scales)

            scales = if_any(due & is_opening, balance, scales)
            new = scales * times(scales * signs)
            product = jnp.zeros_like(w)
        is_finite = trees.all_finite(new)
        added = Curvature(old.metric, old.products + new, old.number + 1, scales)
        return select(
            due, (select(is_finite, added, old), jnp.where(is_finite, product, jnp.nan)), carry
        )

    return if_any(is_due, run, (old, jnp.zeros_like(w)))


def rebuilt(old: Curvature, floor: jax.Array, due: jax.Array) -> Curvature:
    """With a new metric from the sum. A sketch then starts again, since its scales change."""

    def run(old: Curvature, due: jax.Array) -> Curvature:
        # A product, since it reads the sum by rows. LAPACK reads by columns, and after a division
        # XLA would transpose the sum for it in every step, whether a metric is due or not.
        shares = jnp.eye(len(old.products), dtype=old.number.dtype) / old.number
        mean = matmul(shares, old.products)
        if old.scales is None:
            new = old._replace(metric=metrics.full(mean, floor))
        else:
            sketch = _signs(mean)
            images = mean + floor * old.scales**2 * sketch
            metric = metrics.from_sketch(old.scales, sketch, images)
            scales = metrics.rebalanced(old.scales, images)
            new = old.cleared()._replace(metric=metric, scales=scales)
        return select(due & trees.all_finite((new.metric, new.scales)), new, old)

    return if_any(due & (old.number > 0), run, old)
