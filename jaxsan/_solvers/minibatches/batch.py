"""One batch at three points.

At the iterate it gives the step. At the anchor it gives α_j = ∇f_j(anchor) − ∇f(anchor), so no
table is needed. At the candidate it adds to the sums from which f and ∇f will be known there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsan._jax import trees
from jaxsan._jax.batching import select
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._solvers.minibatches import decay, guards
from jaxsan._solvers.minibatches.state import Anchor, Numbers


class Point(NamedTuple):
    params: jax.Array
    value: jax.Array
    grad: jax.Array


class Batch(NamedTuple):
    """All vectors are flattened parameters.

    Attributes:
        fun: f_j, with any weight decay.
        iterate: The parameters, or the anchor if they are wild.
        origin_value: In the first epoch, f_j at the `origin` of the candidate.
        drift: α·(parameters − anchor).
        allowance: How far f_j − α·w may rise above the anchor's before a point counts as wild.
        has_diverged: Whether the parameters are. Earlier batches could not see that.
        is_usable: Whether the parameters are finite, and so is f_j at the anchor.
        lost_grad, wrong_grad: Whether the given gradient is not finite, or is not that of f_j.
        grad_norm: Of f_j at the anchor.
    """

    fun: guards.Function
    anchor: Point
    candidate: Point
    iterate: Point
    origin_value: jax.Array
    alpha: jax.Array
    drift: jax.Array
    allowance: jax.Array
    has_diverged: jax.Array
    is_usable: jax.Array
    lost_grad: jax.Array
    wrong_grad: jax.Array
    grad_norm: jax.Array


def origin(params: jax.Array, grad: jax.Array) -> jax.Array:
    """Zero, but for parameters with no gradient at all, which may be under `stop_gradient`."""
    return jnp.where(grad == 0, params, 0)


def evaluate(
    fun: Callable[[PyTree], jax.Array],
    given: PyTree,
    params: PyTree,
    anchor: Anchor,
    candidate: jax.Array,
    so_far: Numbers,
    rounding: jax.Array,
) -> Batch:
    """`rounding` is the difference from the `given` gradient that never counts as a mistake."""
    layout, is_first = Layout.of(params), anchor.value == jnp.inf

    def plain(w: jax.Array) -> jax.Array:
        return fun(layout.tree(w)).astype(w.dtype)

    # In the first epoch the candidate is also the anchor, which leaves room for another point.
    w, theirs = layout.flat(jnp, params), layout.flat(jnp, given)
    points = [jnp.where(is_first, origin(candidate, theirs), anchor.params), candidate, w]
    values, grads = jax.vmap(jax.value_and_grad(plain))(jnp.stack(points))
    strengths, agrees = decay.explained(given, layout.tree(grads[2]), params, rounding)
    grads = [g + strengths * x for g, x in zip(grads, points, strict=True)]
    old_grad = jnp.where(is_first, grads[1], grads[0])
    alpha = jnp.where(is_first, 0, old_grad - anchor.grad)
    *penalties, drift, square, at_anchor, at_iterate, at_given = trees.sums(
        *(strengths * x * x / 2 for x in points),
        alpha * (w - anchor.params),
        old_grad**2,
        *(0 * old_grad + 0 * w, 0 * grads[2], 0 * theirs),  # Each sum is NaN or zero.
    )
    other, new, now = map(Point, points, map(jnp.add, values, penalties), grads)
    old = select(is_first, new, other)

    # One batch may not undo more than all before it have changed.
    allowance = so_far.swing + jnp.abs(old.value) + so_far.size / jnp.maximum(so_far.count, 1)
    is_inside = jnp.isfinite(now.value + at_iterate)  # If not, w has left the domain: no fault.
    has_diverged = ~is_inside | (now.value > old.value + drift + allowance)
    return Batch(
        lambda w: plain(w) + jnp.sum(strengths * w * w) / 2,
        old,
        new,
        select(has_diverged, old, now),
        jnp.where(jnp.isfinite(other.value), other.value, jnp.inf),
        alpha,
        drift,
        allowance,
        has_diverged,
        is_usable=jnp.isfinite(old.value + at_anchor),
        lost_grad=is_inside & jnp.isnan(at_given),
        wrong_grad=is_inside & ~agrees,
        grad_norm=jnp.sqrt(square),
    )
