"""An epoch of `adaptive_san` on a GLM with an L1 term: one proximal Newton step on all rows.

A row step would leave no coefficient exactly zero, and would touch the many that stay there.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsan import _trees
from jaxsan._problems import lasso
from jaxsan._problems.glm import GLM
from jaxsan._solvers.adaptive import glm_epoch, glm_plane
from jaxsan._solvers.adaptive.glm_newton import LEAST_CURVATURE
from jaxsan._solvers.adaptive.safeguard import MAX_TRIALS, ROUNDING, Outcome
from jaxsan._solvers.adaptive.state import Anchor, Closing, GLMState
from jaxsan._status import Status, code, flag
from jaxsan._stored import stored

_FLAT = 0.25  # The search ends where f's slope is within this share of the promised decrease.
_SLOW = 24  # Epochs. Newton's method seldom needs so many.


@stored
class LassoWork(NamedTuple):
    """The margins at the anchor, and the gradient of f without its L1 term."""

    margins: jax.Array
    smooth_grad: jax.Array

    def displacement(self, position: jax.Array) -> jax.Array:
        return jnp.zeros_like(self.smooth_grad)


def per_row_leaves(problem: GLM, metric: str) -> LassoWork:
    return LassoWork._make((True, False))


def check_fits(problem: GLM, metric: str, token: jax.Array) -> jax.Array:
    return glm_epoch.check_fits(problem, "diagonal", token)  # It holds no full metric either.


def start(problem: GLM, params: jax.Array, *_: Any) -> tuple[Anchor, LassoWork]:
    sweep = problem.sweep(params)
    anchor = Anchor(params, sweep.value, problem.subgradient(params, sweep.grad))
    return anchor, LassoWork(sweep.margins, sweep.grad)


def restart(problem: GLM, state: GLMState) -> tuple[Anchor, LassoWork]:
    return start(problem, state.anchor.params)


def open_epoch(problem: GLM, state: GLMState, *_: Any) -> LassoWork:
    """Nothing moves before the epoch closes."""
    return state.work


step = steps = open_epoch


def close_epoch(problem: GLM, state: GLMState, closing: jax.Array) -> Closing:
    work, params = state.work, state.anchor.params
    floor = LEAST_CURVATURE * state.damping
    model = lasso.model_at(problem, params, work.smooth_grad, work.margins, floor)
    target = lasso.minimise(problem, model, closing & (state.sampler.lap >= _SLOW))
    if problem.loss.margin_shape:  # Nothing sees a shift of all classes alike in a free row.
        is_free = problem.strengths()[:, None] == 0
        target -= jnp.where(is_free, jnp.mean(target, axis=1, keepdims=True), 0)
    direction = target - params
    usable = _trees.all_finite(direction)
    outcome = _search(problem, state, direction, usable & closing)
    move = jnp.where(usable, outcome.coefficients[0] * direction, 0)
    anchor, work = start(problem, params + move)
    return Closing(
        anchor, move, work, outcome, flag(code(Status.RUNNING), ~usable, Status.DIVERGED)
    )


class _Bracket(NamedTuple):
    """Lengths on either side of the minimum, and the next to try."""

    short: jax.Array
    long: jax.Array
    length: jax.Array
    trials: jax.Array
    concave: jax.Array
    saw_nan: jax.Array


def _search(problem: GLM, state: GLMState, direction: jax.Array, usable: jax.Array) -> Outcome:
    """The step's length, by bisection on f's slope. Only a length of 1 keeps all its zeros."""
    params, margins, value = state.anchor.params, state.work.margins, state.anchor.value
    moves, thresholds = problem.multiply(direction), problem.thresholds(params)
    change = jnp.abs(params + direction) - jnp.abs(params)
    promised = -_trees.sums(state.work.smooth_grad * direction + thresholds * change)[0]
    eps = float(jnp.finfo(value.dtype).eps)

    def trial(b: _Bracket) -> _Bracket:
        point, a = params + b.length * direction, jnp.stack([b.length, 0 * b.length])
        loss = problem.device_mean(glm_plane.loss_in_plane(problem, margins, (moves, moves), a))
        penalty, slope, kinks = _trees.sums(
            problem.penalty_terms(point),
            (problem.penalty_grad(point) + thresholds * jnp.sign(point)) * direction,
            jnp.where(point == 0, thresholds * jnp.abs(direction), 0),
        )
        slope, rounding = slope + loss[2], ROUNDING * eps * (loss[1] + penalty)
        # If the decrease is rounding error, so are the slopes.
        slack = jnp.where(promised > rounding, _FLAT * promised, jnp.inf)
        is_lower = (loss[0] + penalty <= value + rounding) & jnp.isfinite(slope + rounding)
        is_long = ~is_lower | (slope - kinks > slack)
        done = ~is_long & (slope + kinks >= -slack)
        short, long = jnp.where(is_long, b.short, b.length), jnp.where(is_long, b.length, b.long)
        inside = jnp.where(short > 0, (short + long) / 2, long / 4)
        return _Bracket(
            short,
            long,
            jnp.where(long < jnp.inf, inside, 2 * short),
            jnp.where(done, MAX_TRIALS, b.trials + 1),
            jnp.where(is_long, b.concave, loss[4] < 0),
            ~done & (b.saw_nan | jnp.isnan(loss[0])),
        )

    zero, no = jnp.zeros_like(value), jnp.zeros((), bool)
    trials = jnp.where(usable, 0, MAX_TRIALS).astype(jnp.int32)
    first = _Bracket(zero, zero + jnp.inf, zero + 1, trials, no, no)
    end = lax.while_loop(lambda b: b.trials < MAX_TRIALS, trial, first)
    # Only the user's own functions can be NaN. A built-in loss has overflowed.
    saw_nan = end.saw_nan & (problem.native_obstacle() is not None)
    return Outcome(jnp.stack([end.short, zero]), end.concave, saw_nan)
