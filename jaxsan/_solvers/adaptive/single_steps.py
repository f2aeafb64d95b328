"""SAN's step on one row, as `update` makes it. α_j = ∇f_j(anchor) − ∇f(anchor) needs no table.

Learning a metric would cost far more than one row's step, so a diagonal one stands in.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsan._core.status import Status
from jaxsan._engine.plan import averaged_steps
from jaxsan._engine.scaling import PROBES
from jaxsan._jax import hashing, trees
from jaxsan._jax.batching import if_any, select
from jaxsan._jax.control import TRACED, Array
from jaxsan._jax.linalg import per_row
from jaxsan._problems.base import Problem
from jaxsan._problems.linear.margins import Margins
from jaxsan._problems.linear.problem import GLM
from jaxsan._problems.local_model import local_model
from jaxsan._solvers.adaptive.state import AdaptiveState, Drift, RowSteps

_LONGEST = 2  # A step may move its own margin this much further than the others have moved it.


def _share(state: AdaptiveState, n: int) -> Array:
    """The share of the averaged iterates that include this step."""
    return jnp.minimum(
        1, (n - state.position).astype(state.row_steps.damping.dtype) / averaged_steps(n)
    )


def on_any(
    problem: Problem, state: AdaptiveState, index: Array, is_due: Array, linear_solver: str
) -> RowSteps:
    """w += d, where (μ I + ∇²f_j(w)) d = α_j − ∇f_j(w)."""
    anchor, old, layout = state.anchor, state.row_steps, trees.Layout.of(state.anchor.params)
    scale = TRACED.when(is_due & (old.scale == 0), lambda: _trace(problem, state), old.scale)
    alpha = trees.subtract(problem.row_grad(anchor.params, index), layout.tree(anchor.grad))
    ridge = old.damping * scale
    step, status = problem.newton_direction(state.params, index, alpha, ridge, linear_solver)
    has_failed = old.has_failed | (is_due & ((status != Status.RUNNING) | ~trees.all_finite(step)))
    step = select(is_due & ~has_failed, step, trees.zeros_like(step))
    total = trees.add_scaled(old.total, 1, step)
    average = trees.add_scaled(old.average, _share(state, problem.num_examples), step)
    return RowSteps(total, average, scale, old.damping, has_failed, None)


def _trace(problem: Problem, state: AdaptiveState) -> Array:
    """Twice the trace of ∇²f, from random signs. It is proportional to f, as μ must be."""
    layout = trees.Layout.of(state.anchor.params)
    w, places = layout.flat(jnp, state.anchor.params), jnp.arange(layout.size, dtype=np.uint32)
    times = local_model(TRACED, problem, layout).hessian_at(w, None)
    signs = hashing.sign_rows(state.seed, jnp.arange(PROBES), places, layout.dtype)
    trace = jnp.mean(lax.map(lambda v: jnp.abs(TRACED.dot(v, times(v))), signs))
    # Where f is straight at the anchor, a step is about as long as the anchor itself.
    secant = state.anchor.grad_norm / (1 + trees.norm(w))
    scale = jnp.where(jnp.isfinite(trace), jnp.maximum(2 * trace, secant), secant)
    return jnp.maximum(scale, jnp.finfo(scale.dtype).tiny ** 0.5)


def on_linear(problem: GLM, state: AdaptiveState, index: Array, is_due: Array) -> RowSteps:
    """w −= D (∇f(anchor) + δ a_j), which touches only the row's entries.

    δ = (φ'(t) − φ'(t₀)) / (1 + φ''(t) a_jᵀD a_j), for the margins t₀ at the anchor and t now.
    """
    old, anchor, matrix, loss = state.row_steps, state.anchor.params, problem.matrix, problem.loss
    assert old.drift is not None

    def measure(known: tuple[Array, Array], is_due: Array) -> tuple[Array, Array]:
        scale = _step_sizes(problem, state)
        step = -per_row(scale, anchor) * state.anchor.grad.reshape(anchor.shape)
        return select(is_due, (scale, step), known)

    is_due &= ~old.has_failed
    scale, step = if_any(is_due & (old.drift.count == 0), measure, (old.scale, old.drift.step))
    count, y = old.drift.count + is_due, problem.targets[index]
    first = matrix.row_dot(index, lambda k: anchor[k])
    first += 0 if problem.offsets is None else problem.offsets[index]
    moved = matrix.row_dot(index, lambda k: old.total[k] + count * step[k])
    q = matrix.row_dot(index, lambda k: scale[k], power=2)
    residual = problem.weighted(loss.slope(first + moved, y) - loss.slope(first, y), index)
    delta, is_indefinite = loss.damped(first + moved, y, problem.weighted(q, index), residual)
    delta = jnp.where(is_indefinite, residual, delta)
    # Where the loss is nearly straight, Newton's step could overshoot by any amount.
    delta /= jnp.maximum(1, q * jnp.abs(delta).max() / (_LONGEST + jnp.abs(moved).max()))

    has_failed = old.has_failed | (is_due & ~jnp.isfinite(delta).all())
    delta = jnp.where(is_due & ~has_failed, delta, 0)
    share = is_due * _share(state, problem.num_examples)
    sums = matrix.add_row(
        index, lambda k: scale[k], (-delta, -share * delta), (old.total, old.average)
    )
    return RowSteps(
        *sums, scale, old.damping, has_failed, Drift(step, count, old.drift.share + share)
    )


def _step_sizes(problem: GLM, state: AdaptiveState) -> Array:
    """D. The mean of φ''·aᵀD a is a half, and n steps along ∇R do not pass its minimum."""
    rows, w, n = Margins(TRACED, problem), state.anchor.params, problem.num_examples
    curvatures = rows.over_classes(rows.curvatures(rows.at(w), 1.0))
    of_loss = rows.moments(rows.weighted(curvatures))[1]
    of_penalty = rows.penalty.stiffness(w).reshape(len(w), -1).max(axis=1)
    of_penalty += rows.penalty.coupling_diagonal()
    parameters = jnp.sum(jnp.where(of_loss > 0, of_loss / (of_loss + of_penalty), 0))
    damping = jnp.maximum(state.row_steps.damping, 1)
    diagonal = damping * (2 * (1 + parameters) * of_loss + n * of_penalty)
    return jnp.where(diagonal > 0, 1 / diagonal, 0)
