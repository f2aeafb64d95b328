"""Finds a direction along which f falls for ever, so that a small gradient means nothing."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxsan import _trees
from jaxsan._batching import select
from jaxsan._linalg import per_row
from jaxsan._problems import hessian
from jaxsan._problems.base import Problem
from jaxsan._problems.glm import GLM
from jaxsan._trees import PyTree

_SATURATED = 0.05  # A slope below this share of the mean one may belong to a row that has escaped.
_ROUNDS = 6


def intercept_escapes(problem: GLM) -> jax.Array:
    """Whether all the rows pull an intercept one way, as when a class has none."""
    zeros = jnp.zeros((problem.num_examples, *problem.loss.margin_shape), problem.dtype)
    slopes = problem.weighted(problem.loss.slope(zeros, problem.targets))
    up, down = (problem.device_max(jnp.any(x, axis=0)) for x in (slopes < 0, slopes > 0))
    return problem.intercept & problem.falls_along(zeros + up - down)


def class_escapes(problem: GLM, params: jax.Array) -> jax.Array:
    """Whether one class's own free parameters separate it from the rest. No system is solved, so
    this holds where nearly collinear columns hide the direction from `runaway_columns`.
    """
    moves = problem.multiply(jnp.where(per_row(problem.strengths() == 0, params), params, 0))
    moves -= jnp.mean(moves, axis=1, keepdims=True)
    is_right = jnp.where(problem.loss.gains(moves, problem.targets)[1], moves < 0, moves > 0)
    is_wrong = ~is_right & per_row(problem.has_weight(), moves)
    return jnp.any(~problem.device_max(jnp.any(is_wrong, axis=0)))


def runaway_columns(
    problem: GLM, params: jax.Array, preconditioner: hessian.Preconditioner
) -> jax.Array:
    """The columns of such a direction, as a mask. It is all false if none is found.

    The candidate is the part of w that only saturated rows see. It is then checked on every row.
    """
    y, n, sweep = problem.targets, problem.num_examples, problem.sweep(params)
    eps, is_free = float(jnp.finfo(problem.dtype).eps), per_row(problem.strengths() == 0, params)
    slope, curvature, squares = problem.device_mean(
        (
            jnp.mean(jnp.abs(sweep.slopes)),
            jnp.mean(sweep.curvatures),
            problem.moments(problem.has_weight().astype(problem.dtype) / n)[1],
        )
    )
    if problem.has_l1:  # It has no curvature to pull the penalised part back to zero.
        preconditioner = problem.preconditioner_on(params, is_free & jnp.ones(params.shape, bool))
        params = jnp.where(is_free, params, 0)
    present = per_row(problem.has_weight(), sweep.margins)
    weights = per_row(sweep.curvatures + _SATURATED * curvature, sweep.margins) / n

    def gains(v: jax.Array) -> jax.Array:
        return problem.loss.gains(v, y)[0]

    def attempt(carry: tuple[jax.Array, ...]) -> Any:
        may_grow, _, rounds = carry

        def times(v: jax.Array) -> jax.Array:
            found, pull_back = jax.vjp(gains, problem.multiply(v))
            (terms,) = pull_back(jnp.where(present & ~may_grow, weights * found, 0))
            of_rows = problem.device_mean(problem.combine(terms))
            return of_rows + problem.penalty_curvature(params) * v

        v = params + hessian.newton_step(times, times(params), preconditioner)
        if problem.loss.margin_shape:
            v -= jnp.mean(v, axis=1, keepdims=True)
        sizes = jnp.abs(v) * per_row(jnp.sqrt(squares), v)
        v = jnp.where(is_free & (sizes > eps**0.4 * jnp.max(sizes)), v, 0)
        found, terms = gains(problem.multiply(v)), problem.multiply(v**2, True).reshape(n, -1)
        # Each row is also held to its own terms, or one far outlier would excuse all the others.
        largest = problem.device_max(jnp.max(jnp.where(present, found, 0)))
        slack = eps**0.35 * jnp.minimum(per_row(jnp.sqrt(terms.max(axis=1)), found), largest)
        wrong = present & ((found < -slack) | (~may_grow & (found > slack)))
        grows = present & may_grow & (found > jnp.maximum(slack, 0.1))
        is_wrong, does_grow = (problem.device_max(jnp.any(x)) for x in (wrong, grows))
        columns = (v != 0).reshape(len(v), -1).any(axis=1) & does_grow & ~is_wrong
        again = does_grow & problem.device_max(jnp.any(wrong & may_grow))
        return may_grow & ~wrong, columns, jnp.where(again, rounds + 1, _ROUNDS)

    saturated = jnp.abs(problem.loss.slope(sweep.margins, y)) <= _SATURATED * slope
    may_grow = present & problem.loss.gains(sweep.margins, y)[1] & saturated
    possible = jnp.any(is_free) & problem.device_max(jnp.any(may_grow))
    start = (may_grow, jnp.zeros(len(params), bool), jnp.where(possible, 0, _ROUNDS))
    return lax.while_loop(lambda carry: carry[2] < _ROUNDS, attempt, start)[1]


def falls_for_ever(problem: Problem, params: PyTree, grad: PyTree, step: PyTree) -> jax.Array:
    """Whether f still falls at four Newton steps, and has not begun to rise at a thousand."""
    # The parameters that run away keep growing by a share of their size. The others' small steps
    # would hide that, so they are left out.
    growing = jax.tree.map(
        lambda d, w: jnp.where((d * w > 1e-3 * w * w) & (d * w < w * w), d, 0), step, params
    )
    step = select(_trees.norm(growing) > 0, growing, step)

    def slope_at(length: jax.Array) -> jax.Array:
        return _trees.vdot(problem.evaluate(_trees.add_scaled(params, length, step))[1], step)

    near, far = lax.map(slope_at, jnp.array([4, 1000], _trees.dtype(params)))
    decrement = -_trees.vdot(grad, step)
    # Along a direction that f does not see, rounding error is a slope that never ends.
    scale = problem.device_mean(problem.gradient_scale(params))
    rounding = _trees.precision(params).eps * _trees.vdot(scale, jax.tree.map(jnp.abs, step))
    return (decrement > rounding) & (near < -1e-3 * decrement) & (jnp.abs(far) < 1e-2 * decrement)
