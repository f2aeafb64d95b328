"""The end of an epoch: judge the candidate by its exact objective, and choose the next one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsan._core.status import Status, code, flag
from jaxsan._jax import trees
from jaxsan._jax.batching import select
from jaxsan._jax.linalg import matmul
from jaxsan._solvers.damping import adapted
from jaxsan._solvers.streaming.batch import shrunk
from jaxsan._solvers.streaming.curvature import Curvature
from jaxsan._solvers.streaming.state import SHARES, Anchor, Epoch, Pace, Sums, Tail

# The run has diverged after three setbacks, or twelve epochs that fall with no upward bend.
_ALARM, _PER_SETBACK = 12, 4
_NOISE_MEMORY = 8  # Steps' worth of the last epoch's noise that the next starts with.


class Closed(NamedTuple):
    """The next epoch starts at `params`, which `is_tried` if f is known to be no higher there."""

    params: jax.Array
    is_tried: jax.Array
    anchor: Anchor
    grad_norm: jax.Array
    pace: Pace
    fault: jax.Array


def close(anchor: Anchor, epoch: Epoch, curvature: Curvature, pace: Pace, eps: float) -> Closed:
    batches, is_first = len(epoch.seen), anchor.value == jnp.inf
    mean = Sums(*(x / batches for x in epoch.sums))
    tail = Tail(*(x / jnp.maximum(epoch.tail.number, 1) for x in epoch.tail))
    move = epoch.candidate - anchor.params
    before, after = matmul(mean.anchor_grad, move), matmul(mean.candidate_grad, move)

    # Near the minimum f changes by less than its rounding error, and only the slopes can tell.
    rise = jnp.where(jnp.isfinite(mean.rise + after), mean.rise, jnp.inf)
    is_worse = rise > eps**0.5 * mean.size
    accepted = (rise <= 8 * eps * mean.size) | (~is_worse & (before + after <= 0))

    if curvature.is_full:
        onward, damping = _by_newton(mean, tail, curvature), jnp.maximum(pace.damping / 2, 1)
    else:
        onward, length = _in_plane(mean, tail, move, is_first, eps)
        damping = adapted(jnp, pace.damping, length, jnp.zeros((), bool))
    onward = jnp.where(trees.all_finite(onward), onward, tail.move)
    trials = jnp.where(jnp.isfinite(mean.trials), mean.trials, jnp.inf)
    lowest, share = jnp.min(trials), jnp.array(SHARES, move.dtype)[jnp.argmin(trials)]
    # After a mild overshoot, a parabola through the anchor and the candidate is more exact.
    by_parabola = jnp.minimum(before / (2 * (before - rise)), 0.5)
    back = jnp.where(by_parabola > SHARES[0] / 2, by_parabola, share) * move
    back = jnp.where(trees.all_finite(back) & (lowest < 0), back, 0)
    params, new_anchor, damping = select(
        accepted,
        (
            epoch.candidate + onward,
            Anchor(epoch.candidate, mean.candidate_value, mean.candidate_grad),
            damping,
        ),
        (
            anchor.params + back,
            Anchor(anchor.params, mean.value, mean.anchor_grad),
            jnp.minimum(4 * pace.damping, 1e12),
        ),
    )
    # Random weights on raw columns saturate a loss, and Newton's method then crawls. If smaller
    # ones beat all that the first epoch reached, the run starts again from those.
    restarts = is_first & (lowest < jnp.minimum(tail.rise, -(eps**0.5) * mean.size))
    params = jnp.where(restarts, shrunk(epoch.candidate, mean.candidate_grad, share), params)
    new_anchor = new_anchor._replace(value=jnp.where(restarts, jnp.inf, new_anchor.value))

    # Stepping back always helps, unless something after the optimiser undoes it.
    is_endless = (rise < -(eps**0.5) * mean.size) & (after <= 0.999 * before)
    points = jnp.where(is_worse, _PER_SETBACK * (rise >= pace.last_rise), 1).astype(jnp.int32)
    alarm = jnp.where(is_worse | is_endless, pace.alarm + points, 0)
    is_whole = epoch.sums.number >= batches * (1 - 1e-7)
    has_changed = ~is_first & is_whole & (abs(mean.value - anchor.value) > eps**0.5 * mean.size)
    fault = flag(code(Status.RUNNING), alarm >= _ALARM, Status.DIVERGED)
    noise_count = jnp.minimum(pace.noise_count, min(_NOISE_MEMORY, batches))
    return Closed(
        params,
        restarts | ~accepted,
        new_anchor,
        grad_norm=jnp.where(is_whole, trees.norm(new_anchor.grad), jnp.inf),
        pace=Pace(damping, pace.noise, noise_count, jnp.where(is_worse, rise, 0), alarm),
        fault=flag(fault, has_changed, Status.UNEVEN_EPOCHS),
    )


def has_lost_updates(anchor: Anchor, epoch: Epoch, w: jax.Array, eps: float) -> jax.Array:
    """Whether some parameter is just where it was at the anchor, though its updates were large."""
    is_still = (w == epoch.candidate) & (w == anchor.params)
    is_pushed = jnp.abs(epoch.tail.move) > eps**0.5 * jnp.abs(w) * epoch.tail.number
    # With one batch, a run that has gone back to its anchor has rightly moved no parameter.
    return jnp.any(is_still & is_pushed) & ((len(epoch.seen) > 1) | ~jnp.all(is_still))


def _by_newton(mean: Sums, tail: Tail, curvature: Curvature) -> jax.Array:
    """The move to the minimum of the batches' quadratic models, as far as they can be trusted.

    Their error is known at the candidate. If the iterates only scattered around it, the error is
    the same at the minimum and is taken out. If they travelled, it says how far to trust them.
    """
    solve, grad = curvature.metric.solve, mean.candidate_grad
    decrement = matmul(grad, solve(grad))
    has_gained = -tail.rise > jnp.maximum(decrement, mean.size / 10)  # More than noise could.
    travel = jnp.where(has_gained, 1, jnp.minimum(1, _ratio(2 * decrement, mean.scatter)))
    error = travel * (mean.model_grad - grad)
    beyond = -solve(grad + error) - tail.move
    gap = jnp.abs(matmul(beyond, matmul(curvature.products, beyond))) / curvature.number
    # The error of a quadratic model's gradient grows with the square of the distance.
    doubt = matmul(error, solve(error)) * jnp.maximum(1, _ratio(gap, mean.scatter)) ** 2
    return tail.move + jnp.sqrt(_ratio(gap, gap + doubt)) * beyond


def _ratio(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.where(b > 0, a / b, 1)


def _in_plane(
    mean: Sums, tail: Tail, last: jax.Array, is_first: jax.Array, eps: float
) -> tuple[jax.Array, jax.Array]:
    """The Newton step in the plane of this epoch's move and the last, and its first coefficient.

    The slopes are exact, and the curvatures are secants.
    """
    grad, change = mean.candidate_grad, mean.candidate_grad - mean.anchor_grad
    pairs = [(grad, tail.move), (grad, last), (tail.grad_change, tail.move)]
    pairs += [(change, tail.move), (change, last)]
    g1, g2, h11, h12, h22 = (matmul(a, b) for a, b in pairs)
    # By elimination. The last move is left out if it is zero, or parallel to this one.
    h11 = jnp.maximum(h11, jnp.maximum(eps * jnp.abs(g1), jnp.finfo(h11.dtype).tiny))
    pivot = h22 - h12 * (h12 / h11)
    second = jnp.where(pivot > eps**0.5 * jnp.abs(h22), (h12 * (g1 / h11) - g2) / pivot, 0)
    first = -(g1 + h12 * second) / h11
    is_usable = ~is_first & jnp.isfinite(first + second)
    first, second = jnp.where(is_usable, jnp.clip(first, 0, 3), 1), jnp.where(is_usable, second, 0)
    return first * tail.move + jnp.clip(second, -1, 1) * last, first
