"""Dense linear algebra that reports, or survives, a matrix that is not positive definite."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsan._core.types import AnyArray

_SMALL_TRIANGLE = 32  # NumPy inverts a triangle as any other matrix, so larger ones go by halves.


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """A product at full precision: accelerators round float32 operands by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def per_row(vector: jax.Array, like: jax.Array) -> jax.Array:
    """Shapes `vector` to scale the leading axis of `like`."""
    return vector.reshape(vector.shape + (1,) * (like.ndim - vector.ndim))


def segment_sums(x: AnyArray, labels: Any, count: int) -> Any:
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


def diagonal(stack: jax.Array) -> jax.Array:
    """Of each square matrix. It is a slice, where JAX's own `diagonal` would compile a gather."""
    return stack.reshape(*stack.shape[:-2], -1)[..., :: stack.shape[-1] + 1]


def inverse_root(stack: jax.Array) -> jax.Array:
    """A lower triangular R with R·matrix·Rᵀ ≈ I, for each of some semidefinite matrices."""
    diagonals, identity = diagonal(stack)[:, None], jnp.eye(stack.shape[1], dtype=stack.dtype)
    scales = jnp.where(diagonals > 0, lax.rsqrt(diagonals), 1)
    scaled, ridges = scales.mT * stack * scales, _ridges(stack.dtype)

    def factored(s: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        ridge, _ = s
        factor = lax.linalg.cholesky(scaled + ridge * identity, symmetrize_input=False)
        return ridge * (ridges[1] / ridges[0]), factor

    def has_failed(s: tuple[jax.Array, jax.Array]) -> jax.Array:
        ridge, factor = s
        return ~(factor[:, -1, -1] > 0).all() & (ridge < 2 * ridges[-1])

    _, factor = lax.while_loop(has_failed, factored, (ridges[0], jnp.zeros_like(stack)))
    return lax.linalg.triangular_solve(factor, identity * scales, left_side=True, lower=True)


def inverse_root_on_host(stack: np.ndarray) -> np.ndarray:
    """`inverse_root` in NumPy."""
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
