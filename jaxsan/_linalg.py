"""Dense linear algebra that reports, or survives, a matrix that is not positive definite."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsan._status import Status, code, flag


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """A product at full precision: accelerators round float32 operands by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def per_row(vector: jax.Array, like: jax.Array) -> jax.Array:
    """Shapes `vector` to scale the leading axis of `like`."""
    return vector.reshape(vector.shape + (1,) * (like.ndim - vector.ndim))


def ridges(dtype: Any) -> jax.Array:
    """What `inverse_root` tries on the diagonal, in proportion, until there is a Cholesky factor.

    Repeated columns make a matrix singular, and rounding may then make it indefinite.
    """
    return jnp.asarray(np.geomspace(np.finfo(dtype).eps ** 0.8, 1, 9), dtype)


def inverse_root(matrix: jax.Array) -> jax.Array:
    """An upper triangular W with Wᵀ·matrix·W ≈ I, for a positive semidefinite matrix."""
    tried = ridges(matrix.dtype)
    diagonal, identity = jnp.diagonal(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    scales = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 1)
    matrix = scales[:, None] * matrix * scales
    _, factor = lax.while_loop(
        lambda c: ~(c[1][-1, -1] > 0) & (c[0] < len(tried)),
        lambda c: (c[0] + 1, jnp.linalg.cholesky(matrix + tried[c[0]] * identity)),
        (jnp.int32(0), jnp.zeros_like(matrix)),
    )
    return scales[:, None] * jax.scipy.linalg.solve_triangular(factor, identity, lower=True).T


class _Search(NamedTuple):
    solution: jax.Array
    residual: jax.Array
    direction: jax.Array
    error: jax.Array
    steps: jax.Array
    indefinite: jax.Array


def conjugate_gradients(
    matvec: Callable[[jax.Array], jax.Array],
    rhs: jax.Array,
    max_steps: int | None = None,
    rtol: Any = None,
) -> tuple[jax.Array, jax.Array]:
    """Solves a positive definite system, by default to working precision.

    Returns x and a status code. `jax.scipy.sparse.linalg.cg` reports neither negative curvature
    nor a failure to converge.
    """
    if max_steps is None:
        max_steps = min(20 + 5 * rhs.size, 2000)
    # At unit size, the squares of a tiny right-hand side cannot underflow.
    unit = jnp.maximum(jnp.max(jnp.abs(rhs)), jnp.finfo(rhs.dtype).tiny)
    rhs = rhs / unit
    target = (100 * jnp.finfo(rhs.dtype).eps if rtol is None else rtol) ** 2 * (rhs @ rhs)

    def unfinished(s: _Search) -> jax.Array:
        return (s.error > target) & (s.steps < max_steps) & ~s.indefinite

    def step(s: _Search) -> _Search:
        product = matvec(s.direction)
        curvature = s.direction @ product
        length = s.error / curvature
        residual = s.residual - length * product
        error = residual @ residual
        direction = residual + (error / s.error) * s.direction
        solution = s.solution + jnp.where(curvature <= 0, 0, length) * s.direction
        return _Search(solution, residual, direction, error, s.steps + 1, curvature <= 0)

    start = _Search(jnp.zeros_like(rhs), rhs, rhs, rhs @ rhs, jnp.int32(0), jnp.zeros((), bool))
    end = lax.while_loop(unfinished, step, start)
    status = flag(code(Status.RUNNING), end.indefinite, Status.NEGATIVE_CURVATURE)
    return end.solution * unit, flag(status, end.error > target, Status.CG_FAILED)
