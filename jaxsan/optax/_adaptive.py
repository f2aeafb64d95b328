"""`adaptive_san` as an optax gradient transformation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxsan._jax import programs, trees
from jaxsan._jax.placement import is_under_jit, with_standard_arithmetic
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._problems import closures
from jaxsan._solvers.minibatches.state import AdaptiveSANOptState, Anchor, check_fits, start
from jaxsan._solvers.minibatches.step import step
from jaxsan.optax import _call


def adaptive_san(num_examples: int) -> optax.GradientTransformationExtraArgs:
    """SAN with a learned metric and a safeguard, for an optax loop. It has no learning rate.

    It minimises f(w) = (1/n) Σ f_j(w) over n mini-batches of raw data. Call
    `update(grads, state, params, value_fn=f, **extra)`, where `grads` is ∇f_j(w) and
    `f(params, ...)` is f_j(w), penalty included. `f` gets those keywords of `extra` that its
    signature names, or all of them if it has `**kwargs`. The update is

        d = −(ρM + ∇²f_j(w))⁻¹ (∇f_j(w) − α_j),    α_j = ∇f_j(anchor) − ∇f(anchor),

    solved roughly. M is learned from the batches' Hessians. Every n calls are an epoch, whose last
    update is a longer one, from all that it has seen. Updates carry their sign: add them with
    `optax.apply_updates`. Stop on `state.grad_norm`, and read `state.status`.

    The rows may be dealt into new batches for each epoch. If batches are drawn with replacement,
    pass each one's number as `index`, and an epoch then lasts until all have come up. Under
    `optax.masked` or `optax.partition`, pass `all_params=params`, so that `f` gets every leaf.

    Args:
        num_examples: n, the number of batches in an epoch.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsan, optax
        >>> batches = jnp.array([[0.0, 100.0], [200.0, 500.0]])
        >>> def loss(w, batch):
        ...     return jnp.mean((w / 1000 - batch) ** 2)
        >>> optimizer = jaxsan.optax.adaptive_san(num_examples=2)
        >>> @jax.jit
        ... def step(w, state, batch):
        ...     grads = jax.grad(loss)(w, batch)
        ...     updates, state = optimizer.update(grads, state, w, value_fn=loss, batch=batch)
        ...     return optax.apply_updates(w, updates), state
        >>> w = jnp.zeros(())
        >>> state = optimizer.init(w)
        >>> while state.grad_norm > 1e-6:
        ...     for batch in batches:
        ...         w, state = step(w, state, batch)
        >>> print(f"{w / 1000:.1f}")
        200.0
    """
    n = _call.check_num_examples(num_examples)

    @with_standard_arithmetic
    def init(params: PyTree) -> AdaptiveSANOptState:
        if _call.is_placeholder(params):
            zero: Any = jnp.zeros(())
            return AdaptiveSANOptState(zero, Anchor(params, zero, params), *[zero] * 10)
        batches, point = _call.known_count(n), _call.widened(_call.check_params(params))
        check_fits(batches, point)
        # Outside `jit`, each of JAX's arrays would compile a program of its own.
        fresh = start(jnp if is_under_jit() else np, batches, Layout.of(point))
        fresh = fresh._replace(anchor=fresh.anchor._replace(params=point))
        return jax.device_put(fresh, may_alias=False)

    @with_standard_arithmetic
    def update(
        updates: PyTree, state: AdaptiveSANOptState, params: PyTree | None = None, **extra_args: Any
    ) -> tuple[PyTree, AdaptiveSANOptState]:
        _call.check_kind("adaptive_san", state, AdaptiveSANOptState)
        batches = state.epoch.batches
        fun, params, index = _call.checked(
            "adaptive_san", updates, params, extra_args, batches, needs_index=False
        )
        _call.check_made_for(state.anchor.params, params, batches, n)
        point, eps = _call.widened(params), float(trees.precision(params).eps)

        def eagerly(w: PyTree) -> jax.Array:
            with jax.ensure_compile_time_eval():
                return fun(w)

        # The user's function is traced once. Outside `jit`, what does not depend on the parameters
        # runs at once. So a slice of the data is an argument, and all batches share one program.
        program, constants = closures.snapshot(fun if is_under_jit() else eagerly, point)
        grads = _call.cast_like(updates, point)
        move, new = _step(program, eps, constants, grads, state, point, index)
        _call.warn_of_change(state.status, new.status)
        return _call.cast_like(move, params), new

    return optax.GradientTransformationExtraArgs(init, update)


@functools.partial(programs.jit, static_argnums=(0, 1))
def _step(
    program: Callable[..., jax.Array], eps: float, constants: tuple[Any, ...], *arguments: PyTree
) -> tuple[PyTree, AdaptiveSANOptState]:
    grads, state, params, index = arguments
    return step(functools.partial(program, *constants), grads, state, params, index, eps)
