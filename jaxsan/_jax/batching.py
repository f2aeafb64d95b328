"""Control flow that stays cheap under `vmap`.

With a batched predicate, `lax.cond` runs both branches and `lax.while_loop` copies its whole
carry on every turn. Reducing the predicate over the batch first keeps both as they are alone.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def batch_max(x: jax.Array) -> jax.Array:
    """The largest `x` (for booleans, any) over all enclosing `vmap`s. The result is unbatched."""
    return x


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: list[bool], x: jax.Array) -> tuple[jax.Array, bool]:
    if batched[0]:
        x = jnp.max(x, axis=0) if size else jnp.zeros(x.shape[1:], x.dtype)
    return batch_max(x), False


def select(condition: jax.Array, new: T, old: T) -> T:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), new, old)


@jax.custom_batching.custom_vmap
def _given_any(condition: jax.Array) -> jax.Array:
    """`condition`, given that it holds for some member: true, unless it is batched."""
    return jnp.ones((), bool)


@_given_any.def_vmap
def _given_any_rule(size: int, batched: list[bool], condition: jax.Array) -> tuple[jax.Array, bool]:
    return (condition, True) if batched[0] else (_given_any(condition), False)


def if_any(condition: jax.Array, fun: Callable[[T, jax.Array], T], carry: T) -> T:
    """`fun(carry, condition)` if `condition` holds for any member of the batch, else `carry`.

    `fun` must leave the other members as they are. Alone, the condition that it gets is the
    constant True, so whatever it selects on that costs nothing.
    """

    # A loop of zero or one turns: unlike lax.cond, it updates its carry in place.
    def turn(loop: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        return jnp.zeros((), bool), fun(loop[1], _given_any(condition))

    return lax.while_loop(lambda loop: loop[0], turn, (batch_max(condition), carry))[1]


def while_any(goes_on: Callable[[T], jax.Array], fun: Callable[[T, jax.Array], T], carry: T) -> T:
    """Repeats `if_any` for as long as the condition holds for some member."""
    return lax.while_loop(
        lambda carry: batch_max(goes_on(carry)),
        lambda carry: fun(carry, _given_any(goes_on(carry))),
        carry,
    )


def when_any(condition: jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where `condition` holds. It runs only if that is so for some member."""

    def taken() -> T:
        return select(_given_any(condition), compute(), otherwise)

    return lax.cond(batch_max(condition), taken, lambda: otherwise)
