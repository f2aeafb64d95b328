"""Solves systems in the Hessian of the whole objective: for derivatives, and to stop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxsan._linalg import conjugate_gradients
from jaxsan._metric import Metric, PerClass
from jaxsan._trees import PyTree, flat

_MAX_STEPS, _ROUGH_STEPS = 10_000, 100


class Preconditioner(NamedTuple):
    """For the flattened parameters.

    Attributes:
        metric: A W for which Wᵀ∇²f W is near I.
        is_free: For each row of (rows, classes), whether f ignores a shift of all classes alike.
        enough: A relative residual at which a rough solve may stop, if W hides no direction.
    """

    metric: Metric | PerClass
    is_free: jax.Array
    enough: Any


def newton_step(
    times: Callable[[PyTree], PyTree], grad: PyTree, preconditioner: Preconditioner
) -> PyTree:
    """−H⁻¹ grad, roughly, where `times` applies H. It stays finite if H is singular."""
    (target, unravel), metric = ravel_pytree(grad), preconditioner.metric
    eps = float(jnp.finfo(target.dtype).eps)
    # The preconditioner leaves out singular values below eps^0.4, which the iterations then find.
    # Those below `null` are rounding error, and get a ridge.
    null = max(4 * eps, 1e-12)
    ridge = null**2 / eps**0.8

    def system(v: jax.Array) -> jax.Array:
        return metric.root_transposed(flat(times(unravel(metric.root(v))))) + ridge * v

    rtol = jnp.maximum(ridge**0.5, preconditioner.enough).astype(target.dtype)
    target = metric.root_transposed(target)
    v, _ = conjugate_gradients(system, target, _ROUGH_STEPS, rtol)
    # If the curvature is negative at once, the preconditioner's own step stands in.
    v = jnp.where(jnp.any(v != 0), v, target)
    return unravel(-metric.root(v))


def solve(
    times: Callable[[jax.Array], jax.Array], rhs: jax.Array, preconditioner: Preconditioner
) -> jax.Array:
    """x with times(x) = rhs, by conjugate gradients. It is NaN if none is found."""
    metric, is_free, _ = preconditioner

    def common(v: jax.Array) -> jax.Array:
        v = v.reshape(len(is_free), -1)
        return jnp.where(is_free[:, None], jnp.mean(v, axis=1, keepdims=True), 0 * v).ravel()

    # The solvers keep the classes of a free row centred, and so does its derivative.
    def system(v: jax.Array) -> jax.Array:
        w = metric.root(v)
        return metric.root_transposed(times(w - common(w)))

    target = metric.root_transposed(rhs - common(rhs))
    steps = min(100 + 20 * rhs.size, _MAX_STEPS)
    v, _ = conjugate_gradients(system, target, steps, jnp.finfo(rhs.dtype).eps ** 0.75)
    error = jnp.max(jnp.abs(system(v) - target))
    solved = error <= jnp.finfo(rhs.dtype).eps ** (1 / 3) * jnp.max(jnp.abs(target))
    x = metric.root(v)
    return jnp.where(solved, x - common(x), jnp.nan)
