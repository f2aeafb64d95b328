"""The row steps of `adaptive_san` on a GLM. walk.cc is the same on the kernel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsan._backend import inner_loop
from jaxsan._batching import batch_max
from jaxsan._problems.glm import GLM
from jaxsan._solvers.adaptive import state as states
from jaxsan._solvers.adaptive.metrics import Metric
from jaxsan._stored import stored

# A Newton step that moves a margin by less than this is trusted. After a longer one comes another.
TRUSTED, FIRST_RADIUS, MAX_REPEATS = 0.3, 2.0, 40


@stored
class Walk(NamedTuple):
    """What row steps change. Vectors are in the metric's coordinates.

    Attributes:
        slopes: β_i, the table: α_i is β_i a_i plus a term that all rows share.
        total: The sum of the steps so far.
        centre_total: Its multiple of a diagonal metric's centre, which is held apart.
        average, centre_average: The same, with each step weighted by its `share`.
        saw_nan: Whether the loss was NaN at a finite margin.
    """

    slopes: jax.Array
    total: jax.Array
    centre_total: jax.Array
    average: jax.Array
    centre_average: jax.Array
    saw_nan: jax.Array


@stored
class Plan(NamedTuple):
    """What stays fixed while they do.

    Attributes:
        margins: At the anchor.
        metric: D.
        norms: Each row's aᵀD a.
        drift: D·∇f(anchor). Every step also moves by −drift, which is applied lazily.
    """

    margins: jax.Array
    metric: Metric
    norms: jax.Array
    drift: jax.Array


def project(problem: GLM, index: jax.Array, t: jax.Array, slope: jax.Array, q: jax.Array) -> Any:
    """The δ with β + δ = φ'(t − q δ): SAN's Newton step, repeated if it moves the margin far."""
    loss, y = problem.loss, problem.targets[index]

    def newton(delta: jax.Array) -> jax.Array:
        margin = t - q * delta
        residual = problem.weighted(loss.slope(margin, y), index) - slope - delta
        step, indefinite = loss.damped(margin, y, problem.weighted(q, index), residual)
        return jnp.where(indefinite, residual, step)

    zero = jnp.zeros_like(slope)
    # One step solves a quadratic loss. It keeps the loop all the same: without it XLA reads β again
    # for each use of δ, and so copies all the slopes before it writes one.
    trusted = jnp.inf if loss.is_quadratic else TRUSTED

    def iterate(carry: Any) -> Any:
        delta, last, radius, turned, count = carry
        step = newton(delta)
        # The radius doubles until the root is passed, and then halves at every turn.
        turning = jnp.sum(step * last) < 0
        radius = jnp.where(turning, q * jnp.max(jnp.abs(last)) / 2, radius)
        length = q * jnp.max(jnp.abs(step))
        far = length > trusted
        step = jnp.where(far & (length > radius), step * (radius / length), step)
        turned |= turning
        count = jnp.where(far, count + 1, MAX_REPEATS)
        return delta + step, step, jnp.where(turned, radius, 2 * radius), turned, count

    start = (zero, zero, jnp.full_like(q, FIRST_RADIUS), jnp.zeros((), bool), jnp.int32(0))
    return lax.while_loop(lambda carry: carry[-1] < MAX_REPEATS, iterate, start)[0]


def step(
    problem: GLM, plan: Plan, walk: Walk, position: jax.Array, index: jax.Array, taken: Any
) -> Walk:
    """β_j += δ and w −= D (∇f(anchor) + δ a_j), if `taken`."""
    metric, matrix = plan.metric, plan.metric.matrix(problem)
    elapsed, overlap = (position + 1).astype(problem.dtype), metric.overlap(index)
    moved = matrix.row_dot(index, lambda k: walk.total[k] - elapsed * plan.drift[k])
    t = plan.margins[index] + moved + overlap * walk.centre_total
    slope = walk.slopes[index]
    delta = jnp.where(taken, project(problem, index, t, slope, plan.norms[index]), 0)
    shared = delta * states.share(position, problem.num_examples, problem.dtype)
    total, average = matrix.add_row(
        index, metric.scales, (-delta, -shared), (walk.total, walk.average)
    )

    saw_nan = walk.saw_nan
    if problem.loss.native_id is None:  # A built-in loss can overflow, but is never NaN.
        value = problem.weighted(problem.loss.value(t, problem.targets[index]), index)
        saw_nan |= taken & jnp.isfinite(t) & jnp.isnan(value)
    return Walk(
        slopes=walk.slopes.at[index].add(delta),
        total=total,
        centre_total=walk.centre_total + overlap * delta,
        average=average,
        centre_average=walk.centre_average + overlap * shared,
        saw_nan=saw_nan,
    )


@inner_loop
def steps(
    problem: GLM, plan: Plan, walk: Walk, order: jax.Array, first: jax.Array, count: jax.Array
) -> Walk:
    """`count` steps, from position `first` of `order`."""

    def turn(k: jax.Array, walk: Walk) -> Walk:
        return step(problem, plan, walk, first + k, order.at[first + k].get(mode="clip"), k < count)

    return lax.fori_loop(jnp.int32(0), batch_max(count), turn, walk)
