"""One batch at three points.

At the iterate it gives the step. At the anchor it gives α_j = ∇f_j(anchor) − ∇f(anchor), so no
table is needed. At the candidate it adds to the sums from which f and ∇f will be known there.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsan._engine.model import Function, LinearMap, Point, Rows
from jaxsan._jax import trees
from jaxsan._jax.batching import select
from jaxsan._jax.control import TRACED, Control
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._solvers.minibatches import chain
from jaxsan._solvers.minibatches.epoch import Numbers
from jaxsan._solvers.minibatches.state import AdaptiveSANOptState

Loss = Callable[[PyTree], jax.Array]

# Under dropout, α_j adds noise of its own, and the iterates of a network are far from the anchor.
# Such a control variate cancels the most noise if only a share of it is used.
_SHARE_IF_NOISY = 0.7


@dataclasses.dataclass
class BatchFunction(Function):
    """f_j as the engine takes it: the loss, plus a weight decay, less `tilt`·(w − `origin`)."""

    loss: Callable[[jax.Array], jax.Array]
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    eps: float
    decay: jax.Array
    tilt: jax.Array
    origin: jax.Array
    control: Control = TRACED

    def point(self, w: jax.Array, value: jax.Array, grad: jax.Array) -> Point:
        """From the value and the gradient of the loss alone. Nothing reads its norm."""
        value += trees.sums(self.decay * w * w / 2 - self.tilt * (w - self.origin))[0]
        return Point(w, value, grad + self.decay * w - self.tilt, self.number(0), jnp.abs(value))

    def evaluate_smooth(self, params: jax.Array, rows: Rows | None) -> Point:
        return self.point(params, *jax.value_and_grad(self.loss)(params))

    def hessian_at(self, params: jax.Array, rows: Rows | None) -> LinearMap:
        multiply = jax.linearize(jax.grad(self.loss), params)[1]
        return lambda v: multiply(v) + self.decay * v


class Batch(NamedTuple):
    """f_j at its three points, and what they show.

    Attributes:
        is_free: The parameters that the chain lets move.
        iterate: The parameters, or the anchor if they have strayed.
        extra: By how much the given gradient exceeds that of f_j.
        allowance: How far f_j may rise above the anchor's before a point counts as astray.
        swing: The size of the change in f_j from the anchor to the iterate, α aside.
        has_strayed: Whether the parameters have. The batches that moved them could not see that.
        is_usable: Whether the parameters are finite, and so is f_j at the anchor.
        has_lost_grad: Whether the given gradient is not finite, though that of f_j is.
        is_concave: Whether f_j lies below one of its tangents, as no convex function does.
    """

    function: BatchFunction
    gradients: chain.Gradients
    updates: chain.Updates
    is_free: jax.Array
    anchor: Point
    candidate: Point
    iterate: Point
    alpha: jax.Array
    extra: jax.Array
    allowance: jax.Array
    swing: jax.Array
    has_strayed: jax.Array
    is_usable: jax.Array
    has_lost_grad: jax.Array
    is_concave: jax.Array


def evaluate(
    loss: Loss, given: PyTree, params: PyTree, state: AdaptiveSANOptState, eps: float
) -> Batch:
    """The anchor of `state` is flat."""
    anchor, candidate, so_far = state.anchor, state.epoch.candidate, Numbers(*state.epoch.numbers)
    layout, is_first = Layout.of(params), state.is_first_epoch
    w, theirs = layout.flat(jnp, params), layout.flat(jnp, given)

    def flat_loss(w: jax.Array) -> jax.Array:
        return loss(layout.tree(w)).astype(w.dtype)

    # In the first epoch the candidate is also the anchor, which leaves room for another point. A
    # network is flat at zero, so the tangent there soon shows that it is not convex.
    points = jnp.stack([jnp.where(is_first, 0, anchor.params), candidate, w])
    values, grads = jax.vmap(jax.value_and_grad(flat_loss))(points)
    gradients = state.watch.compare_gradients(
        given, layout.tree(grads[2]), params, state.largest_grad, eps, may_freeze=True
    )
    updates = state.watch.compare_updates(w, eps)
    is_free = ~gradients.is_frozen & ~updates.is_held
    function = BatchFunction(
        flat_loss, layout.shapes, w.dtype, eps, gradients.decay, jnp.zeros_like(w), w
    )
    found = jax.vmap(function.point)(points, values, grads)
    other, new, now = (jax.tree.map(operator.itemgetter(k), found) for k in range(3))
    old = select(is_first, new, other)

    is_noisy = (state.noise > eps**0.5 * old.size) & ~state.curvature.is_convex
    alpha = jnp.where(is_first, 0, old.grad - anchor.grad)
    alpha = jnp.where(is_noisy, _SHARE_IF_NOISY * alpha, alpha)
    drift, tangent, at_iterate, at_anchor, at_given = trees.sums(
        alpha * (w - anchor.params),
        other.grad * (w - other.params),
        *(0 * now.grad, 0 * old.grad + 0 * w, 0 * theirs),  # Each sum is NaN or zero.
    )
    rise = now.value - old.value
    # One batch may not undo more than all before it have changed.
    allowance = so_far.swing + old.size + so_far.size / jnp.maximum(so_far.count, 1)
    is_inside = jnp.isfinite(now.value + at_iterate)  # If not, w has left the domain: no fault.
    has_strayed = ~is_inside | (rise > drift + allowance)
    return Batch(
        function,
        gradients,
        updates,
        is_free,
        old,
        new,
        select(has_strayed, old, now),
        alpha,
        extra=jnp.where(is_free & ~has_strayed & (at_given == 0), theirs - now.grad, 0),
        allowance=allowance,
        swing=jnp.where(has_strayed, 0, jnp.abs(rise - drift)),
        has_strayed=has_strayed,
        is_usable=jnp.isfinite(old.value + at_anchor),
        has_lost_grad=is_inside & jnp.isnan(at_given),
        is_concave=now.value < other.value + tangent - eps**0.5 * (now.size + allowance),
    )
