"""One batch at three points, and what it adds to the sums of its epoch.

At the iterate it gives the step. At the anchor it gives α_j = ∇f_j(anchor) − ∇f(anchor), so no
table is needed. At the candidate it adds to the sums from which f and ∇f will be known there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxsan._jax import trees
from jaxsan._jax.linalg import matmul
from jaxsan._jax.trees import PyTree
from jaxsan._solvers.streaming import decay, guards
from jaxsan._solvers.streaming.state import SHARES, Anchor, Epoch, Sums


class Point(NamedTuple):
    params: jax.Array
    value: jax.Array
    grad: jax.Array


class Batch(NamedTuple):
    """All vectors are flattened parameters.

    Attributes:
        fun: f_j, with any weight decay.
        iterate: The parameters, drawn toward the anchor if this batch needs that.
        times: Multiplies by ∇²f_j at the iterate.
        retreat: Draws any point toward the anchor in that way, unless told that it is fine.
        is_usable: Whether the parameters are finite, and so is f_j at the anchor.
        lost_grad, wrong_grad: Whether the given gradient is not finite, or is not that of f_j.
        largest_grad: The largest norm so far of a batch's gradient at the anchor.
    """

    fun: guards.Function
    anchor: Point
    candidate: Point
    iterate: Point
    alpha: jax.Array
    times: guards.Function
    retreat: Callable[[jax.Array, jax.Array], jax.Array]
    is_usable: jax.Array
    lost_grad: jax.Array
    wrong_grad: jax.Array
    largest_grad: jax.Array


def evaluate(
    fun: Callable[[PyTree], jax.Array],
    given: PyTree,
    params: PyTree,
    anchor: Anchor,
    epoch: Epoch,
    largest_grad: jax.Array,
    eps: float,
) -> Batch:
    w, unravel = ravel_pytree(params)

    def plain(w: jax.Array) -> jax.Array:
        return fun(unravel(w)).astype(w.dtype)

    points = jnp.stack([anchor.params, epoch.candidate, w])
    values, grads = jax.vmap(jax.value_and_grad(plain))(points)
    is_usable = trees.all_finite((values[0], grads[0], w))
    is_inside = trees.all_finite((values[2], grads[2]))  # If not, w has left the domain: no fault.
    largest_grad = jnp.maximum(largest_grad, jnp.where(is_usable, trees.norm(grads[0]), 0))
    strengths, agrees = decay.explained(given, unravel(grads[2]), params, eps**0.5 * largest_grad)
    values, grads = values + matmul(points**2, strengths) / 2, grads + strengths * points
    old, candidate, now = map(Point, points, values, grads)
    alpha = jnp.where(anchor.value == jnp.inf, 0, old.grad - anchor.grad)

    def f(w: jax.Array) -> jax.Array:
        return plain(w) + matmul(w**2, strengths) / 2

    def ceiling(move: jax.Array) -> jax.Array:
        """One batch may not undo more than all before it have changed."""
        sums = epoch.sums
        allowance = sums.swing + jnp.abs(old.value) + sums.size / jnp.maximum(sums.number, 1)
        return old.value + matmul(alpha, move) + allowance

    def retreat(w: jax.Array, is_fine: jax.Array) -> jax.Array:
        return guards.retreat(f, old.params, w, ceiling, is_fine | ~is_usable)

    w = retreat(w, now.value <= ceiling(w - old.params))
    (value, grad), linear = jax.linearize(jax.value_and_grad(f), w)
    return Batch(
        f,
        old,
        candidate,
        Point(w, value, grad),
        alpha,
        lambda v: linear(v)[1],
        retreat,
        is_usable,
        lost_grad=is_inside & ~trees.all_finite(given),
        wrong_grad=is_inside & ~agrees,
        largest_grad=largest_grad,
    )


def shrunk(params: jax.Array, grad: jax.Array, share: jax.Array | float) -> jax.Array:
    """A parameter with no gradient at all may be under `stop_gradient`, and keeps its value."""
    return jnp.where(grad == 0, params, share * params)


def terms(batch: Batch, is_first: jax.Array, with_model: bool) -> Sums:
    anchor, candidate, iterate = batch.anchor, batch.candidate, batch.iterate
    offset, moved = iterate.params - candidate.params, iterate.params - anchor.params
    bent = batch.times(offset) if with_model else jnp.zeros_like(offset)
    base = jnp.where(is_first, shrunk(candidate.params, candidate.grad, 0), anchor.params)
    shares = jnp.array(SHARES, offset.dtype)[:, None]
    return Sums(
        number=jnp.ones_like(anchor.value),
        value=anchor.value,
        size=jnp.abs(anchor.value),
        candidate_value=candidate.value,
        rise=candidate.value - anchor.value,
        anchor_grad=anchor.grad,
        candidate_grad=candidate.grad,
        trials=jax.vmap(batch.fun)(base + shares * (candidate.params - base)) - anchor.value,
        swing=jnp.abs(iterate.value - anchor.value - matmul(batch.alpha, moved)),
        model_grad=iterate.grad - bent,
        scatter=jnp.abs(matmul(offset, bent)),
    )
