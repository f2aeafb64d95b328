"""The end of an epoch: judge the candidate by its exact objective, and choose the next one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsan._core.status import Status, code, flag
from jaxsan._engine.damping import adapted
from jaxsan._engine.plan import averaged_steps
from jaxsan._jax import trees
from jaxsan._jax.batching import select
from jaxsan._jax.linalg import matmul
from jaxsan._solvers.minibatches import guards
from jaxsan._solvers.minibatches.batch import Batch, origin
from jaxsan._solvers.minibatches.curvature import Curvature
from jaxsan._solvers.minibatches.state import Accumulators, Anchor, DampingState, Numbers, Vectors

# The run has diverged after three setbacks, or twelve epochs that fall with no positive curvature.
_ALARM, _PER_SETBACK = 12, 4
_NOISE_MEMORY = 8  # Steps' worth of the last epoch's noise that the next starts with.
_SETTLED = 1e-4  # The fall of the decrement in one epoch after which the Hessian hardly changes.
_LEAST_SHARE = 1 / 16  # Of a move that failed. A parabola exaggerates a steep wall.


class Closed(NamedTuple):
    """The next epoch starts at `params`."""

    params: jax.Array
    anchor: Anchor
    grad_norm: jax.Array
    pace: DampingState
    fault: jax.Array


def close(
    batch: Batch,
    w: jax.Array,
    anchor: Anchor,
    epoch: Accumulators,
    curvature: Curvature,
    pace: DampingState,
    eps: float,
) -> Closed:
    """`batch` is the last of the epoch, and `w` the parameters at which it was taken."""
    batches, is_first = len(epoch.seen), anchor.value == jnp.inf
    mean, means = Numbers(*epoch.numbers / batches), Vectors(*epoch.vectors / batches)
    late = averaged_steps(batches) / batches
    mean = mean._replace(late_rise=mean.late_rise / late)
    means = means._replace(late_move=means.late_move / late)
    move = epoch.candidate - anchor.params
    before, after = trees.sums(means.anchor_grad * move, means.candidate_grad * move)

    # Near the minimum f changes by less than its rounding error, and only the slopes can tell.
    rise = jnp.where(jnp.isfinite(mean.rise + after), mean.rise, jnp.inf)
    is_worse = rise > eps**0.5 * mean.size
    accepted = (rise <= 8 * eps * mean.size) | (~is_worse & (before + after <= 0))

    if curvature.is_full:
        onward, decrement = _by_newton(mean, means, curvature)
        damping = jnp.maximum(pace.damping / 2, 1)
        # Newton's method has converged, or does so fast: the metric in hand will finish the job.
        is_settled = ~is_first & accepted & (decrement <= _SETTLED * jnp.abs(before))
        is_settled |= ~is_first & (decrement <= eps**1.5 * mean.size)
    else:
        onward, length = _in_plane(means, means.grad_change / late, move, is_first, eps)
        is_settled = jnp.zeros((), bool)
        damping = adapted(jnp, pace.damping, length, is_settled)
    damping = jnp.where(accepted, damping, jnp.minimum(4 * pace.damping, 1e12))

    # A candidate that is worse gives way to the lowest point of a parabola through the anchor.
    share = jnp.clip(before / (2 * (before - rise)), _LEAST_SHARE, 0.5)
    back = jnp.where(before < 0, share, 0) * move
    new_anchor, onward, here = select(
        accepted,
        (
            Anchor(epoch.candidate, mean.candidate_value, means.candidate_grad),
            onward,
            batch.candidate,
        ),
        (Anchor(anchor.params, mean.value, means.anchor_grad), back, batch.anchor),
    )
    (slope,) = trees.sums((here.grad - new_anchor.grad) * onward)

    # Random weights on raw columns saturate a loss, and Newton's method then crawls. If they are
    # far worse than zero, and the first epoch did not make up for it, the run starts again from the
    # largest share of them that is nearly as good as zero.
    restarts = is_first & (mean.origin_value < mean.value + jnp.minimum(mean.late_rise, 0))
    restarts &= mean.value > mean.origin_value + jnp.abs(mean.origin_value)
    zero = origin(epoch.candidate, means.candidate_grad)
    near_zero = batch.origin_value + jnp.abs(batch.origin_value) / 4
    base, onward, ceiling, slope = select(
        restarts,
        (zero, (epoch.candidate - zero) / 2, near_zero, jnp.zeros_like(slope)),
        (new_anchor.params, onward, here.value + batch.allowance, slope),
    )
    # A candidate costs an epoch to judge, so the batch in hand makes sure that it is not wild.
    length, _ = guards.search(batch.fun, base, onward, ceiling, slope, batch.is_usable)
    new_anchor = new_anchor._replace(value=jnp.where(restarts, jnp.inf, new_anchor.value))

    # Stepping back always helps, unless something after the optimiser undoes it.
    is_endless = (rise < -(eps**0.5) * mean.size) & (after <= 0.999 * before)
    points = jnp.where(is_worse, _PER_SETBACK * (rise >= pace.last_rise), 1).astype(jnp.int32)
    # Setbacks and endless falls count apart: a loss that is not convex has them by turns.
    alarm = jnp.where(is_worse == (pace.last_rise > 0), pace.alarm, 0)
    alarm = jnp.where(is_worse | is_endless, alarm + points, 0)
    is_whole = Numbers(*epoch.numbers).count >= batches * (1 - 1e-7)
    has_changed = ~is_first & is_whole & (abs(mean.value - anchor.value) > eps**0.5 * mean.size)
    has_lost = ~is_first & _has_lost_updates(w, anchor, epoch, means.late_move, eps)
    fault = flag(code(Status.RUNNING), has_lost, Status.LOST_UPDATES)
    fault = flag(fault, alarm >= _ALARM, Status.DIVERGED)
    noise_count = jnp.minimum(pace.noise_count, min(_NOISE_MEMORY, batches))
    return Closed(
        base + jnp.where(length > 0, length * onward, 0),
        new_anchor,
        grad_norm=jnp.where(is_whole, trees.norm(new_anchor.grad), jnp.inf),
        pace=DampingState(
            damping, pace.noise, noise_count, jnp.where(is_worse, rise, 0), alarm, ~is_settled
        ),
        fault=flag(fault, has_changed, Status.UNEVEN_EPOCHS),
    )


def _has_lost_updates(
    w: jax.Array, anchor: Anchor, epoch: Accumulators, late_move: jax.Array, eps: float
) -> jax.Array:
    """Whether some parameter is just where it was at the anchor, though its updates were large."""
    is_still = (w == epoch.candidate) & (w == anchor.params)
    is_pushed = jnp.abs(late_move) > eps**0.5 * jnp.abs(w)
    # With one batch, a run that has gone back to its anchor has rightly moved no parameter.
    return jnp.any(is_still & is_pushed) & ((len(epoch.seen) > 1) | ~jnp.all(is_still))


def _by_newton(mean: Numbers, means: Vectors, curvature: Curvature) -> tuple[jax.Array, jax.Array]:
    """The move to the minimum of the batches' quadratic models, and Newton's decrement.

    The models' error is known at the candidate. If the iterates only scattered around it, the error
    is the same at the minimum and is taken out. If they travelled, it says how far to trust them.
    """
    grad, error = means.candidate_grad, means.grad_change
    newton, correction = map(curvature.metric.solve, (grad, error))
    decrement, wrong = trees.sums(grad * newton, error * correction)
    has_gained = -mean.late_rise > jnp.maximum(decrement, mean.size / 10)  # More than noise could.
    travel = jnp.where(has_gained, 1, jnp.minimum(1, _ratio(2 * decrement, mean.scatter)))
    beyond = -newton - travel * correction - means.late_move
    gap = jnp.abs(matmul(beyond, matmul(curvature.products, beyond))) / jnp.maximum(
        curvature.number, 1
    )
    # The error of a quadratic model's gradient grows with the square of the distance.
    doubt = travel**2 * wrong * jnp.maximum(1, _ratio(gap, mean.scatter)) ** 2
    onward = means.late_move + jnp.sqrt(_ratio(gap, gap + doubt)) * beyond
    return jnp.where(jnp.isfinite(gap + doubt), onward, means.late_move), decrement


def _ratio(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.where(b > 0, a / b, 1)


def _in_plane(
    means: Vectors, late_change: jax.Array, last: jax.Array, is_first: jax.Array, eps: float
) -> tuple[jax.Array, jax.Array]:
    """The Newton step in the plane of this epoch's move and the last, and its first coefficient.

    The slopes are exact, and the curvatures are secants.
    """
    grad, move = means.candidate_grad, means.late_move
    change = grad - means.anchor_grad
    g1, g2, h11, h12, h22 = trees.sums(
        grad * move, grad * last, late_change * move, change * move, change * last
    )
    # By elimination. The last move is left out if it is zero, or parallel to this one.
    h11 = jnp.maximum(h11, jnp.maximum(eps * jnp.abs(g1), jnp.finfo(h11.dtype).tiny))
    pivot = h22 - h12 * (h12 / h11)
    second = jnp.where(pivot > eps**0.5 * jnp.abs(h22), (h12 * (g1 / h11) - g2) / pivot, 0)
    first = -(g1 + h12 * second) / h11
    is_usable = ~is_first & jnp.isfinite(first + second)
    first, second = jnp.where(is_usable, jnp.clip(first, 0, 3), 1), jnp.where(is_usable, second, 0)
    return first * move + jnp.clip(second, -1, 1) * last, first
