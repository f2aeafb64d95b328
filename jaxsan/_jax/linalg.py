"""Dense linear algebra that reports, or survives, a matrix that is not positive definite."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_SMALL_TRIANGLE = 32  # NumPy inverts a triangle as any other matrix, so larger ones go by halves.


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """A product at full precision: accelerators round float32 operands by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def per_row(vector: jax.Array, like: jax.Array) -> jax.Array:
    """Shapes `vector` to scale the leading axis of `like`."""
    return vector.reshape(vector.shape + (1,) * (like.ndim - vector.ndim))


def segment_sums(x: Any, labels: Any, count: int) -> Any:
    """The sum of the rows of x that have each label, in NumPy or in JAX."""
    if not isinstance(x, np.ndarray):
        return jax.ops.segment_sum(x, labels, count)
    sums = np.zeros((count, *x.shape[1:]), x.dtype)
    np.add.at(sums, labels, x)
    return sums


@functools.cache
def _ridges(dtype: np.dtype) -> np.ndarray:
    """What `inverse_root` tries on the diagonal, in proportion, until there is a Cholesky factor.

    Repeated columns make a matrix singular, and rounding may then make it indefinite.
    """
    return np.geomspace(np.finfo(dtype).eps ** 0.8, 1, 9).astype(dtype)


def inverse_root(matrix: jax.Array) -> jax.Array:
    """An upper triangular W with Wᵀ·matrix·W ≈ I, for a positive semidefinite matrix."""
    tried = jnp.asarray(_ridges(matrix.dtype))
    diagonal, identity = jnp.diagonal(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    scales = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 1)
    matrix = scales[:, None] * matrix * scales
    _, factor = lax.while_loop(
        lambda c: ~(c[1][-1, -1] > 0) & (c[0] < len(tried)),
        lambda c: (c[0] + 1, jnp.linalg.cholesky(matrix + tried[c[0]] * identity)),
        (jnp.int32(0), jnp.zeros_like(matrix)),
    )
    return scales[:, None] * jax.scipy.linalg.solve_triangular(factor, identity, lower=True).T


def inverse_root_on_host(stack: np.ndarray) -> np.ndarray:
    """The transpose of `inverse_root` for each of a stack, in NumPy. They share one ridge."""
    diagonals = stack.diagonal(0, 1, 2)
    scales = 1 / np.sqrt(np.where(diagonals > 0, diagonals, 1))[:, None]
    scaled = scales.mT * stack * scales
    diagonals = scaled.reshape(len(stack), -1)[:, :: stack.shape[1] + 1]
    for ridge in _ridges(stack.dtype):
        diagonals += ridge
        try:
            return _inverted(np.linalg.cholesky(scaled)) * scales
        except np.linalg.LinAlgError:
            continue
    return np.full_like(stack, np.nan)


def _inverted(lower: np.ndarray) -> np.ndarray:
    if (half := lower.shape[1] // 2) <= _SMALL_TRIANGLE // 2:
        return np.linalg.inv(lower)
    inverse = np.zeros_like(lower)
    inverse[:, :half, :half] = first = _inverted(lower[:, :half, :half])
    inverse[:, half:, half:] = last = _inverted(lower[:, half:, half:])
    inverse[:, half:, :half] = -last @ lower[:, half:, :half] @ first
    return inverse
