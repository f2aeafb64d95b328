"""Forward derivatives of a user's function, which may have only a reverse rule."""

from collections.abc import Callable, Iterable, Iterator

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxsan._jax.trees import PyTree

REVERSE_RULE = "custom_vjp_call"


def jvp(fun: Callable[[PyTree], jax.Array], x: PyTree, v: PyTree) -> tuple[jax.Array, jax.Array]:
    """`jax.jvp`, but through a `custom_vjp` it transposes the pullback, which is slower."""
    if REVERSE_RULE not in primitives(jax.make_jaxpr(fun)(x).eqns):
        return jax.jvp(fun, (x,), (v,))
    value, pull_back = jax.vjp(fun, x)
    return value, jax.vjp(pull_back, jnp.zeros_like(value))[1]((v,))[0]


def primitives(equations: Iterable[JaxprEqn]) -> Iterator[str]:
    """The names of their operations, and of all that those call."""
    for equation in equations:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from primitives(inner.eqns)
