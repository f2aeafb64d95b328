"""The line search: how far to go along a direction.

It looks for a length that meets the strong Wolfe conditions: f has fallen by a share of what its
slope promised, and the slope has shrunk. It tries 1 first, grows the length until one is too long,
and then narrows that bracket. Each trial is one pass, and gives the next gradient too.
"""

from typing import NamedTuple

import numpy as np

from jaxsan._core.status import Status
from jaxsan._engine.model import Function, Point, Rows
from jaxsan._engine.rounding import Rounding, slope_rounding
from jaxsan._jax.control import FALSE, Array, integer

# The share of the first slope that may be left. Quasi-Newton steps need only the usual loose
# search. If Newton's own step leaves a third, f has an exponential tail, and a longer step pays.
LOOSE, TIGHT = 0.9, 0.33

_DECREASE = 1e-4  # The share of the promised fall that a trial must bring: Armijo's usual constant.
_GROWTH = 4  # From one length to the next, while none has been too long.
_NARROWEST = 0.01  # The search gives up on a bracket of this share of the length.
_MOST_TRIALS = 40


class Step(NamedTuple):
    """Where a search ended.

    Attributes:
        length: Its multiple of the direction. It is 0 if no trial was lower than the start.
        trials: How often f was evaluated.
        failure: `Status.RUNNING`, or the fault in f that it met.
    """

    point: Point
    length: Array
    trials: Array
    failure: Array


class _Bracket(NamedTuple):
    best: Point
    low: Array  # The length of `best`.
    slope: Array  # At `best`.
    high: Array  # A length that is too long, or inf.
    high_value: Array  # f at that length.
    length: Array  # Of the next trial.
    trials: Array
    is_met: Array  # Whether `best` meets both conditions.


def line_search(
    model: Function,
    start: Point,
    direction: Array,
    rounding: Rounding,
    slope_left: Array | float = LOOSE,
    rows: Rows | None = None,
    may_grow: bool = True,
    decrease: float = _DECREASE,
) -> Step:
    """Searches on `rows`, or on all of them. A direction that leads uphill gets the length 0.

    Unless it `may_grow`, the length is at most 1, and the first that is not too long will do.
    A trial must bring the share `decrease` of the fall that the first slope promised.
    """
    control, xp, number = model.control, model.control.xp, model.number
    first_slope = control.dot(start.grad, direction)
    steepest = -slope_left * first_slope
    # A slope that is rounding error would lead far along a direction that f does not see.
    grows = -first_slope > slope_rounding(model, rounding, direction) if may_grow else FALSE

    def attempt(s: _Bracket) -> _Bracket:
        trial = model.evaluate(start.params + s.length * direction, rows)
        slope, rise = control.dot(trial.grad, direction), trial.value - start.value
        is_finite = xp.isfinite(rise + slope)
        falls = (rise <= decrease * s.length * first_slope) & (trial.value <= s.best.value)
        # Near the minimum f changes by less than its rounding error, and only the slopes can tell.
        falls |= xp.abs(rise) <= rounding.value
        is_kept = is_finite & falls & (slope <= steepest)
        s = control.select(
            is_kept,
            s._replace(best=trial, low=s.length, slope=slope),
            s._replace(high=s.length, high_value=trial.value),
        )
        is_met = is_kept & ((slope >= -steepest) | ~grows)
        length = s.length if control.surely(is_met) else _next_length(model, s, is_kept, is_finite)
        return s._replace(length=length, trials=s.trials + 1, is_met=is_met)

    def goes_on(s: _Bracket) -> Array:
        is_narrow = s.high - s.low < _NARROWEST * s.high
        has_ended = s.is_met | is_narrow | (s.high_value == -np.inf) | (s.trials >= _MOST_TRIALS)
        return (first_slope < 0) & ~has_ended

    first = _Bracket(
        start, number(0), first_slope, number(np.inf), start.value, number(1), integer(0), FALSE
    )
    end = control.loop(goes_on, attempt, first)

    # An infinite value is only a step too far. A NaN that bars the way down is a fault in f.
    is_barred = xp.isnan(end.high_value) & (end.trials > 0) & ~end.is_met
    ever_steeper = (end.high == np.inf) & (end.slope < first_slope) & ~end.is_met
    # It also gets steeper on the way down from a plateau, but f then falls by less than its size.
    ever_steeper &= start.value - end.best.value > start.size
    is_unbounded = ever_steeper | (end.high_value == -np.inf)
    failure = control.select(is_barred, integer(Status.DIVERGED), integer(Status.RUNNING))
    failure = control.select(is_unbounded, integer(Status.NEGATIVE_CURVATURE), failure)
    return Step(end.best, end.low, end.trials, failure)


def _next_length(model: Function, s: _Bracket, was_kept: Array, was_finite: Array) -> Array:
    """From the bracket, and from what came of the last trial."""
    control, xp, number = model.control, model.control.xp, model.number
    # After a refusal, it is the minimum of the parabola that fits both ends, kept well inside them.
    fall = -s.slope * (s.high - s.low)
    share = fall / (2 * (s.high_value - s.best.value + fall))
    share = control.select(was_finite, share, (s.low > 0).astype(model.dtype))
    share = control.select(share > 0.1, xp.minimum(share, 0.5), number(0.1))
    # Until a trial is kept each cut is deeper than the last: a direction may be far too long.
    deeper = xp.minimum(share, xp.exp2(-s.trials.astype(model.dtype)))
    inside = s.low + control.select(s.low > 0, share, deeper) * (s.high - s.low)
    inside = control.select(was_kept, xp.sqrt(s.low) * xp.sqrt(s.high), inside)
    return control.select(s.high < np.inf, inside, _GROWTH * s.low)
