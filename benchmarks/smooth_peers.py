"""L-BFGS, BFGS and Newton's method on a smooth `objective(params, data)`, in one jitted loop."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve

MAX_ITERATIONS = 2000
_HESSIAN_BLOCK = 2**17  # Rows times parameters.

Objective = Callable[[Any, Any], jax.Array]


class Iterate(NamedTuple):
    params: Any
    grad_norm: jax.Array
    count: jax.Array
    state: Any


class Method(NamedTuple):
    """`start(params, data)` and `step(iterate, data)`."""

    start: Callable[[Any, Any], Iterate]
    step: Callable[[Iterate, Any], Iterate]


class Peer:
    """A method compiled ahead of time. It stops at ‖∇f‖ ≤ tol, or after `MAX_ITERATIONS`."""

    def __init__(self, method: Method, params: Any, data: Any, tol: float) -> None:
        def advance(iterate: Iterate, data: Any, until: Any) -> Iterate:
            return jax.lax.while_loop(
                lambda it: (it.grad_norm > tol) & (it.count < until),
                lambda it: method.step(it, data),
                iterate,
            )

        self._params, self._data = jax.device_put((params, data))
        start = jax.jit(method.start)
        self._start = start.lower(self._params, self._data).compile()
        first = self._start(self._params, self._data)
        self._advance = jax.jit(advance).lower(first, self._data, 0).compile()

    def run(self) -> Iterate:
        first = self._start(self._params, self._data)
        return jax.block_until_ready(self._advance(first, self._data, MAX_ITERATIONS))

    def run_for(self, seconds: float) -> tuple[Iterate, bool]:
        """`run` in a few calls, with a look at the clock between. Also whether time ran out."""
        began = time.perf_counter()
        iterate, until = self._start(self._params, self._data), 1
        while True:
            iterate = self._advance(iterate, self._data, until)
            if int(iterate.count) < until or until == MAX_ITERATIONS:
                return iterate, False
            spent = time.perf_counter() - began
            if spent >= seconds:
                return iterate, True
            until = min(4 * until, math.ceil(until * seconds / spent), MAX_ITERATIONS)


@functools.partial(jax.jit, static_argnums=0)
def _measure(objective: Objective, params: Any, data: Any) -> tuple[jax.Array, jax.Array]:
    value, grad = jax.value_and_grad(objective)(params, data)
    return value, optax.tree.norm(grad)


def measure(objective: Objective, params: Any, data: Any) -> tuple[float, float]:
    """f and ‖∇f‖, computed outside any solver."""
    value, norm = _measure(objective, params, data)
    return float(value), float(norm)


def lbfgs(objective: Objective) -> Method:
    """`optax.lbfgs`, reusing the value and gradient from its line search."""
    optimizer = optax.lbfgs()

    def start(params: Any, data: Any) -> Iterate:
        return Iterate(params, jnp.array(jnp.inf, float), jnp.int32(0), optimizer.init(params))

    def step(it: Iterate, data: Any) -> Iterate:
        def f(params: Any) -> jax.Array:
            return objective(params, data)

        value, grad = optax.value_and_grad_from_state(f)(it.params, state=it.state)
        move, state = optimizer.update(
            grad, it.state, it.params, value=value, grad=grad, value_fn=f
        )
        norm = optax.tree.norm(optax.tree.get(state, "grad"))
        return Iterate(optax.apply_updates(it.params, move), norm, it.count + 1, state)

    return Method(start, step)


def bfgs(objective: Objective) -> Method:
    """`optimistix.BFGS`, stepped from here because its own stop does not test the gradient."""
    import optimistix  # Only this peer needs it.

    solver = optimistix.BFGS(rtol=0.0, atol=0.0)

    def f(params: Any, data: Any) -> tuple[jax.Array, None]:
        return objective(params, data), None

    def trial(params: Any, state: Any, data: Any) -> tuple[Any, Any]:
        return solver.step(f, params, data, {}, state, frozenset())[:2]

    def start(params: Any, data: Any) -> Iterate:
        shapes = jax.eval_shape(f, params, data)
        state = solver.init(f, params, data, {}, *shapes, frozenset())
        params, state = trial(params, state, data)  # The first only evaluates the start.
        return Iterate(params, optax.tree.norm(state.f_info.grad), jnp.int32(0), state)

    def step(it: Iterate, data: Any) -> Iterate:
        """One of its steps is one trial of a line search, so an iteration is a whole search."""
        params, state, _ = jax.lax.while_loop(
            lambda c: (c[1].num_accepted_steps == it.state.num_accepted_steps) & (c[2] < 100),
            lambda c: (*trial(c[0], c[1], data), c[2] + 1),
            (it.params, it.state, 0),
        )
        return Iterate(params, optax.tree.norm(state.f_info.grad), it.count + 1, state)

    return Method(start, step)


def newton(objective: Objective) -> Method:
    """Newton's method with a backtracking search. The objective must be a mean over rows."""

    def at(params: Any, count: jax.Array, data: Any) -> Iterate:
        value, grad = jax.value_and_grad(objective)(params, data)
        return Iterate(params, optax.tree.norm(grad), count, (value, ravel_pytree(grad)[0]))

    def step(it: Iterate, data: Any) -> Iterate:
        (value, grad), (w, unravel) = it.state, ravel_pytree(it.params)

        def f(w: jax.Array, rows: Any) -> jax.Array:
            return objective(unravel(w), rows)

        move = -_solve_descending(_hessian(f, w, data), grad)
        # Without the slack, rounding would refuse the last steps.
        ceiling = value + 16 * jnp.finfo(w.dtype).eps * jnp.abs(value)
        size = jax.lax.while_loop(
            lambda t: ~(f(w + t * move, data) <= ceiling + 1e-4 * t * (grad @ move)) & (t > 1e-20),
            lambda t: t / 2,
            jnp.ones((), w.dtype),
        )
        return at(unravel(w + size * move), it.count + 1, data)

    return Method(lambda params, data: at(params, jnp.int32(0), data), step)


def _hessian(f: Objective, w: jax.Array, data: Any) -> jax.Array:
    """`jax.hessian` by blocks of rows, whose intermediate arrays stay in the cache."""
    n = len(jax.tree.leaves(data)[0])
    rows = min(n, max(_HESSIAN_BLOCK // w.size, 1))

    def add_block(i: jax.Array, total: jax.Array) -> jax.Array:
        block = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, i * rows, rows), data)
        return total + rows / n * jax.hessian(f)(w, block)

    total = jax.lax.fori_loop(0, n // rows, add_block, jnp.zeros((w.size, w.size), w.dtype))
    if rest := n % rows:
        total += rest / n * jax.hessian(f)(w, jax.tree.map(lambda x: x[-rest:], data))
    return total


def _solve_descending(hessian: jax.Array, grad: jax.Array) -> jax.Array:
    """H⁻¹g by Cholesky. If H is indefinite, with absolute eigenvalues at a unit diagonal."""

    def indefinite() -> jax.Array:
        diagonal = jnp.abs(jnp.diag(hessian))
        scale = jnp.where(diagonal > 0, diagonal, 1) ** -0.5
        values, vectors = jnp.linalg.eigh(scale[:, None] * hessian * scale)
        values = jnp.maximum(jnp.abs(values), 1e-10 * jnp.max(jnp.abs(values)))
        return scale * (vectors @ ((scale * grad) @ vectors / values))

    factor = jnp.linalg.cholesky(hessian)
    return jax.lax.cond(
        jnp.isfinite(factor).all(), lambda: cho_solve((factor, True), grad), indefinite
    )
