"""What one batch can say about a point and about a step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxsan._jax.linalg import matmul

Function = Callable[[jax.Array], jax.Array]

_HALVINGS = 60
_DECREASE = 0.25  # Of what the slope promises.


def _halved_until(holds: Function, known: jax.Array, like: jax.Array) -> jax.Array:
    """The first of 1, ½, ¼, ... that `holds`, or else zero. `known` says that 1 needs no test."""

    def turn(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        length = carry[0] / 2
        return length, holds(length)

    start = jnp.where(known, 1, 2).astype(like.dtype), known
    length, found = lax.while_loop(lambda c: ~c[1] & (c[0] > 2.0**-_HALVINGS), turn, start)
    return jnp.where(found, length, 0)


def retreat(
    fun: Function, anchor: jax.Array, w: jax.Array, ceiling: Function, is_fine: jax.Array
) -> jax.Array:
    """`w`, drawn toward the anchor until `fun` is under `ceiling(w − anchor)`.

    Earlier batches could not see that w is wild for this one, and its curvature there would spoil
    the metric.
    """

    def holds(length: jax.Array) -> jax.Array:
        move = length * (w - anchor)
        return fun(anchor + move) <= ceiling(move)

    length = _halved_until(holds, is_fine, w)
    return jnp.where(length == 1, w, anchor + length * (w - anchor))


def backtrack(
    fun: Function,
    w: jax.Array,
    value: jax.Array,
    grad: jax.Array,
    step: jax.Array,
    alpha: jax.Array,
    eps: float,
) -> jax.Array:
    """The share of `step` with which `fun(w) − α·w` falls enough. `value` and `grad` are at w."""
    slope = matmul((1 - _DECREASE) * alpha + _DECREASE * grad, step)
    # The terms of `fun` may cancel, so its rounding error is taken generously.
    ceiling = value + eps**0.6 * jnp.abs(value)
    is_lost = ~jnp.isfinite(slope + value)
    return _halved_until(lambda t: fun(w + t * step) <= ceiling + t * slope, is_lost, w)
