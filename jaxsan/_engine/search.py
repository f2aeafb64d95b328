"""The search: how far to go along a direction. A trial is a pass, and gives the next gradient."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsan._core.status import Status, codes
from jaxsan._engine.model import Point
from jaxsan._jax.control import Array, Control

_MOST_TRIALS = 40
_DECREASE = 1e-4  # A trial must bring this share of the decrease that the slope promises.
_GROWTH = 4
_NARROWEST = 0.01  # The search gives up on a bracket of this share of the length.

_RUNNING, _DIVERGED, _BOTTOMLESS = codes(Status.RUNNING, Status.DIVERGED, Status.NEGATIVE_CURVATURE)


class Found(NamedTuple):
    """The best point, its length along the direction, the passes made, and a status code."""

    point: Point
    length: Array
    trials: Array
    status: Array


class _Bracket(NamedTuple):
    best: Point
    low: Array  # The length of `best`, where f still falls.
    slope: Array  # At `best`.
    high: Array  # A length that is too long, or inf.
    length: Array  # Of the next trial.
    trials: Array
    is_done: Array
    is_level: Array
    ends_in_nan: Array  # Whether f is NaN at `high`.
    is_bottomless: Array


def search(
    control: Control,
    evaluate: Callable[[Array], Point],
    start: Point,
    direction: Array,
    *,
    steepest: Array,
    value_rounding: Array,
    slope_rounding: Array,
    only_looks: Array,
    is_wanted: Array,
    longest_on_trust: Array | None = None,
) -> Found:
    """Finds a length at which f has fallen, and |slope| is at most `steepest` times the first.

    It tries 1 first. If it `only_looks`, it returns that point, whatever f is there. Beyond
    the length `longest_on_trust`, f must fall by more than its rounding error.
    """
    xp, number = control.xp, direction.dtype.type
    first_slope = control.dot(start.grad, direction)
    # A slope that is rounding error would lead far along a direction that f does not see.
    may_grow = -first_slope > slope_rounding

    def attempt(s: _Bracket) -> _Bracket:
        trial = evaluate(start.params + s.length * direction)
        slope, rise = control.dot(trial.grad, direction), trial.value - start.value
        is_finite = xp.isfinite(rise + slope)
        # Near the minimum f changes by less than its rounding error, and only the slopes can tell.
        falls = (rise <= _DECREASE * s.length * first_slope) & (trial.value <= s.best.value)
        falls |= xp.abs(rise) <= value_rounding
        if longest_on_trust is not None:
            falls &= (s.length <= longest_on_trust) | (rise < -value_rounding)
        # Past a sharp bend f may be lower still, but the next step would only come back.
        is_kept = (is_finite & falls & (slope <= -steepest * first_slope)) | only_looks
        is_level = is_kept & ((slope >= steepest * first_slope) | ~may_grow | only_looks)

        kept = trial, s.length, slope, s.high
        best, low, low_slope, high = control.select(is_kept, kept, (*s[:3], s.length))
        # The minimum of the parabola that fits the best point and the trial.
        fall = -low_slope * (high - low)
        share = fall / (2 * (trial.value - best.value + fall))
        share = control.select(is_finite, share, control.select(low > 0, number(1), number(0)))
        share = control.select(share > 0.1, xp.minimum(share, 0.5), number(0.1))
        # Each refusal cuts deeper than the last, since a direction may be too long by any factor.
        share = control.select(low > 0, share, xp.minimum(share, xp.exp2(-s.trials.astype(number))))
        length = control.select(is_kept, xp.sqrt(low) * xp.sqrt(high), low + share * (high - low))
        length = control.select(high < np.inf, length, _GROWTH * low)

        is_bottomless = (trial.value == -np.inf) & ~only_looks
        is_done = is_level | is_bottomless | (high - low < _NARROWEST * high)
        is_done |= s.trials + 1 >= _MOST_TRIALS
        ends_in_nan = control.select(is_kept, s.ends_in_nan, xp.isnan(trial.value))
        flags = is_done, is_level, ends_in_nan, is_bottomless
        return _Bracket(best, low, low_slope, high, length, s.trials + 1, *flags)

    no, is_idle = np.False_, ~is_wanted | ~(only_looks | (first_slope < 0))
    lengths = number(0), first_slope, number(np.inf), number(1)
    end = control.loop(
        lambda s: ~s.is_done, attempt, _Bracket(start, *lengths, np.int32(0), is_idle, no, no, no)
    )
    is_concave = (end.high == np.inf) & (end.slope < first_slope) & ~end.is_level
    # An infinite value is a step too far. A NaN that bars the way down is a fault in the function.
    status = control.select(end.ends_in_nan & ~end.is_level, _DIVERGED, _RUNNING)
    status = control.select(end.is_bottomless | is_concave, _BOTTOMLESS, status)
    return Found(end.best, end.low, end.trials, status)
