"""The block steps of `adaptive_san` on a GLM. On XLA they replace the steps on dense rows.

b row steps with D are one block step with the metric D⁻¹/b. So M = D⁻¹/n, and ρ is the number of
blocks. As in a row step, ∇R is held at the anchor, and its curvature is left to M.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxsan._batching import if_any, select
from jaxsan._linalg import per_row
from jaxsan._problems.glm import GLM
from jaxsan._problems.matrices import Dense
from jaxsan._solvers.adaptive import blocks
from jaxsan._solvers.adaptive.metrics import Full, Metric
from jaxsan._solvers.adaptive.row_steps import Plan, Walk
from jaxsan._solvers.adaptive.state import GLMState, total_share

_STEPS = 16  # An epoch has about this many: as blocks, or as iterations within fewer blocks.
_FEWEST_BLOCKS = 4  # Fewer leave their noise in the average, and lose to one exact block.

# The least iterations in a block. A full metric is near the Hessian, unless classes share it.
_FULL_ITERATIONS, _ROUGH_ITERATIONS = 2, 5


def apply_to(problem: GLM, metric: Metric) -> bool:
    return problem.backend == "xla" and isinstance(metric.matrix(problem), Dense)


def cut(problem: GLM, metric: Metric) -> blocks.Blocks:
    """The noise of a block grows with the parameters, so many of those ask for few blocks."""
    n, parameters = problem.num_examples, math.prod(problem.params_shape)
    number = blocks.cut(n, min(_STEPS, round(math.sqrt(n / parameters)))).number
    number = number if number >= _FEWEST_BLOCKS else blocks.cut(n, 1).number
    if isinstance(metric, Full) and not problem.loss.margin_shape:
        return blocks.Blocks(n, number, _FULL_ITERATIONS)
    return blocks.Blocks(n, number, max(_ROUGH_ITERATIONS, _STEPS // number))


def steps(problem: GLM, state: GLMState, count: jax.Array) -> tuple[Plan, Walk]:
    """Passes the next `count` places, and steps on the blocks that end within them."""
    plan, walk, position = state.work.plan, state.work.walk, state.position
    n, dtype, parts = problem.num_examples, problem.dtype, cut(problem, plan.metric)

    def run(sums: tuple[jax.Array, jax.Array], due: jax.Array) -> tuple[jax.Array, jax.Array]:
        return select(due, _sums(problem, state, parts, count), sums)

    due = parts.done_by(position + count) > parts.done_by(position)
    total, average = if_any(due, run, (jnp.zeros_like(walk.total),) * 2)
    # A walk implies a move by −drift at each place, which a block's step already includes. It is
    # offset within the epoch, and dropped at its end: a long drift would round the steps away.
    is_last = position + count == n
    kept = jnp.where(is_last, 0, position + count)
    shares = total_share(kept, n, dtype) - total_share(position, n, dtype)
    return plan._replace(drift=jnp.where(is_last, 0, plan.drift)), walk._replace(
        total=walk.total + (total + (kept - position).astype(dtype) * plan.drift),
        average=walk.average + (average + shares * plan.drift),
    )


def _sums(
    problem: GLM, state: GLMState, parts: blocks.Blocks, count: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The sum of those steps in the metric's coordinates, and that weighted by their shares."""
    work, n, dtype, loss = state.work, problem.num_examples, problem.dtype, problem.loss
    plan, metric = work.plan, work.plan.metric
    if isinstance(metric, Full):  # In its coordinates D = I.
        grad, start = plan.drift, work.walk.total - state.position.astype(dtype) * plan.drift
    else:
        grad, start = state.anchor.grad, work.displacement(state.position)
    seed = problem.device_seed(state.sampler.seed_of_lap())
    drawn = None
    if parts.number > 1:
        drawn = blocks.visits_for(work.curvatures * plan.norms, parts.number, seed)

    def solve(residual: jax.Array) -> jax.Array:
        return n * (residual if isinstance(metric, Full) else metric.direction(residual))

    def step_of(block: jax.Array, total: jax.Array) -> jax.Array:
        rows: Any
        rows, weights = ..., jnp.ones(n, dtype)
        if drawn is not None:
            rows, weights = drawn.at(parts.places(block, seed))
        matrix = Dense(metric.matrix(problem).values[rows].astype(dtype))
        anchored, y = plan.margins[rows], problem.targets[rows]
        t = anchored + matrix.matvec(start + total)

        def mean(terms: jax.Array) -> jax.Array:
            terms = problem.weighted(terms, rows) * per_row(weights / parts.size, terms)
            return matrix.rmatvec(terms)

        def times(v: jax.Array) -> jax.Array:
            return mean(loss.curvature_times(t, y, matrix.matvec(v)))

        # Not the walk's slopes, which row steps may have moved from the anchor's.
        residual = mean(loss.slope(anchored, y) - loss.slope(t, y)) - grad
        return blocks.step(residual, times, solve, parts.number, parts.iterations)

    zero = jnp.zeros_like(start)
    return blocks.run(parts, state.position, count, step_of, zero, zero)
