"""Preconditioners for a GLM's Hessian, from the moments of its columns."""

import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxsan import _metric
from jaxsan._problems.hessian import Preconditioner

if TYPE_CHECKING:
    from jaxsan._problems.glm import GLM

# Within these sizes a preconditioner undoes the correlation of the columns, and not only the scale.
_DENSE_COLUMNS, _MOST_NUMBERS = 1024, 2**25


def _matrix(problem: "GLM", weights: jax.Array, penalty: jax.Array, is_full: bool) -> jax.Array:
    """Σ weights_i a_i a_iᵀ + diag(penalty), or its diagonal."""
    if is_full:
        return problem.device_mean(problem.gram(weights)) + jnp.diag(penalty)
    return problem.device_mean(problem.moments(weights)[1]) + penalty


def _root(problem: "GLM", matrix: jax.Array) -> jax.Array:
    if matrix.ndim == 2:
        return problem.inverse_root(matrix)
    return jnp.where(matrix > 0, lax.rsqrt(matrix), 1)


def shared(problem: "GLM", params: jax.Array) -> Preconditioner:
    """One metric for all classes."""
    penalty = problem.penalty_curvature(params).reshape(len(params), -1)
    classes, penalty = penalty.shape[1], jnp.mean(penalty, axis=1)
    weights = problem.sweep(params).curvatures / (problem.num_examples * classes)
    root = _root(problem, _matrix(problem, weights, penalty, len(params) <= _DENSE_COLUMNS))
    return Preconditioner(_metric.Explicit(root), (penalty == 0) & (classes > 1), 0.0)


def class_matrices(problem: "GLM", params: jax.Array, curvatures: jax.Array) -> jax.Array:
    """Each class's own block of the Hessian, or its diagonal, from the rows' weighted φ''."""
    n, d = problem.matrix.shape
    is_full = d <= _DENSE_COLUMNS and d * math.prod(params.shape) <= _MOST_NUMBERS
    each = curvatures.reshape(n, -1).T / n, problem.penalty_curvature(params).reshape(d, -1).T
    return lax.map(lambda x: _matrix(problem, x[0], x[1], is_full), each)


def on_face(problem: "GLM", matrices: jax.Array, face: jax.Array, enough: Any) -> Preconditioner:
    """From `class_matrices`. It holds the parameters outside `face` still."""

    def root(matrix: jax.Array, moves: jax.Array) -> jax.Array:
        if matrix.ndim == 1:
            return jnp.where(moves, _root(problem, matrix), 0)
        kept = jnp.where(moves[:, None] & moves, matrix, jnp.eye(len(moves), dtype=matrix.dtype))
        return jnp.where(moves[:, None], _root(problem, kept), 0)

    face = face.reshape(len(face), -1)
    roots = lax.map(lambda x: root(*x), (matrices, face.T))
    is_flat = problem.penalty_curvature(jnp.zeros(len(face), problem.dtype)) == 0
    is_free = is_flat & jnp.all(face, axis=1) & (face.shape[1] > 1)
    return Preconditioner(_metric.PerClass(_metric.Explicit(roots)), is_free, enough)
