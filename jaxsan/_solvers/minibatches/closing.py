"""The end of an epoch: judge the candidate by its exact objective, and choose the next one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsan._engine.damping import adapted
from jaxsan._engine.plan import averaged_steps
from jaxsan._jax import trees
from jaxsan._jax.batching import select, when_any, while_any
from jaxsan._jax.control import FALSE
from jaxsan._solvers.minibatches.batch import Batch
from jaxsan._solvers.minibatches.curvature import Hessians
from jaxsan._solvers.minibatches.epoch import Numbers, Vectors
from jaxsan._solvers.minibatches.state import LEAST_DAMPING, AdaptiveSANOptState, Anchor

_SETTLED = 1e-4  # The fall of the decrement in one epoch after which the Hessian hardly changes.
_LEAST_SHARE = 1 / 16  # Of a move that failed.
_SHORTEST = 1e-4  # The share of a wild move below which it is dropped.
_LONGEST = 3.0  # The most that the next candidate extends the iterates' mean move by.
_MOMENTUM = 0.5  # The share of the last move that is repeated, if noise hides the best share.
_NEAR = 0.01  # Iterates that gain less than this share of f have not left its quadratic model.
_PARABOLA = 1e-4  # The most that the cubic term of a parabola may be, beside its quadratic one.
_STRAIGHT = 0.999  # A slope that keeps this share of its size has met no positive curvature.
_LARGE_FALL = 0.01  # Of the size of f.
_MOST_DAMPING = 1e12
_BLOW_UP = 8  # If f has risen by so many times its size, the damping rises by that factor too.

# If f is random, a change within this multiple of its noise says nothing of the step. To take it
# for a setback would end the progress far too soon, so the damping grows by only the second number.
_UNCLEAR, _COOLING = 3, 1.1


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


class _Outcome(NamedTuple):
    """What the sums of an epoch show.

    Attributes:
        old, new: The anchor and the candidate.
        rise: Of f, from the one to the other.
        size: The mean size of the f_j, which sets the rounding error.
        noise: By how much this epoch and the last disagree on f at the anchor.
        is_unclear: Whether f is random, and the noise hides the rise.
        is_accepted: Whether the candidate becomes the anchor.
    """

    old: Anchor
    new: Anchor
    plane: _Plane
    rise: jax.Array
    size: jax.Array
    noise: jax.Array
    is_unclear: jax.Array
    is_accepted: jax.Array


def close(batch: Batch, state: AdaptiveSANOptState) -> tuple[jax.Array, AdaptiveSANOptState]:
    """Where the next epoch starts, and its state. `batch` is the last of this one."""
    eps, epoch = batch.function.eps, state.epoch
    found = _outcome(state, eps)
    old, new, plane = found.old, found.new, found.plane
    onward = _onward(batch, state, found)
    back = _share_to_keep(plane, found.rise) * plane.last
    anchor, move = select(found.is_accepted, (new, onward), (old, back))

    grad_norm = trees.norm(jnp.where(batch.is_free, anchor.grad, 0))
    has_all_batches = Numbers(*epoch.numbers).count >= epoch.batches * (1 - 1e-7)
    is_straight = plane.after <= _STRAIGHT * plane.before
    # A short step is straight on any f, so the fall must be a large one.
    is_endless = (found.rise < -_LARGE_FALL * found.size) & is_straight
    return _tamed(batch, anchor.params, move), state._replace(
        grad_norm=jnp.where(has_all_batches, grad_norm, jnp.inf),
        anchor=anchor,
        noise=found.noise,
        falls=jnp.where(is_endless, state.falls + 1, 0),
        pace=state.pace._replace(damping=_damping(state.pace.damping, found)),
        curvature=_next_hessians(state, found, onward, grad_norm, eps),
    )


def _outcome(state: AdaptiveSANOptState, eps: float) -> _Outcome:
    epoch = state.epoch
    mean, means = Numbers(*epoch.numbers / epoch.batches), Vectors(*epoch.vectors / epoch.batches)
    old = Anchor(state.anchor.params, mean.value, means.anchor_grad)
    new = Anchor(epoch.candidate, mean.candidate_value, means.candidate_grad)
    late, last = epoch.batches / averaged_steps(epoch.batches), new.params - old.params
    move, change = late * means.late_move, late * means.late_change
    products = new.grad * move, change * move, old.grad * last, new.grad * last
    *slopes, slope_noise = trees.sums(
        *products, (new.grad - old.grad) * move, (old.grad - state.anchor.grad) * last
    )
    plane = _Plane(move, last, *slopes)

    rise = jnp.where(jnp.isfinite(mean.rise + plane.after), mean.rise, jnp.inf)
    noise = jnp.where(state.is_first_epoch, 0, jnp.abs(mean.value - state.anchor.value))
    slight = eps**0.5 * mean.size
    # Both ends of the rise saw the same draws. So its noise is not that of f, but of f's slope.
    is_unclear = (noise > slight) & (jnp.abs(rise) < _UNCLEAR * jnp.abs(slope_noise))
    # Near the minimum f changes by less than its rounding error, and only the slopes can tell.
    slopes_fall = (rise <= slight) & (plane.before + plane.after <= 0)
    is_accepted = (rise <= 8 * eps * mean.size) | slopes_fall | is_unclear
    return _Outcome(old, new, plane, rise, mean.size, noise, is_unclear, is_accepted)


def _onward(batch: Batch, state: AdaptiveSANOptState, found: _Outcome) -> jax.Array:
    """The move from the candidate to the next: along the iterates' moves, or Newton's step."""
    plane, hessians = found.plane, state.curvature
    has_no_model = state.is_first_epoch | found.is_unclear
    with_momentum = plane.move + _MOMENTUM * plane.last
    move = jnp.where(has_no_model, with_momentum, _lowest_in(plane, batch.function.eps))
    if not hessians.sizes.is_whole:
        return move

    def newton() -> jax.Array:
        downhill = jnp.where(batch.is_free, -found.new.grad, 0)
        return jnp.where(batch.is_free, hessians.dearest.solve(downhill), move)

    return when_any(hessians.is_exact & _is_near(found), newton, move)


class _Trial(NamedTuple):
    share: jax.Array
    goes_on: jax.Array


def _tamed(batch: Batch, start: jax.Array, move: jax.Array) -> jax.Array:
    """The end of the move, which is halved for as long as the batch in hand finds that wild.

    This guards the next candidate, which costs a whole epoch to judge.
    """
    # A batch may rise by as much as its own slope differs from that of f.
    (drift,) = trees.sums(batch.alpha * move)
    ceiling = jnp.minimum(batch.anchor.value, batch.iterate.value) + batch.allowance

    def attempt(last: _Trial, goes_on: jax.Array) -> _Trial:
        share = last.share / 2
        value = batch.function.evaluate_smooth(start + share * move, None).value
        is_tame = value <= ceiling + share * jnp.maximum(drift, 0)
        return select(goes_on, _Trial(share, ~is_tame & (share > _SHORTEST)), last)

    before_first = _Trial(batch.function.number(2), jnp.ones((), bool))
    share = while_any(lambda trial: trial.goes_on, attempt, before_first).share
    return jnp.where(share > _SHORTEST, start + share * move, start)


def _next_hessians(
    state: AdaptiveSANOptState, found: _Outcome, onward: jax.Array, grad_norm: jax.Array, eps: float
) -> Hessians:
    """An epoch is slow if ‖∇f‖ has not halved, or if Newton's method has yet to settle."""
    (gain,) = trees.sums(-found.new.grad * onward)
    has_converged = jnp.abs(gain) <= eps**1.5 * found.size
    has_settled = has_converged | (found.is_accepted & (gain <= -_SETTLED * found.plane.before))
    is_slow = (grad_norm > state.grad_norm / 2) & ~has_converged
    is_slow = jnp.where(state.curvature.is_exact, ~has_settled, is_slow)
    return state.curvature.for_next_epoch(is_slow, has_settled & ~state.is_first_epoch)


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


def _is_near(found: _Outcome) -> jax.Array:
    """Whether Newton's step is to be trusted: f has been a parabola, or iterates gain little."""
    plane = found.plane
    cubic_term = found.rise - (plane.before + plane.after) / 2
    is_parabola = jnp.abs(cubic_term) < _PARABOLA * (plane.after - plane.before)
    return is_parabola | (-(plane.slope + plane.curvature / 2) <= _NEAR * found.size)


def _share_to_keep(plane: _Plane, rise: jax.Array) -> jax.Array:
    """Of the move to a candidate that is worse: as far as the lowest point of a fitted curve.

    That is the tangent at the anchor plus a power, which is 2 for a parabola and more for a wall.
    """
    growth = plane.after - plane.before
    power = growth / (rise - plane.before)
    share = jnp.where(power > 1, (-plane.before / growth) ** (1 / (power - 1)), 0)
    return jnp.where(plane.before < 0, jnp.clip(share, _LEAST_SHARE, 0.5), 0)


def _damping(old: jax.Array, found: _Outcome) -> jax.Array:
    """By the engine's rule, from the best multiple of the iterates' move. A setback raises it."""
    best = -found.plane.slope / jnp.abs(found.plane.curvature)
    new = adapted(jnp, old, jnp.where(jnp.isfinite(best), best, 1), FALSE)
    new = jnp.where(found.is_unclear, jnp.minimum(new, _COOLING * old), new)
    after_setback = old * jnp.where(found.rise > _BLOW_UP * found.size, _BLOW_UP, 2)
    return jnp.clip(jnp.where(found.is_accepted, new, after_setback), LEAST_DAMPING, _MOST_DAMPING)
