"""Shortens a move until one batch allows it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

Function = Callable[[jax.Array], jax.Array]

_HALVINGS = 60


def search(
    fun: Function,
    base: jax.Array,
    move: jax.Array,
    ceiling: jax.Array,
    slope: jax.Array,
    is_needed: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The first t of 1, ½, ¼, ... with fun(base + t·move) ≤ ceiling + t·slope, and that value.

    If there is none, t is zero. Unless the search `is_needed`, t is 1 and `fun` is never called.
    """

    def holds(trial: jax.Array) -> jax.Array:
        length, value = trial
        return ~is_needed | (value <= ceiling + length * slope)

    def halved(trial: jax.Array) -> jax.Array:
        return jnp.stack([trial[0] / 2, fun(base + trial[0] / 2 * move)])

    start = jnp.array([2, jnp.nan], move.dtype)
    trial = lax.while_loop(lambda x: ~holds(x) & (x[0] > 2.0**-_HALVINGS), halved, start)
    return jnp.where(holds(trial), jnp.minimum(trial[0], 1), 0), trial[1]
