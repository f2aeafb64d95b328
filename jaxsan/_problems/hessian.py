"""Solves systems in the Hessian of the whole objective, for the derivatives of a solution."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxsan._linalg import conjugate_gradients, inverse_root, matmul
from jaxsan._trees import PyTree

# Up to these sizes, a dense matrix undoes the scale and correlation of the parameters.
DENSE_COLUMNS, _DENSE_PARAMETERS = 1024, 128
_MAX_STEPS = 10_000


class Preconditioner(NamedTuple):
    """A W for which Wᵀ∇²f W is near I, on parameters viewed as (rows, classes).

    Attributes:
        root: W, or its diagonal.
        is_free: For each row, whether f ignores a shift of all its classes alike.
    """

    root: jax.Array
    is_free: jax.Array


def preconditioner(fun: Callable[[PyTree], jax.Array], params: PyTree) -> Preconditioner:
    point, unravel = ravel_pytree(params)
    root = jnp.ones_like(point)
    if point.size <= _DENSE_PARAMETERS:
        _, times = jax.linearize(jax.grad(lambda w: fun(unravel(w))), point)
        root = inverse_root(jax.lax.map(times, jnp.diag(root)))
    return Preconditioner(root, jnp.zeros(point.size, bool))


def solve(
    times: Callable[[jax.Array], jax.Array], rhs: jax.Array, preconditioner: Preconditioner
) -> jax.Array:
    """x with times(x) = rhs, by conjugate gradients. It is NaN if none is found."""
    root, is_free = preconditioner

    def apply(root: jax.Array, v: jax.Array) -> jax.Array:
        v = v.reshape(len(root), -1)
        return (matmul(root, v) if root.ndim == 2 else root[:, None] * v).ravel()

    def common(v: jax.Array) -> jax.Array:
        v = v.reshape(len(root), -1)
        return jnp.where(is_free[:, None], jnp.mean(v, axis=1, keepdims=True), 0 * v).ravel()

    # The solvers keep the classes of a free row centred, and so does its derivative.
    def system(v: jax.Array) -> jax.Array:
        w = apply(root, v)
        return apply(root.T, times(w - common(w)))

    target = apply(root.T, rhs - common(rhs))
    steps = min(100 + 20 * rhs.size, _MAX_STEPS)
    v, _ = conjugate_gradients(system, target, steps, jnp.finfo(rhs.dtype).eps ** 0.75)
    error = jnp.max(jnp.abs(system(v) - target))
    solved = error <= jnp.finfo(rhs.dtype).eps ** (1 / 3) * jnp.max(jnp.abs(target))
    x = apply(root, v)
    return jnp.where(solved, x - common(x), jnp.nan)
