"""Whether float32 holds the curvature of every column. If not, a short Newton step proves nothing.

A column is lost if its squares underflow, or if it varies by too little beside its mean. That does
no harm if the penalty would keep its coefficient from mattering anyway. Columns are also lost
if a quadratic penalty is so stiff that the data's curvature is rounding error beside it.

And a column far from zero may sit on a kink by mistake, since what is left of the intercept's
gradient, times the column's mean, is part of its own.
"""

from typing import NamedTuple

import numpy as np

from jaxsan._engine.accuracy import ACCEPTABLE_ERROR
from jaxsan._engine.model import Point
from jaxsan._engine.plan import MOST_FOR_HESSIAN
from jaxsan._jax.control import FALSE, Array
from jaxsan._jax.linalg import per_row
from jaxsan._problems.linear.margins import Margins

# A column is lost if its variance over its squared mean is below the machine epsilon to this power.
# The metric loses it at a power of 1, and conjugate gradients find it again down to nearly 2. They
# cannot where a shift of all classes is free, as it is with a nonsmooth or a quadratic penalty.
_POWER, _POWER_WITH_FREE_SHIFT = 1.5, 1.0

_SUSPECT = 0.75  # Below this power, a variance from the moments may be mere rounding error.


def is_resolved(rows: Margins, point: Point, sqrt_diagonal: Array) -> Array:
    """At this point, where the Hessian's diagonal has these `sqrt_diagonal`."""
    w = point.params.reshape(rows.problem.params_shape)
    control, xp, nonsmooth = rows.control, rows.control.xp, rows.penalty.nonsmooth
    thresholds = (
        0 * w if nonsmooth is None else nonsmooth.least_slopes(0 * w.ravel()).reshape(w.shape)
    )
    is_tiny = sqrt_diagonal.reshape(w.shape) < np.sqrt(np.finfo(w.dtype).tiny)

    def has_tiny_column() -> Array:
        """One that is empty has no slope. The slopes are scaled up, since they may be tiny too."""
        slopes = rows.weighted(rows.terms(rows.at(w)).slopes)
        unit = xp.maximum(rows.problem.device_max(xp.abs(slopes).max()), np.finfo(w.dtype).tiny)
        return xp.any(is_tiny & (xp.abs(rows.pulled_back(slopes / unit)) > thresholds / unit))

    is_lost = control.when(is_tiny.any(), has_tiny_column, FALSE)
    if rows.penalty.is_coupled:
        is_lost |= _is_too_stiff(rows, w)
    return ~(is_lost | _has_column_far_from_zero(rows, point, thresholds))


def _is_too_stiff(rows: Margins, w: Array) -> Array:
    """Only a full metric and a factor of the matrix let conjugate gradients see far beneath it."""
    xp, penalty = rows.control.xp, rows.penalty
    power = _POWER if penalty.is_factored and len(w) <= MOST_FOR_HESSIAN else 1.0
    squares = rows.moments(rows.weighted(rows.over_classes(rows.curvatures(rows.at(w), 1.0))))[1]
    own, stiffness = squares + penalty.strengths, penalty.coupling_diagonal()
    return xp.any(stiffness > 0) & xp.all((stiffness == 0) | (own < rows.eps**power * stiffness))


def _hidden_pulls(rows: Margins, point: Point, means: Array) -> Array:
    """How hard each column on a kink would be pulled off it, if the column were centred."""
    xp, nonsmooth = rows.control.xp, rows.penalty.nonsmooth
    if nonsmooth is None or not rows.problem.intercept:
        return 0 * means
    grad = point.smooth.reshape(len(means), -1)
    pulls = nonsmooth.subgradient(point.params, (grad - per_row(means, grad) * grad[-1:]).ravel())
    is_held = xp.equal(*nonsmooth.smooth_box(point.params, point.grad))
    return xp.where(is_held, xp.abs(pulls), 0).reshape(grad.shape).max(axis=1)


class _Reading(NamedTuple):
    is_left: Array  # The suspect columns that have not been read yet.
    is_lost: Array


def _has_column_far_from_zero(rows: Margins, point: Point, thresholds: Array) -> Array:
    w = point.params.reshape(rows.problem.params_shape)
    control, xp, penalty = rows.control, rows.control.xp, rows.penalty
    has_free_shift = w.ndim > 1 and (penalty.nonsmooth is not None or penalty.is_coupled)
    least = rows.eps ** (_POWER_WITH_FREE_SHIFT if has_free_shift else _POWER)
    weights, places = rows.weighted(xp.ones(rows.n, w.dtype)), xp.arange(len(w))
    means, squares = rows.moments(weights)
    is_suspect = squares - means * means < rows.eps**_SUSPECT * squares
    pulls = _hidden_pulls(rows, point, means)

    def read_next(s: _Reading) -> _Reading:
        is_next = places == xp.argmax(s.is_left)
        column = rows.passes.multiply(is_next.astype(w.dtype))
        # Measured from one of its entries, a constant column is exactly zero.
        top = rows.problem.device_max(xp.where(weights > 0, column, -np.inf).max())
        column = (column - top) / top
        variance = rows.mean(weights * (column - rows.mean(weights * column)) ** 2)

        pull, is_unseen = xp.where(is_next, pulls, 0).sum(), variance < least

        def may_matter() -> Array:
            """Whether its pull would move the margins. If it is unseen, that may be any size."""
            slopes, curvatures, _ = rows.terms(rows.at(w), 1.0)
            slope, curvature = (rows.mean(xp.abs(rows.weighted(x))) for x in (slopes, curvatures))
            threshold, ridge = (
                xp.where(is_next, x.reshape(len(w), -1).min(axis=1), 0).sum()
                for x in (thresholds, penalty.curvature(w))
            )
            spread = xp.sqrt(variance) * xp.abs(top)
            force = xp.where(is_unseen, slope - threshold / spread, pull / spread)
            move = force / (curvature + ridge / spread / spread)
            return move > ACCEPTABLE_ERROR * slope / curvature

        is_lost = control.when((variance > 0) & (is_unseen | (pull > 0)), may_matter, FALSE)
        return _Reading(s.is_left & ~is_next, is_lost)

    start = _Reading(is_suspect & (places < rows.problem.num_features), FALSE)
    return control.loop(lambda s: s.is_left.any() & ~s.is_lost, read_next, start).is_lost
