"""A positive definite stand-in M for a Hessian H, from products with it.

`times` maps the rows of a (k, p) array to their products with H. Negative eigenvalues count by
their size. `floor` is added to the diagonal, so that a step stays finite where H is nearly zero.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsan._batching import if_any
from jaxsan._linalg import matmul
from jaxsan._stored import stored

Times = Callable[[jax.Array], jax.Array]

PROBES = 8  # Products that estimate the size of each row of a matrix.
_REACH = 100  # Where f is nearly straight, a step moves w_k by at most this times 1 + |w_k|.
_ROUNDS = 8  # Each halves the digits by which the scales are off.

# Rows of H within this factor of the typical one keep their scale. Scaling them would spread the
# eigenvalues that an L2 penalty holds together, which costs more than it gains. If a quarter
# of the rows differ by more, there is no such cluster to keep, and the factor is the second.
_ALIKE, _EVEN = 10, 1.3


@stored
class Explicit(NamedTuple):
    """M⁻¹ = W Wᵀ, from W or its diagonal. It acts alike on each class of (rows, classes)."""

    matrix: jax.Array

    def root(self, v: jax.Array) -> jax.Array:
        """W v."""
        matrix, v = self.matrix, v.reshape(len(self.matrix), -1)
        return (matmul(matrix, v) if matrix.ndim == 2 else matrix[:, None] * v).ravel()

    def root_transposed(self, v: jax.Array) -> jax.Array:
        return Explicit(self.matrix.T).root(v)

    def solve(self, v: jax.Array) -> jax.Array:
        """M⁻¹ v."""
        return self.root(self.root_transposed(v))


@stored
class LowRank(NamedTuple):
    """M⁻¹ = W Wᵀ, for W = diag(scales) (I + Uᵀ diag(factors) U). U's rows are the `vectors`."""

    scales: jax.Array
    vectors: jax.Array
    factors: jax.Array

    def _stretch(self, v: jax.Array, factors: jax.Array) -> jax.Array:
        return v + matmul(factors * matmul(self.vectors, v), self.vectors)

    def root(self, v: jax.Array) -> jax.Array:
        """W v."""
        return self.scales * self._stretch(v, self.factors)

    def root_transposed(self, v: jax.Array) -> jax.Array:
        return self._stretch(self.scales * v, self.factors)

    def solve(self, v: jax.Array) -> jax.Array:
        """M⁻¹ v."""
        return self.scales * self._stretch(self.scales * v, self.factors * (2 + self.factors))


class PerClass(NamedTuple):
    """A metric for each class of (rows, classes), stacked along the leading axes of `each`."""

    each: Explicit | LowRank

    def _by_class(self, method: str, v: jax.Array) -> jax.Array:
        columns = v.reshape(-1, len(self.each[0]))
        return jax.vmap(getattr(type(self.each), method), (0, 1), 1)(self.each, columns).ravel()

    def root(self, v: jax.Array) -> jax.Array:
        return self._by_class("root", v)

    def root_transposed(self, v: jax.Array) -> jax.Array:
        return self._by_class("root_transposed", v)


Metric = Explicit | LowRank


def _inverse_root(x: jax.Array) -> jax.Array:
    return jnp.where(x > jnp.finfo(x.dtype).tiny, lax.rsqrt(x), 0)


def full(hessian: jax.Array, floor: jax.Array) -> tuple[Metric, jax.Array]:
    """From H itself. The second result is the inverse roots of its diagonal."""
    hessian += jnp.diag(floor)
    scales = _inverse_root(jnp.maximum(jnp.abs(jnp.diagonal(hessian)), floor))
    # Unless H is semidefinite, a small diagonal entry may sit in a row of large ones.
    largest = jnp.max(jnp.abs(scales[:, None] * hessian * scales), axis=1)
    scales *= lax.rsqrt(jnp.maximum(largest, 1))
    scaled, identity = scales[:, None] * hessian * scales, jnp.eye(len(floor), dtype=floor.dtype)
    ridge = float(jnp.finfo(floor.dtype).eps) ** 0.8
    factor = jnp.linalg.cholesky(scaled + ridge * identity)
    root = jax.scipy.linalg.solve_triangular(factor, identity, lower=True).T

    def by_eigenvalues(root: jax.Array, needed: jax.Array) -> jax.Array:
        values, vectors = jnp.linalg.eigh(scaled)
        return jnp.where(needed, vectors * lax.rsqrt(jnp.abs(values) + ridge), root)

    return Explicit(scales[:, None] * if_any(~(factor[-1, -1] > 0), by_eigenvalues, root)), scales


def _unevenness(images: jax.Array) -> jax.Array:
    """The logarithm by which each row of H is out of line, from its products with random signs."""
    sizes = jnp.mean(jnp.abs(images), axis=0)
    logs = jnp.log(jnp.where(sizes > 0, sizes, 1))
    return jnp.where(sizes > 0, logs - jnp.mean(logs, where=sizes > 0), 0)


def _beyond(logs: jax.Array, limit: Any) -> tuple[jax.Array, jax.Array]:
    limit = jnp.where(jnp.mean(jnp.abs(logs) > limit) > 0.25, math.log(_EVEN), limit)
    return logs - jnp.clip(logs, -limit, limit), limit


def rebalanced(scales: jax.Array, images: jax.Array) -> jax.Array:
    """One round of `balanced`, from products of the scaled H. It also undoes needless scales."""
    logs = _unevenness(images) - 2 * jnp.log(scales)
    return jnp.exp(-_beyond(logs - jnp.median(logs), math.log(_ALIKE))[0] / 2).astype(scales.dtype)


def scaled_products(times: Times, floor: jax.Array, scales: jax.Array, vs: jax.Array) -> jax.Array:
    return scales * (times(scales * vs) + floor * scales * vs)


def balanced(times: Times, floor: jax.Array, probes: jax.Array) -> jax.Array:
    """Scales with which H's rows are of like size. Else a sketch finds only the largest units."""

    def turn(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        scales, limit, _, rounds = carry
        excess, limit = _beyond(_unevenness(scaled_products(times, floor, scales, probes)), limit)
        return scales * jnp.exp(-excess / 2), limit, jnp.max(jnp.abs(excess)) > 2, rounds + 1

    limit = jnp.array(math.log(_ALIKE), probes.dtype)
    start = (jnp.ones_like(probes[0]), limit, jnp.ones((), bool), jnp.int32(0))
    return lax.while_loop(lambda c: c[2] & (c[3] < _ROUNDS), turn, start)[0]


def low_rank(times: Times, signs: jax.Array, floor: jax.Array) -> tuple[Metric, jax.Array]:
    """A diagonal plus a Nyström sketch, and its scales. The rank is `len(signs) - PROBES`."""
    scales, sketch = balanced(times, floor, signs[:PROBES]), signs[PROBES:]
    metric = from_sketch(scales, sketch, scaled_products(times, floor, scales, sketch))
    return metric, metric.scales


def from_sketch(scales: jax.Array, sketch: jax.Array, images: jax.Array) -> LowRank:
    """`images` are the products of the scaled H with the rows of `sketch`."""
    eps = float(jnp.finfo(sketch.dtype).eps)
    unit = jnp.maximum(jnp.max(jnp.abs(images)), jnp.finfo(sketch.dtype).tiny)  # For the squares.
    values, vectors = jnp.linalg.eigh(matmul(images / unit, sketch.T))
    sizes = jnp.abs(values) + eps**0.8 * jnp.max(jnp.abs(values))
    factor = matmul((vectors * _inverse_root(sizes)).T, images / unit)
    # The scaled H is about unit · factorᵀ factor. What the sketch misses gets its least eigenvalue.
    values, vectors = jnp.linalg.eigh(matmul(factor, factor.T))
    rest = jnp.maximum(values[0], eps**0.7 * values[-1])
    values = jnp.maximum(values, rest)
    vectors = matmul((vectors * _inverse_root(values)).T, factor)
    factors = jnp.where(rest > 0, lax.rsqrt(1 + values / rest) - 1, 0)
    return LowRank(scales * lax.rsqrt(unit) * _inverse_root(rest), vectors, factors)


def floor_at(params: jax.Array, grad: jax.Array) -> jax.Array:
    return jnp.abs(grad) / (_REACH * (1 + jnp.abs(params)))
