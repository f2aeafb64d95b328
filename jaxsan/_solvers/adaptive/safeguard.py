"""The safeguard: how much of an epoch's proposal to take.

It minimises f over the plane of the proposal and the previous move. A bad epoch gets a
coefficient near zero, and so is undone; the previous move adds momentum where progress is slow.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsan._batching import if_any, select

MAX_TRIALS = 40
ROUNDING = 8  # Values within this many epsilons of their size cannot be told apart.


class Outcome(NamedTuple):
    """The coefficients of the two directions, and what the search met on its way.

    `saw_nan` is set only if a NaN kept it from the minimum. Beyond that, one may be an overflow.
    """

    coefficients: jax.Array
    concave: jax.Array
    saw_nan: jax.Array


class _Search(NamedTuple):
    best: jax.Array
    best_value: jax.Array
    step: jax.Array
    trials: jax.Array
    concave: jax.Array
    saw_nan: jax.Array
    saw_rise: jax.Array  # A finite one, so the minimum lies short of any NaN.


def search(
    expand: Callable[[jax.Array], jax.Array],
    value: jax.Array,
    usable: jax.Array,
    accuracy: float,
) -> Outcome:
    """Damped Newton steps in the plane, from the proposal (1, 0) if it is `usable`.

    Args:
        expand: Maps coefficients to seven numbers: f there, the size of the terms that were summed
            for it, its two slopes, and the entries 11, 12 and 22 of its Hessian.
        value: f at (0, 0), the anchor.
        usable: If false, the coefficients are zero.
        accuracy: The search ends when a Newton step would add this share to the decrease.
    """
    eps = float(jnp.finfo(value.dtype).eps)

    def trial(s: _Search) -> _Search:
        point = s.best + s.step
        numbers = expand(point)
        f, size, g1, g2, h11, h12, h22 = numbers
        # Near the minimum f changes by less than its rounding error, and only the slopes can tell.
        accepted = jnp.isfinite(f + size + g1 + g2 + h11 + h12 + h22) & (
            f <= s.best_value + ROUNDING * eps * size
        )
        step = newton_step(g1, g2, h11, h12, h22, eps)
        # Where f is nearly straight a Newton step is huge, and backing off would take many trials.
        step = step / jnp.maximum(1, _length(step) / (4 + 4 * _length(point)))
        gain = -(g1 * step[0] + g2 * step[1])
        so_far = h11 * point[0] ** 2 + 2 * h12 * point[0] * point[1] + h22 * point[1] ** 2
        done = accepted & ~((gain > accuracy * so_far) & (h11 >= 0))
        trials = jnp.where(done, MAX_TRIALS, s.trials + 1)
        kept = select(accepted, (point, f, step), (s.best, s.best_value, s.step / 4))
        return _Search(
            *kept,
            trials,
            jnp.where(accepted, h11 < 0, s.concave),
            ~done & (s.saw_nan | jnp.isnan(f)),
            s.saw_rise | ((f > s.best_value + ROUNDING * eps * size) & (f < jnp.inf)),
        )

    no, first = jnp.zeros((), bool), jnp.where(usable, 0, MAX_TRIALS).astype(jnp.int32)
    origin, proposal = jnp.zeros(2, value.dtype), jnp.array([1, 0], value.dtype)
    start = _Search(origin, value, proposal, first, no, no, no)
    end = lax.while_loop(lambda s: s.trials < MAX_TRIALS, trial, start)
    return Outcome(end.best, end.concave, end.saw_nan & ~end.saw_rise)


def unless_rounding(
    outcome: Outcome,
    expand: Callable[[jax.Array], jax.Array],
    rounding_of: Callable[[jax.Array], jax.Array],
) -> Outcome:
    """Replaces a long move that gains only rounding error by no more than the proposal.

    Along a direction that the data does not determine, rounding error is all that changes, and a
    long enough move would fit the noise with it. `rounding_of(coefficients)` is what rounding does
    to that move's slope, in epsilons. It may cost a pass.
    """

    def check(a: jax.Array, is_long: jax.Array) -> jax.Array:
        _, _, g1, g2, h11, _, _ = expand(jnp.zeros_like(a))
        rounding = jnp.finfo(a.dtype).eps * rounding_of(a)
        is_noise = is_long & (-(g1 * a[0] + g2 * a[1]) <= rounding) & (rounding < jnp.inf)
        short = jnp.where(h11 > 0, jnp.clip(-g1 / h11, 0, 1), 0)
        return jnp.where(is_noise, jnp.stack([short, 0 * short]), a)

    a = outcome.coefficients
    return outcome._replace(coefficients=if_any((abs(a[0]) > 4) | (abs(a[1]) > 1), check, a))


def _length(a: jax.Array) -> jax.Array:
    return jnp.maximum(jnp.abs(a[0]), jnp.abs(a[1]))


def newton_step(
    g1: jax.Array, g2: jax.Array, h11: jax.Array, h12: jax.Array, h22: jax.Array, eps: float
) -> jax.Array:
    """By elimination. The second direction is left out if it is zero, or parallel to the first."""
    h11 = jnp.maximum(h11, jnp.maximum(eps * jnp.abs(g1), jnp.finfo(h11.dtype).tiny))
    pivot = h22 - h12 * (h12 / h11)
    second = jnp.where(pivot > eps**0.5 * jnp.abs(h22), (h12 * (g1 / h11) - g2) / pivot, 0)
    return jnp.stack([-(g1 + h12 * second) / h11, second])


def adapted(damping: jax.Array, coefficient: jax.Array, failed: jax.Array, xp: Any = jnp) -> Any:
    """Shorter row steps if the proposal was cut back, and longer ones if it was extended."""
    # A mild cut is left alone: it comes from noise that costs less than shorter steps would.
    excess = xp.clip(coefficient, 1 / 64, 4) / xp.clip(coefficient, 1 / 4, 1)
    return xp.clip(damping * xp.where(failed, 1000, 1 / xp.sqrt(excess)), 1e-6, 1e18)
