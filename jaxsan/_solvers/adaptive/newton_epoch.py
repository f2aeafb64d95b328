"""An epoch of `adaptive_san` that is one Newton step on all rows: the block step with one block.

With the safeguard, it needs about as many epochs as row steps do. So a GLM takes it if forming the
Hessian costs less than they would. The state is that of `glm_epoch`, and `update` still steps.
"""

import functools

import jax
import jax.numpy as jnp

from jaxsan._batching import if_any
from jaxsan._linalg import matmul
from jaxsan._problems.glm import GLM
from jaxsan._solvers.adaptive import glm_epoch, metrics
from jaxsan._solvers.adaptive.glm_epoch import GLMWork
from jaxsan._solvers.adaptive.glm_plane import Direction
from jaxsan._solvers.adaptive.state import Closing, GLMState

_MANY_ROWS = 2000  # With fewer, the time goes to calling JAX anyway.

# Costs, in multiply-adds of a dense matrix product. A row step has one of its own, and one for each
# entry, dense or scattered. A sparse row's outer product costs as much as a wider dense one.
_STEP, _DENSE_ENTRY, _SPARSE_ENTRY, _WIDENING = 950, 18, 70, 3
_DIAGONAL_EPOCHS = 2  # For each Newton step. It can be many more.


def is_cheapest(problem: GLM) -> bool:
    """From the shapes alone. Not on a shard, nor with a function that may not be convex."""
    n, d = problem.matrix.shape
    is_plain = problem.has_rank_one_hessians and problem.native_obstacle() is None
    if not is_plain or problem.axes or n < _MANY_ROWS or d > metrics.FULL_LIMIT:
        return False
    entries = problem.matrix.values.size / n
    width = min(d, _WIDENING * entries) if problem.backend == "native" else d
    if metrics.choose(problem, "auto") is metrics.Full:
        row_steps = _STEP + _DENSE_ENTRY * d + width * d / 4  # The last is for the metric's rows.
    else:
        row_steps = _DIAGONAL_EPOCHS * (_STEP + _SPARSE_ENTRY * entries)
    epochs = 5 if problem.loss.is_quadratic else 1  # Least squares needs only one Newton step.
    return width**2 / 2 + d**3 / n <= epochs * row_steps


per_row_leaves, check_fits = glm_epoch.per_row_leaves, glm_epoch.check_fits
start = functools.partial(glm_epoch.start, is_newton=True)
restart = functools.partial(glm_epoch.restart, is_newton=True)


def open_epoch(problem: GLM, state: GLMState, opening: jax.Array) -> GLMWork:
    """A drift of zero says that no row steps are planned."""
    plan = state.work.plan
    return state.work._replace(plan=plan._replace(drift=jnp.where(opening, 0, plan.drift)))


def step(
    problem: GLM, state: GLMState, index: jax.Array | None, taken: jax.Array, _: str
) -> GLMWork:
    """A row step, which moves the iterate until the epoch closes, and has no say in its end."""

    def plan(work: GLMWork, due: jax.Array) -> GLMWork:
        bounded = work._replace(curvatures=problem.sweep(state.anchor.params).curvatures)
        planned = glm_epoch.open_epoch(problem, state._replace(work=bounded), due)
        work = planned._replace(curvatures=work.curvatures)
        # The places that `steps` has passed did not move.
        passed = jnp.where(due, state.position, 0).astype(problem.dtype) * work.plan.drift
        return work._replace(walk=work.walk._replace(total=work.walk.total + passed))

    work = if_any(taken & jnp.all(state.work.plan.drift == 0), plan, state.work)
    return glm_epoch.step(problem, state._replace(work=work), index, taken, _)


def steps(problem: GLM, state: GLMState, count: jax.Array, _: str) -> GLMWork:
    return state.work


def close_epoch(problem: GLM, state: GLMState, closing: jax.Array) -> Closing:
    work, grad = state.work, state.anchor.grad
    hessian = problem.gram(work.curvatures) / problem.num_examples + jnp.diag(problem.strengths())
    root = problem.inverse_root(hessian)

    def solve(v: jax.Array) -> jax.Array:
        return matmul(root, matmul(v, root))

    step = solve(-grad)
    if problem.loss.is_quadratic:  # This undoes the root's ridge, which could cost a second epoch.
        step -= solve(grad + matmul(hessian, step))
    plane = Direction(step, problem.multiply(step)), Direction(state.move, work.move_margins)
    return glm_epoch.close_in(plane, problem, state, closing, is_newton=True)
