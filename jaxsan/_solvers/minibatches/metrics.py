"""The engine's metrics in the form that the optimiser's state stores, and the scales of a sketch.

`times` maps the rows of a (k, p) array to their products with H. `floor` is added to its
diagonal, so that a step stays finite where H is nearly zero.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsan._engine import metric
from jaxsan._jax.control import TRACED
from jaxsan._jax.linalg import matmul
from jaxsan._stored import stored

Times = Callable[[jax.Array], jax.Array]

PROBES = 8  # Products that estimate the size of each row of a matrix.
_ROUNDS = 8  # Each halves the digits by which the scales are off.

# Rows of H within this factor of the typical one keep their scale. Scaling them would spread the
# eigenvalues that an L2 penalty holds together, which costs more than it gains. If a quarter
# of the rows differ by more, there is no such cluster to keep, and the factor is the second.
_ALIKE, _EVEN = 10, 1.3


@stored
class Explicit(NamedTuple):
    """M⁻¹ = W Wᵀ, for W = `matrix`."""

    matrix: jax.Array

    def solve(self, v: jax.Array) -> jax.Array:
        """M⁻¹ v."""
        return matmul(self.matrix, matmul(v, self.matrix))


@stored
class LowRank(NamedTuple):
    """M⁻¹ = W Wᵀ, for W = diag(scales) (I + Uᵀ diag(factors) U). U's rows are the `vectors`."""

    scales: jax.Array
    vectors: jax.Array
    factors: jax.Array

    def solve(self, v: jax.Array) -> jax.Array:
        """M⁻¹ v."""
        u, factors = self.scales * v, self.factors * (2 + self.factors)
        return self.scales * (u + matmul(factors * matmul(self.vectors, u), self.vectors))


Metric = Explicit | LowRank


def full(hessian: jax.Array, floor: jax.Array) -> Explicit:
    found = metric.full(TRACED, hessian, float(jnp.finfo(hessian.dtype).eps), floor)
    return Explicit(found.scales[:, None] * found.vectors.T * jnp.sqrt(found.factors))


def _unevenness(images: jax.Array) -> jax.Array:
    """The logarithm by which each row of H is out of line, from its products with random signs."""
    sizes = jnp.mean(jnp.abs(images), axis=0)
    logs = jnp.log(jnp.where(sizes > 0, sizes, 1))
    return jnp.where(sizes > 0, logs - jnp.mean(logs, where=sizes > 0), 0)


def _beyond(logs: jax.Array, limit: jax.Array | float) -> tuple[jax.Array, jax.Array]:
    limit = jnp.where(jnp.mean(jnp.abs(logs) > limit) > 0.25, math.log(_EVEN), limit)
    return logs - jnp.clip(logs, -limit, limit), limit


def rebalanced(scales: jax.Array, images: jax.Array) -> jax.Array:
    """One round of `equilibrated`, from products of the scaled H. It undoes needless scales too."""
    logs = _unevenness(images) - 2 * jnp.log(scales)
    return jnp.exp(-_beyond(logs - jnp.median(logs), math.log(_ALIKE))[0] / 2).astype(scales.dtype)


def scaled_products(times: Times, floor: jax.Array, scales: jax.Array, vs: jax.Array) -> jax.Array:
    return scales * (times(scales * vs) + floor * scales * vs)


def equilibrated(times: Times, floor: jax.Array, probes: jax.Array) -> jax.Array:
    """Scales with which H's rows are of like size. Else a sketch finds only the largest units."""

    def turn(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        scales, limit, _, rounds = carry
        excess, limit = _beyond(_unevenness(scaled_products(times, floor, scales, probes)), limit)
        return scales * jnp.exp(-excess / 2), limit, jnp.max(jnp.abs(excess)) > 2, rounds + 1

    limit = jnp.array(math.log(_ALIKE), probes.dtype)
    start = (jnp.ones_like(probes[0]), limit, jnp.ones((), bool), jnp.int32(0))
    return lax.while_loop(lambda c: c[2] & (c[3] < _ROUNDS), turn, start)[0]


def from_sketch(scales: jax.Array, sketch: jax.Array, images: jax.Array) -> LowRank:
    """`images` are the products of the scaled H with the rows of `sketch`."""
    found = metric.nystroem(TRACED, scales, sketch, images)
    factors = jnp.sqrt(1 + found.factors / found.rest) - 1
    return LowRank(found.scales * jnp.sqrt(found.rest), found.vectors, factors)
