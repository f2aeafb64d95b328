"""Learns a metric from the Hessians of the batches as they pass."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from jaxsan._jax.batching import if_any, select
from jaxsan._jax.hashing import random_signs
from jaxsan._solvers.streaming import metrics
from jaxsan._stored import stored

FULL_LIMIT = 1024
_RANK, _LOWEST_RANK, _LARGEST_SKETCH = 32, 8, 2**25
_PRODUCTS_AT_ONCE = 256

# A sketch is rough anyway, so it takes one batch in four, and between these many in an epoch.
_STRIDE, _FEWEST_SKETCHED, _MOST_SKETCHED = 4, 8, 256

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
        return self._replace(products=jnp.zeros_like(self.products), number=0 * self.number)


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


def _is_finite(*trees: Any) -> jax.Array:
    return jnp.isfinite(sum(jnp.sum(leaf) for leaf in jax.tree.leaves(trees)))


def _on_rows(times: Linear) -> metrics.Times:
    return lambda vs: lax.map(times, vs, batch_size=min(len(vs), _PRODUCTS_AT_ONCE))


def is_wanted(old: Curvature, place: jax.Array, batches: int, is_first: jax.Array) -> jax.Array:
    """Whether the batch at this place in an epoch adds to the next metric."""
    stride = max(min(_STRIDE, batches // _FEWEST_SKETCHED), -(-batches // _MOST_SKETCHED))
    return old.is_full | (place % stride == 0) | (is_first & (place < _MOST_SKETCHED))


def first_scales(old: Curvature, times: Linear, floor: jax.Array, due: jax.Array) -> Curvature:
    """Balances a sketch on the very first batch. Each later metric refines its scales."""

    def balance(scales: jax.Array, due: jax.Array) -> jax.Array:
        probes = _signs(old.products[: metrics.PROBES])
        new = metrics.balanced(_on_rows(times), floor, probes)
        return jnp.where(due & _is_finite(new), new, scales)

    return old if old.scales is None else old._replace(scales=if_any(due, balance, old.scales))


def add(old: Curvature, times: Linear, due: jax.Array) -> Curvature:
    def run(sums: tuple[jax.Array, jax.Array], due: jax.Array) -> tuple[jax.Array, jax.Array]:
        products, number = sums
        if old.scales is None:
            new = _on_rows(times)(jnp.eye(len(products), dtype=products.dtype))
        else:
            new = old.scales * _on_rows(times)(old.scales * _signs(products))
        return select(due & _is_finite(new), (products + new, number + 1), sums)

    products, number = if_any(due, run, (old.products, old.number))
    return old._replace(products=products, number=number)


def rebuilt(old: Curvature, floor: jax.Array, due: jax.Array) -> Curvature:
    """With a new metric from the sum. A sketch then starts again, since its scales change."""

    def run(old: Curvature, due: jax.Array) -> Curvature:
        mean = old.products / old.number
        if old.scales is None:
            new = old._replace(metric=metrics.full(mean, floor))
        else:
            sketch = _signs(mean)
            images = mean + floor * old.scales**2 * sketch
            metric = metrics.from_sketch(old.scales, sketch, images)
            scales = metrics.rebalanced(old.scales, images)
            new = old.cleared()._replace(metric=metric, scales=scales)
        return select(due & _is_finite(new.metric, new.scales), new, old)

    return if_any(due & (old.number > 0), run, old)
