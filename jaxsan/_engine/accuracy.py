"""What Newton's step d says of a point, for any function.

At a minimum the slopes of the rows cancel along every direction, and so along d. Their mean is the
decrement dᵀH d, and the mean of their sizes is the noise of the data along d. The step is short if
the first is a small share of the second. That depends on no units, and on no constant in f.
"""

from typing import NamedTuple

import numpy as np

from jaxsan._core.status import Status
from jaxsan._engine.metric import Metric
from jaxsan._engine.model import Function, Point
from jaxsan._engine.rounding import (
    ROUNDING,
    Rounding,
    finest_decrement,
    is_low_precision,
    slope_rounding,
)
from jaxsan._jax import hashing
from jaxsan._jax.control import FALSE, TRUE, Array, Control, integer, norm, single

TYPICAL_ERROR = 1e-4
"""The error that is aimed at, as a share of the noise in the data."""

ACCEPTABLE_ERROR = 3e-3
"""The error that will do, once the solver has stopped getting closer."""

BEYOND = 4
"""At this multiple of Newton's step, f should be well past its minimum."""

_MOST_CHANGE = 0.25  # Of the Hessian over Newton's step, as a share of itself in any direction.
_CANCELLED = 3e-4  # The most that the rounding of w may do to a fit, as a share of the fit's size.
# A parameter has no effect if a change by its own size changes f by less than so many rounding
# errors. Or by less than the second share, since a steep tail curves f more than it can lower it.
_NO_EFFECT, _NO_SHARE = 1e3, 1e-8
_GROWN = 10  # Parameters that have grown by this factor may be running away.
_VANISHED = 1e-15  # A minimum at zero with no noise has no scale but the start's.


class Goal(NamedTuple):
    """When a run is to end.

    Attributes:
        tol: The norm of ∇f to reach.
        start_size: ‖w‖ at the start. It is None if the user gave `tol`, which is then all.
        max_passes: The user's budget of work, or None.
    """

    tol: Array
    start_size: Array | None
    max_passes: Array | None = None

    @property
    def is_valid(self) -> Array:
        """A traced number that is out of range has become NaN."""
        is_valid = self.tol >= 0
        return is_valid if self.max_passes is None else is_valid & (self.max_passes >= 0)


class Examination(NamedTuple):
    """What Newton's step says of a point.

    Attributes:
        is_short, is_acceptable: Whether the step is within each of the two errors.
        is_trusted: Whether the quadratic model behind the step is true of f.
        if_stuck: The status to report if the run gets no further than this.
        has_no_minimum: Whether the rows of a linear model prove that.
        runaway: The parameters that then grow without bound, as a mask.
        effects: About what a change of each parameter by its own size does to f, wherever that may
            be next to nothing. It is None if it was not measured.
        fit: wᵀH w, if the terms of f may be negligible beside it. Otherwise it may be 0.
        passes: What it cost.
    """

    is_short: Array
    is_acceptable: Array
    runaway: Array
    is_trusted: Array = TRUE
    if_stuck: Array = integer(Status.PRECISION_LIMIT)
    has_no_minimum: Array = FALSE
    effects: Array | None = None
    fit: Array | None = None
    passes: Array = single(0)

    @property
    def is_at_rest(self) -> Array:
        return self.is_short | self.is_acceptable


def examine(
    model: Function, goal: Goal, point: Point, step: Array, metric: Metric, rounding: Rounding
) -> Examination:
    control, xp, w = model.control, model.control.xp, point.params
    is_small = is_noiseless(point, rounding.stiffness, is_at_rest=TRUE)
    products, noise, passes = _measure(model, point, step, metric, is_small)
    # Where H is not positive definite the curvature along the step cancels, and the slope does not.
    gain = -control.dot(point.grad, step) - slope_rounding(model, rounding, step)
    decrement = xp.maximum(xp.abs(control.dot(step, products["step"])), gain)
    of_params = products["params"] if is_low_precision(model) else None
    is_known = is_determined(model, point, step, metric, rounding, of_params)
    # In an exact fit nothing cancels, and the step ends as small as the rounding of w.
    finest, is_zero = finest_decrement(model, rounding), has_vanished(control, goal, w)
    if is_low_precision(model):  # On a network, f may then fall far beyond so small a step.
        finest *= ~metric.is_from_secants
    is_rounding, is_exact = (x <= ROUNDING**2 * finest for x in (decrement, point.size))
    is_short = (decrement <= TYPICAL_ERROR * noise) | (is_exact & (decrement <= finest))
    is_acceptable = is_known & ((decrement <= ACCEPTABLE_ERROR * noise) | is_rounding)
    found = Examination(
        is_short=is_zero | (is_known & is_short),
        # Where H is singular at a minimum at zero, rounding stops w before it has quite vanished.
        is_acceptable=is_acceptable | (is_exact & has_vanished(control, goal, w, model.eps)),
        runaway=xp.zeros(len(w), bool),
        fit=control.dot(w, products["params"]),
        effects=_effects(model, point, metric, products),
        passes=passes,
    )
    if metric.spectrum is None:
        return found

    holds = _hessian_holds(control, metric, products["beyond"] - products["before"])
    # Over a step that is rounding error, H changes only by its own. But far down a valley the gain
    # is as small as that, while a parameter still grows. Along a symmetry it may grow freely.
    is_growing = xp.any(step * w > TYPICAL_ERROR * w * w) & ~metric.spectrum.has_symmetry
    # If the metric was formed elsewhere, a parameter may have saturated since. A new one will tell.
    is_stale = xp.any(xp.abs(w - metric.spectrum.params) > ACCEPTABLE_ERROR * xp.abs(w))
    is_sound = ~metric.spectrum.is_degenerate & ~metric.spectrum.is_floored
    is_sound &= holds | (is_rounding & ~is_growing & ~is_stale)
    if is_low_precision(model):  # H may seem degenerate only for lack of digits.
        is_in_valley, if_stuck = ~holds, found.if_stuck
    else:
        is_in_valley = ~holds | metric.spectrum.is_degenerate
        if_stuck = control.select(is_in_valley, integer(Status.FLAT), found.if_stuck)
    runs_away = is_in_valley & _has_grown(control, goal, w)
    if_stuck = control.select(runs_away, integer(Status.RUNAWAY), if_stuck)
    # An exact fit is a minimum anywhere.
    return found._replace(is_trusted=is_sound | is_exact | is_zero, if_stuck=if_stuck)


def _measure(
    model: Function, point: Point, step: Array, metric: Metric, needs_fit: Array
) -> tuple[dict[str, Array], Array, Array]:
    """The Hessian products that an examination reads, the noise along `step`, and the passes."""
    xp, w = model.control.xp, point.params
    signs = hashing.fixed_signs(2, len(w), model.dtype)
    change = w * (signs[0] + signs[1] / 3)  # Unlike sizes keep two parameters from cancelling.
    wanted = {
        "step": (w, step),
        "suspects": (w, xp.where(_is_suspect(model, point, metric), change, 0)),
        "params": (w, w if is_low_precision(model) else w * needs_fit),
    }
    if metric.spectrum is None:
        wanted["all"] = w, change
    else:
        v = metric.scales * model.control.dot(xp.sqrt(metric.factors) * signs[0], metric.vectors)
        wanted["before"] = metric.spectrum.params, v
        wanted["beyond"] = model.inside(w + BEYOND * step), v
    products, noise, passes = model.products(list(wanted.values()))
    return dict(zip(wanted, products, strict=True)), noise, passes


def _hessian_holds(control: Control, metric: Metric, difference: Array) -> Array:
    """Whether H is the same beyond Newton's step as where the metric was formed.

    If it is, a minimum lies close to the end of the step, as in Kantorovich's theorem. It is not
    on an exponential tail. Nor is it in a winding valley, where the slope of the wall passes for
    curvature along the floor, and makes the step far too short. `difference` is that of the two
    products with one vector, which has random signs where the metric is the identity.
    """
    xp = control.xp
    change = xp.sqrt(metric.factors) * control.dot(metric.vectors, metric.scales * difference)
    return xp.all(xp.abs(change) <= _MOST_CHANGE)


def is_noiseless(point: Point, fit: Array, is_at_rest: Array) -> Array:
    """Whether the terms of f are negligible beside the size of the fit, wᵀH w.

    For least squares, that compares the squares of the residuals with those of the predictions. The
    stiffness is seldom less, and takes no product, so it serves for a first look.
    """
    is_small = is_at_rest & (point.size <= TYPICAL_ERROR**2 * fit)
    return is_small | (point.size <= _VANISHED * fit)


def least_effect(model: Function, point: Point) -> Array:
    return max(_NO_EFFECT * model.eps, _NO_SHARE) * point.size


def _is_suspect(model: Function, point: Point, metric: Metric) -> Array:
    """The parameters that had no effect where the metric was formed. That may be some steps ago."""
    return (metric.sqrt_diagonal * point.params) ** 2 <= least_effect(model, point)


def _effects(model: Function, point: Point, metric: Metric, products: dict[str, Array]) -> Array:
    xp, w = model.control.xp, point.params
    curved = xp.where(_is_suspect(model, point, metric), xp.abs(w * products["suspects"]), np.inf)
    if "all" in products:
        # With no spectrum the diagonal is only an estimate, which misses a row of H that is zero.
        of_all, expected = xp.abs(w * products["all"]), (metric.sqrt_diagonal * w) ** 2
        curved = xp.where(of_all <= model.eps**2 * expected, of_all, curved)
    return curved + xp.abs(w * point.smooth)


def is_determined(
    model: Function,
    point: Point,
    step: Array,
    metric: Metric,
    rounding: Rounding,
    of_params: Array | None,
) -> Array:
    """Whether there is a step to go by, and w has the digits for the fit that it stands for.

    `of_params` is H w. Only low precision needs it.
    """
    xp = model.control.xp
    # Where H is zero or not finite there is no step, and that says nothing of the distance.
    has_step = xp.any(step != 0) | (point.grad_norm == 0)
    if of_params is None:
        return has_step
    # Where large parameters cancel, their rounding is no small matter beside what is left: wᵀH w.
    fit = xp.abs(model.control.dot(point.params, of_params))
    if metric.spectrum is not None:  # A symmetry may scale all of w, and leave nothing of that.
        fit += metric.spectrum.has_symmetry * point.size
    return has_step & (finest_decrement(model, rounding) <= _CANCELLED**2 * fit)


def has_vanished(control: Control, goal: Goal, params: Array, share: float = _VANISHED) -> Array:
    assert goal.start_size is not None
    return norm(control, params) < share * goal.start_size


def _has_grown(control: Control, goal: Goal, params: Array) -> Array:
    assert goal.start_size is not None
    return (norm(control, params) > _GROWN * goal.start_size) & (goal.start_size > 0)
