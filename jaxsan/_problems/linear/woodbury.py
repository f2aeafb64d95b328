"""Solves with D + Σ_j a_j a_jᵀ ⊗ C_j: a positive diagonal plus the curvature of b rows.

With k margins a row, `rows` is (b, d), `blocks` holds the C_j and is (b, k, k), `diagonal` and
`excess` are (d, k), and `slopes` is (b, k).
"""

import functools

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jaxsan._jax.batching import batch_max
from jaxsan._jax.linalg import matmul

_einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def solve(
    rows: jax.Array, blocks: jax.Array, diagonal: jax.Array, excess: jax.Array, slopes: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Solves D v + Σ a_j x_jᵀ = −excess, where x_j = slopes_j + C_j vᵀa_j.

    Returns v, x and whether the system is indefinite. It factors a matrix of side k·min(b, d).
    """
    chex.assert_shape(blocks, (*slopes.shape, diagonal.shape[1]))
    method = _by_rows if rows.shape[0] < rows.shape[1] else _by_columns
    direction, x, indefinite = method(rows, blocks, diagonal, excess, slopes)
    return direction, x, indefinite | jnp.any(diagonal <= 0)


def _times(blocks: jax.Array, margins: jax.Array) -> jax.Array:
    return jnp.sum(blocks * margins[:, None, :], axis=-1)


def _by_columns(
    rows: jax.Array, blocks: jax.Array, diagonal: jax.Array, excess: jax.Array, slopes: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    scaled = blocks[:, :, None, :] * rows[:, None, :, None]
    matrix = matmul(rows.T, scaled.reshape(len(rows), -1)).reshape(diagonal.size, diagonal.size)
    matrix += jnp.diag(diagonal.ravel())
    factor = jnp.linalg.cholesky(matrix)
    rhs = -excess - matmul(rows.T, slopes)
    direction = jax.scipy.linalg.cho_solve((factor, True), rhs.ravel()).reshape(rhs.shape)
    indefinite = jnp.isfinite(matrix).all() & ~(jnp.diagonal(factor) > 0).all()
    return direction, slopes + _times(blocks, matmul(rows, direction)), indefinite


def _by_rows(
    rows: jax.Array, blocks: jax.Array, diagonal: jax.Array, excess: jax.Array, slopes: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Woodbury's identity, as (I + C K) x = rhs with K = A D⁻¹Aᵀ, so that C may be singular."""
    kernels = _einsum("cia,ja->cij", rows[None] / diagonal.T[:, None, :], rows)
    matrix = blocks[:, :, None, :] * kernels.transpose(1, 2, 0)[:, None]
    matrix = matrix.reshape(slopes.size, slopes.size) + jnp.eye(slopes.size, dtype=rows.dtype)
    rhs = slopes - _times(blocks, matmul(rows, excess / diagonal))
    x = jnp.linalg.solve(matrix, rhs.ravel()).reshape(rhs.shape)
    direction = -(excess + matmul(rows.T, x)) / diagonal
    if slopes.shape[1] > 1:  # Only the multinomial loss has several margins, and it is convex.
        return direction, x, jnp.zeros((), bool)
    return direction, x, _is_indefinite(*lax.stop_gradient((blocks[:, 0, 0], kernels[0])))


def _is_indefinite(curvatures: jax.Array, kernel: jax.Array) -> jax.Array:
    """Whether I + C K has an eigenvalue that is not positive. None has, if C ≥ 0."""
    negative = curvatures < 0

    def by_inertia() -> jax.Array:
        # By Haynsworth's formula, this symmetric matrix keeps the signs of C just when none has.
        roots, signs = jnp.sqrt(jnp.abs(curvatures)), jnp.where(negative, -1, 1)
        matrix = jnp.diag(signs.astype(kernel.dtype)) + jnp.outer(roots, roots) * kernel
        return jnp.sum(jnp.linalg.eigvalsh(matrix) >= 0) > jnp.sum(~negative)

    return lax.cond(batch_max(negative.any()), by_inertia, lambda: jnp.zeros((), bool))
