"""Forward derivatives of a user's function, which may have only a reverse rule."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxsan._jax.trees import PyTree


def jvp(fun: Callable[[PyTree], jax.Array], x: PyTree, v: PyTree) -> tuple[jax.Array, jax.Array]:
    """`jax.jvp`, but through a `custom_vjp` it transposes the pullback, which is slower."""
    if not _has_reverse_rule(jax.make_jaxpr(fun)(x)):
        return jax.jvp(fun, (x,), (v,))
    value, pull_back = jax.vjp(fun, x)
    return value, jax.vjp(pull_back, jnp.zeros_like(value))[1]((v,))[0]


def _has_reverse_rule(node: object) -> bool:
    if isinstance(node, tuple | list):
        return any(map(_has_reverse_rule, node))
    return any(
        e.primitive.name == "custom_vjp_call" or _has_reverse_rule(list(e.params.values()))
        for e in getattr(node, "eqns", ())
    )
