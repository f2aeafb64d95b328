"""Solves systems in the Hessian of the whole objective: for derivatives, and to stop."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxsan._linalg import conjugate_gradients, inverse_root, matmul
from jaxsan._trees import PyTree, flat

# Up to these sizes, a dense matrix undoes the scale and correlation of the parameters.
DENSE_COLUMNS, _DENSE_PARAMETERS = 1024, 128
_MAX_STEPS, _ROUGH_STEPS = 10_000, 100


class Preconditioner(NamedTuple):
    """A W for which Wᵀ∇²f W is near I, on parameters viewed as (rows, classes).

    Attributes:
        root: W, or its diagonal.
        is_free: For each row, whether f ignores a shift of all its classes alike.
    """

    root: jax.Array
    is_free: jax.Array


def preconditioner(grad: Callable[[PyTree], PyTree], params: PyTree) -> Preconditioner:
    point, unravel = ravel_pytree(params)
    _, times = jax.linearize(lambda w: flat(grad(unravel(w))), point)
    if point.size <= _DENSE_PARAMETERS:
        root = inverse_root(jax.lax.map(times, jnp.eye(point.size, dtype=point.dtype)))
    else:
        size = jnp.mean(jnp.abs(times(jnp.sin(jnp.arange(point.size, dtype=point.dtype) ** 2))))
        root = jnp.full_like(point, jnp.where(size > 0, jax.lax.rsqrt(size), 1))
    return Preconditioner(root, jnp.zeros(point.size, bool))


def _apply(root: jax.Array, v: jax.Array) -> jax.Array:
    v = v.reshape(len(root), -1)
    return (matmul(root, v) if root.ndim == 2 else root[:, None] * v).ravel()


def newton_step(
    times: Callable[[PyTree], PyTree], grad: PyTree, preconditioner: Preconditioner
) -> PyTree:
    """−H⁻¹ grad, roughly, where `times` applies H. It stays finite if H is singular."""
    (target, unravel), root = ravel_pytree(grad), preconditioner.root
    eps = float(jnp.finfo(target.dtype).eps)
    # The preconditioner leaves out singular values below eps^0.4, which the iterations then find.
    # Those below `null` are rounding error, and get a ridge.
    null = max(4 * eps, 1e-12)
    ridge = null**2 / eps**0.8

    def system(v: jax.Array) -> jax.Array:
        return _apply(root.T, flat(times(unravel(_apply(root, v))))) + ridge * v

    v, _ = conjugate_gradients(system, _apply(root.T, target), _ROUGH_STEPS, ridge**0.5)
    return unravel(-_apply(root, v))


def solve(
    times: Callable[[jax.Array], jax.Array], rhs: jax.Array, preconditioner: Preconditioner
) -> jax.Array:
    """x with times(x) = rhs, by conjugate gradients. It is NaN if none is found."""
    root, is_free = preconditioner

    def common(v: jax.Array) -> jax.Array:
        v = v.reshape(len(root), -1)
        return jnp.where(is_free[:, None], jnp.mean(v, axis=1, keepdims=True), 0 * v).ravel()

    # The solvers keep the classes of a free row centred, and so does its derivative.
    def system(v: jax.Array) -> jax.Array:
        w = _apply(root, v)
        return _apply(root.T, times(w - common(w)))

    target = _apply(root.T, rhs - common(rhs))
    steps = min(100 + 20 * rhs.size, _MAX_STEPS)
    v, _ = conjugate_gradients(system, target, steps, jnp.finfo(rhs.dtype).eps ** 0.75)
    error = jnp.max(jnp.abs(system(v) - target))
    solved = error <= jnp.finfo(rhs.dtype).eps ** (1 / 3) * jnp.max(jnp.abs(target))
    x = _apply(root, v)
    return jnp.where(solved, x - common(x), jnp.nan)
