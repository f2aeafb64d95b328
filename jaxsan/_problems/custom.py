"""Losses and penalties from the user's own scalar functions."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxsan._core import checks
from jaxsan._core.node import static
from jaxsan._core.types import SameArray
from jaxsan._jax.trees import PyTree
from jaxsan._problems import closures
from jaxsan._problems.linear.losses import Loss
from jaxsan._problems.penalties import Penalty, checked_strength
from jaxsan._stored import stored


@stored
class CustomLoss(Loss):
    """A scalar function, differentiated by JAX. Made by `custom_loss`."""

    fun: Callable[..., jax.Array] = static()
    constants: tuple[jax.Array, ...] = ()

    title = "a custom loss"

    def with_snapshots(self, dtype: DTypeLike) -> Self:
        return closures.node_with_snapshot(self, *[jax.ShapeDtypeStruct((), dtype)] * 2)

    def mean(self, t: SameArray) -> SameArray:
        return t

    def value(self, t: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.vectorize(functools.partial(self.fun, *self.constants))(t, y).astype(t.dtype)


def custom_loss(fun: Callable[[jax.Array, jax.Array], jax.Array]) -> Loss:
    """A loss for `glm` from a scalar function `fun(margin, target)`, convex in the margin.

    JAX derives it twice, and it runs on the XLA back end.

    Examples:
        >>> import jax.numpy as jnp, jaxsan
        >>> log_cosh = jaxsan.custom_loss(lambda t, y: jnp.logaddexp(t - y, y - t))
        >>> problem = jaxsan.glm(jnp.eye(3), jnp.arange(3.0), loss=log_cosh)
        >>> print(jaxsan.solve(problem).status)
        converged
    """
    if not callable(fun):
        raise TypeError(f"fun is a {type(fun).__name__}; pass a function fun(margin, target).")
    # Wrapped, or JAX would keep the trace, and with it the present values of NumPy arrays.
    checks.scalar_function("The loss fun(margin, target)", lambda t, y: fun(t, y), 2)
    return CustomLoss(fun)


@stored
class CustomPenalty(Penalty):
    """A scalar function, differentiated by JAX. Made by `custom_penalty`."""

    fun: Callable[..., jax.Array] = static()
    constants: tuple[jax.Array, ...] = ()

    def with_snapshots(self, dtype: DTypeLike) -> Self:
        return closures.node_with_snapshot(self, jax.ShapeDtypeStruct((), dtype))

    def value(self, w: jax.Array) -> jax.Array:
        return jnp.vectorize(functools.partial(self.fun, *self.constants))(w).astype(w.dtype)


def custom_penalty(fun: Callable[[jax.Array], jax.Array], strength: PyTree = 1.0) -> Penalty:
    """The penalty strength · Σ fun(w_k), for a convex, twice-differentiable scalar `fun`.

    It runs on the XLA back end.

    Examples:
        >>> import jax.numpy as jnp, jaxsan
        >>> penalty = jaxsan.custom_penalty(lambda w: w**2 + w**4, strength=0.1)
        >>> problem = jaxsan.glm(jnp.eye(3), jnp.arange(3.0), loss="squared", penalty=penalty)
        >>> print(jaxsan.solve(problem).status)
        converged
    """
    if not callable(fun):
        raise TypeError(f"fun is a {type(fun).__name__}; pass a scalar function fun(w).")
    checks.scalar_function("The penalty fun(w)", lambda w: fun(w), 1)
    _check_entrywise(fun)
    return CustomPenalty(checked_strength(strength), fun)


def _check_entrywise(fun: Callable[[jax.Array], jax.Array]) -> None:
    """Refuses a function that was written for the whole vector, and means another thing there."""
    probes: Any = np.array(
        [[0.3, 0.7, 1.9], [-2.1, -0.4, 0.9], [11, 23, 61]], jnp.result_type(float)
    )
    try:
        programs = [str(jax.make_jaxpr(f)(probes[0])) for f in (lambda w: fun(w), jax.vmap(fun))]
    except Exception:  # It takes only scalars, and so has no other meaning.
        return
    if programs[0] == programs[1]:
        return
    with jax.ensure_compile_time_eval(), jax.debug_nans(False):
        whole = jax.vmap(lambda w: jnp.sum(fun(w)))(probes)
        each = jax.vmap(jax.vmap(fun))(probes).sum(axis=1)
    if not checks.is_traced(whole) and not np.allclose(whole, each, rtol=1e-4, equal_nan=True):
        raise ValueError(
            "The penalty fun(w) ties the entries of a vector together, and it is given one entry "
            "at a time. For a norm of groups use group_lasso, and for wᵀP w use quadratic. Any "
            "other penalty of the whole vector needs a finite_sum, which takes it as it is."
        )
