"""SAN's step on one batch: the d with (ρM + ∇²f_j) d = α_j − ∇f_j(w), as far as f_j allows it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsan._engine.newton import newton_step
from jaxsan._jax import trees
from jaxsan._jax.batching import select
from jaxsan._jax.control import TRACED
from jaxsan._solvers.minibatches import guards
from jaxsan._solvers.minibatches.batch import Batch
from jaxsan._solvers.minibatches.curvature import Curvature

_DECREASE = 0.25  # Of what its slope promises, which a step that is searched must gain.
_PRODUCTS = 4  # In the conjugate gradients of a step, if the metric is a sketch.


class Move(NamedTuple):
    """The update, and what it measured.

    Attributes:
        noise: The batch's curvature along the step over the metric's, or NaN if that is unknown.
        scatter: The squared distance from the candidate to the iterate, in ∇²f_j.
    """

    update: jax.Array
    is_finite: jax.Array
    noise: jax.Array
    scatter: jax.Array


def propose(
    batch: Batch,
    w: jax.Array,
    curvature: Curvature,
    rho: jax.Array,
    is_searched: jax.Array,
    eps: float,
) -> Move:
    """The step from the parameters w, or if they are wild, the way back toward the anchor."""
    now, old, new = batch.iterate, batch.anchor, batch.candidate
    residual, change = batch.alpha - now.grad, now.grad - old.grad
    direction = curvature.metric.solve(residual)
    gain, pull, along, secant, scatter = trees.sums(
        direction * residual,
        direction * batch.alpha,
        direction * change,
        (now.params - old.params) * change,
        (now.params - new.params) * (now.grad - new.grad),
    )
    # The move s from the anchor changed ∇f_j by y, so ∇²f_j is at least y yᵀ / s·y. That costs no
    # product, and is exact where it matters most: where this batch pulls the iterate back.
    noise = jnp.where(secant != 0, (along / gain) * (along / jnp.abs(secant)), jnp.nan)
    if curvature.is_full:
        length = 1 / (rho + jnp.where(jnp.isfinite(noise), noise, 1))
    else:
        direction, length = _block_step(batch, curvature, rho, residual), jnp.ones_like(rho)
        gain, pull = trees.sums(direction * residual, direction * batch.alpha)

    # The terms of f_j may cancel, so its rounding error is taken generously.
    rounding = eps**0.6 * jnp.abs(now.value)
    move, allowance, slope = select(
        batch.has_diverged,
        (w - old.params, batch.allowance, batch.drift),
        (length * direction, rounding, length * (pull - _DECREASE * gain)),
    )
    is_finite = jnp.isfinite(gain)
    is_needed = (is_searched | batch.has_diverged) & batch.is_usable & is_finite
    ceiling = now.value + allowance
    share, value = guards.search(batch.fun, now.params, move, ceiling, slope, is_needed)

    if curvature.is_full:  # A search shows the curvature along the direction itself.
        length *= share
        quadratic_term = jnp.abs(value - now.value - length * (pull - gain))
        noise = jnp.where(
            is_searched & (quadratic_term > rounding),
            2 * quadratic_term / (length**2 * gain),
            noise,
        )
    noise = jnp.where(batch.has_diverged, jnp.nan, noise)
    return Move((now.params - w) + share * move, is_finite, noise, jnp.abs(scatter))


def _block_step(
    batch: Batch, curvature: Curvature, rho: jax.Array, residual: jax.Array
) -> jax.Array:
    """A sketch misses much of the curvature, so the step needs the batch's own Hessian."""
    times = jax.linearize(jax.grad(batch.fun), batch.iterate.params)[1]
    found = newton_step(
        TRACED,
        times,
        curvature.metric.solve,
        residual,
        damping=rho,
        rtol=0,
        most_products=_PRODUCTS,
    )
    return found.step + 0 * found.curvature  # A Hessian that is not finite fails the step.
