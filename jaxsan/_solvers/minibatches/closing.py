"""The end of an epoch: judge the candidate by its exact objective, and choose the next one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsan._engine.damping import adapted
from jaxsan._engine.plan import averaged_steps
from jaxsan._jax import trees
from jaxsan._jax.batching import select
from jaxsan._jax.control import FALSE
from jaxsan._solvers.minibatches.batch import Batch
from jaxsan._solvers.minibatches.epoch import Numbers, Vectors
from jaxsan._solvers.minibatches.state import LEAST_DAMPING, AdaptiveSANOptState, Anchor

_SETTLED = 1e-4  # The fall of the decrement in one epoch after which the Hessian hardly changes.
_LEAST_SHARE = 1 / 16  # Of a move that failed.
_LONGEST = 3.0  # The most that the next candidate extends the iterates' mean move by.
_NEAR = 0.01  # Iterates that gain less than this share of f have not left its quadratic model.
_MOST_DAMPING = 1e12


class _Plane(NamedTuple):
    """f near the candidate, along two directions. Slopes are exact, and curvatures are secants.

    Attributes:
        move: From the candidate to the mean of the epoch's late iterates.
        last: From the anchor to the candidate.
        slope, curvature: Along `move`.
        before, after: The slopes along `last`, at its two ends.
        crossed: The curvature between the two directions.
    """

    move: jax.Array
    last: jax.Array
    slope: jax.Array
    curvature: jax.Array
    before: jax.Array
    after: jax.Array
    crossed: jax.Array


def close(batch: Batch, state: AdaptiveSANOptState) -> tuple[jax.Array, AdaptiveSANOptState]:
    """Where the next epoch starts, and its state. `batch` is the last of this one."""
    epoch, eps, is_first = state.epoch, batch.function.eps, state.anchor.value == jnp.inf
    mean, means = Numbers(*epoch.numbers / epoch.batches), Vectors(*epoch.vectors / epoch.batches)
    # If the given gradients hold batches that `value_fn` never sees, their mean stands in for them.
    extra = jnp.where(state.trusts_given, means.extra, 0)
    old = Anchor(state.anchor.params, mean.value, means.anchor_grad + extra)
    new = Anchor(epoch.candidate, mean.candidate_value, means.candidate_grad + extra)
    late, last = epoch.batches / averaged_steps(epoch.batches), new.params - old.params
    move, change = late * means.late_move, late * means.late_change
    *products, extra_rise = trees.sums(
        *(new.grad * move, change * move, old.grad * last, new.grad * last),
        *((new.grad - old.grad) * move, extra * last),
    )
    plane = _Plane(move, last, *products)

    # Near the minimum f changes by less than its rounding error, and only the slopes can tell.
    rise = jnp.where(jnp.isfinite(mean.rise + plane.after), mean.rise + extra_rise, jnp.inf)
    is_level = rise <= eps**0.5 * mean.size
    is_accepted = (rise <= 8 * eps * mean.size) | (is_level & (plane.before + plane.after <= 0))

    onward = jnp.where(is_first, move, _lowest_in(plane, eps))
    if state.curvature.sizes.is_whole:
        is_near = _is_near(plane, rise, mean.size)
        newton = -state.curvature.solve(jnp.where(batch.is_free, new.grad, 0))
        onward = jnp.where(state.curvature.is_exact & is_near & batch.is_free, newton, onward)
    anchor, params, cautious = select(
        is_accepted,
        (new, new.params + onward, new.params + move),
        (old, old.params + _share_to_keep(plane, rise) * last, old.params),
    )
    # A candidate costs an epoch to judge, so the batch in hand makes sure that it is not wild.
    ceiling = jnp.minimum(batch.anchor.value, batch.iterate.value) + batch.allowance
    is_tame = batch.function.evaluate_smooth(params, None).value <= ceiling

    grad_norm = trees.norm(jnp.where(batch.is_free, anchor.grad, 0))
    (gain,) = trees.sums(-new.grad * onward)
    has_converged = jnp.abs(gain) <= eps**1.5 * mean.size
    has_settled = has_converged | (is_accepted & (gain <= -_SETTLED * plane.before))
    is_slow = (grad_norm > state.grad_norm / 2) & ~has_converged
    is_slow = jnp.where(state.curvature.is_exact, ~has_settled, is_slow)
    is_endless = (rise < -(eps**0.5) * mean.size) & (plane.after <= 0.999 * plane.before)
    is_whole = Numbers(*epoch.numbers).count >= epoch.batches * (1 - 1e-7)
    return jnp.where(is_tame, params, cautious), state._replace(
        grad_norm=jnp.where(is_whole, grad_norm, jnp.inf),
        anchor=anchor,
        noise=jnp.where(is_first, 0, jnp.abs(mean.value - state.anchor.value)),
        falls=jnp.where(is_endless, state.falls + 1, 0),
        pace=state.pace._replace(damping=_damping(state.pace.damping, plane, is_accepted)),
        curvature=state.curvature.for_next_epoch(is_slow, has_settled & ~is_first),
    )


def _lowest_in(plane: _Plane, eps: float) -> jax.Array:
    """The move to the minimum in the plane, within limits, as in conjugate gradients."""
    h11, h12, h22 = jnp.abs(plane.curvature), plane.crossed, plane.after - plane.before
    # By elimination. The last move is left out if it is zero, or parallel to this one.
    ratio = h12 / jnp.where(h22 > 0, h22, jnp.inf)
    has_both = (h22 > 0) & (h11 - ratio * h12 > eps**0.5 * h11)
    ratio = jnp.where(has_both, ratio, 0)
    first = jnp.clip((ratio * plane.after - plane.slope) / (h11 - ratio * h12), 0, _LONGEST)
    second = jnp.where(has_both, jnp.clip(-(plane.after + h12 * first) / h22, -1, 1), 0)
    return jnp.where(
        jnp.isfinite(first + second), first * plane.move + second * plane.last, plane.move
    )


def _is_near(plane: _Plane, rise: jax.Array, size: jax.Array) -> jax.Array:
    """Whether Newton's step is to be trusted: f has been a parabola, or iterates gain little."""
    cubic_term = rise - (plane.before + plane.after) / 2
    is_parabola = jnp.abs(cubic_term) < _NEAR**2 * (plane.after - plane.before)
    return is_parabola | (-(plane.slope + plane.curvature / 2) <= _NEAR * size)


def _share_to_keep(plane: _Plane, rise: jax.Array) -> jax.Array:
    """Of the move to a candidate that is worse: as far as the lowest point of a fitted curve.

    That is the tangent at the anchor plus a power, which is 2 for a parabola and more for a wall.
    """
    growth = plane.after - plane.before
    power = growth / (rise - plane.before)
    share = jnp.where(power > 1, (-plane.before / growth) ** (1 / (power - 1)), 0)
    return jnp.where(plane.before < 0, jnp.clip(share, _LEAST_SHARE, 0.5), 0)


def _damping(old: jax.Array, plane: _Plane, is_accepted: jax.Array) -> jax.Array:
    """By the engine's rule, from the best multiple of the iterates' move. A setback doubles it."""
    best = -plane.slope / jnp.abs(plane.curvature)
    new = adapted(jnp, old, jnp.where(jnp.isfinite(best), best, 1), FALSE)
    return jnp.clip(jnp.where(is_accepted, new, 2 * old), LEAST_DAMPING, _MOST_DAMPING)
