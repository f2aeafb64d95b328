"""How far a GLM's point is from the minimum, in terms that no change of units affects.

The distance is a Newton step, and it is measured against the noise of the data.
docs/stopping.md derives each test. The functions run on one part of a problem.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsan._engine.stop import ACCEPTABLE_ERROR, TYPICAL_ERROR
from jaxsan._linalg import per_row
from jaxsan._problems import hessian
from jaxsan._problems.glm import GLM
from jaxsan._trees import PyTree

_LARGEST = 1e-3  # The error that is aimed at on any one row, as a share of the noise.
_BOUNDED = 5e-4  # On average, for a bound, which overstates it.
_LONG = 0.1


class Distance(NamedTuple):
    """What a Newton step says.

    Attributes:
        step: The step.
        decrement: gᵀH⁻¹g, twice the decrease that it promises.
        is_small: Whether it meets the aim.
        is_acceptable: Whether it would change no prediction by much.
    """

    step: PyTree
    decrement: jax.Array
    is_small: jax.Array
    is_acceptable: jax.Array


def bound(problem: GLM, params: jax.Array, grad: jax.Array) -> jax.Array:
    """At least the error over its aim, in two passes. Infinite unless every column is penalised.

    The Hessian is at least the penalty's, once the intercept is eliminated. An L1 term limits how
    far the minimum can lie from zero, and so how much f can still fall.
    """
    sweep, n = problem.sweep(params), problem.num_examples
    slope, curvature = problem.device_mean(
        (jnp.sum(jnp.abs(sweep.slopes)) / n, jnp.mean(sweep.curvatures))
    )
    penalty, of_intercept = problem.penalty_curvature(params), jnp.zeros_like(slope)
    if problem.intercept:
        # The curvature must last as far as the intercept may have to go, so the end counts too.
        allowed, t, y = TYPICAL_ERROR * slope / curvature, sweep.margins, problem.targets
        ends = (problem.loss.curvature(x, y) for x in (t, t - allowed * jnp.sign(grad[-1:])))
        exact = problem.device_mean(jnp.mean(problem.weighted(jnp.minimum(*ends)), axis=0))
        of_intercept = jnp.max(jnp.abs(grad[-1] / exact)) / allowed
        of_intercept = jnp.where(_is_bent(jnp.sum(exact), curvature), of_intercept, jnp.inf)
        means = problem.device_mean(problem.moments(sweep.curvatures / n)[0]) / curvature
        grad, penalty = (grad - per_row(means, grad) * grad[-1:])[:-1], penalty[:-1]
    # Divided first, or the squares of a tiny gradient would underflow.
    aim = _BOUNDED * slope / jnp.sqrt(curvature)
    terms = jnp.where(penalty > 0, (grad / aim) ** 2 / penalty, jnp.inf)
    squared = jnp.sum(terms)
    if problem.has_l1:
        thresholds = problem.thresholds(params)
        room = 2 * jnp.sum(thresholds * jnp.abs(params)) + slope * (slope / curvature)
        thresholds = thresholds[: len(grad)]
        excess = jnp.max(jnp.where(thresholds > 0, jnp.abs(grad) / thresholds, jnp.inf))
        squared = jnp.minimum(squared, excess * (room / aim / aim))
    ratio = jnp.maximum(jnp.sqrt(squared), of_intercept)
    return jnp.where(ratio >= 0, ratio, jnp.inf)


def _is_bent(exact: jax.Array, with_secants: jax.Array) -> jax.Array:
    """Whether the mean curvature fixes an intercept, given the rounding of the mean slope.

    Between two medians of a loss that is nearly |t − y|, even a gradient of zero says nothing.
    """
    return ACCEPTABLE_ERROR * exact >= jnp.finfo(exact.dtype).eps * with_secants


def of_margins(
    problem: GLM, params: jax.Array, grad: jax.Array, preconditioner: hessian.Preconditioner
) -> Distance:
    """For a GLM, by what the step does to the margins."""
    loss, y, n = problem.loss, problem.targets, problem.num_examples
    sweep, eps = problem.sweep(params), float(jnp.finfo(problem.dtype).eps)
    t, weights = sweep.margins, per_row(sweep.curvatures, sweep.margins)

    def centred(x: jax.Array) -> jax.Array:  # No prediction sees a shift of all classes alike.
        return x - jnp.mean(x, axis=1, keepdims=True) if loss.margin_shape else x

    def seen(v: jax.Array) -> jax.Array:  # An L1 term does see it, and keeps v on its face.
        return v if problem.has_l1 else centred(v)

    def times(v: jax.Array) -> jax.Array:
        terms = problem.weighted(loss.curvature_times(t, y, problem.multiply(centred(v))))
        of_loss = problem.device_mean(problem.combine(terms)) / n
        return seen(of_loss + problem.penalty_curvature(params) * seen(v))

    def mean(x: jax.Array) -> jax.Array:
        return problem.device_mean(jnp.sum(x) / n)

    def all_rows(holds: jax.Array) -> jax.Array:
        return ~problem.device_max(jnp.any(~holds & per_row(problem.has_weight(), holds)))

    step = centred(hessian.newton_step(times, seen(grad), preconditioner))
    moves, curvature = problem.multiply(step), mean(sweep.curvatures)
    shares = weights / (curvature * t[0].size)
    centre = problem.device_mean(jnp.mean(weights * centred(t), axis=0, keepdims=True)) / curvature
    deviations = jnp.abs(centred(t) - centre)
    slope, spread = mean(jnp.abs(sweep.slopes)), mean(shares * deviations)
    # An exact fit has no noise, so a little of the margins' own variation is added.
    units = slope / curvature + eps**0.2 * (spread + deviations)
    rounding = 4 * eps * jnp.abs(centred(t))  # That of a shift could be avoided.
    errors = jnp.maximum(jnp.abs(moves) - rounding, 0)
    relative = jnp.where(errors > 0, errors / units, 0)
    is_small = all_rows(relative <= _LARGEST) & (mean(shares * relative**2) <= TYPICAL_ERROR**2)

    # A change of slope is one of prediction. The step counts only if the curvature holds along it.
    changes = loss.curvature_times(t, y, moves)
    further = loss.curvature_times(t + moves + jnp.sign(moves) * rounding, y, moves)
    holds = all_rows(jnp.abs(further - changes) <= ACCEPTABLE_ERROR * slope)
    if problem.intercept:
        holds &= _is_bent(mean(problem.weighted(loss.curvature(t, y))), curvature)
    allowed = ACCEPTABLE_ERROR * jnp.maximum(slope, curvature * spread)
    if problem.intercept and not loss.margin_shape:
        # One row near a kink shortens the step, so f must be seen to rise on both sides.
        shift = 2 * allowed / curvature + rounding
        for sign in (1, -1):
            holds &= sign * mean(problem.weighted(loss.slope(t + sign * shift, y))) >= eps * slope
    is_acceptable = all_rows(jnp.abs(changes) <= allowed + loss.curvature(t, y) * rounding)
    if loss.can_escape is not False:
        # With a free column, a long step on saturated rows may lead to no minimum at all.
        is_held = jnp.all(problem.strengths()[: problem.num_features] > 0)
        is_acceptable &= is_held | all_rows(relative <= _LONG)
    return Distance(step, -jnp.sum(grad * step), is_small & holds, is_acceptable & holds)
