"""Probes: evaluations of f away from a point, for what no derivative at that point can show.

- An endless fall: f still falls well past Newton's step, and has not begun to rise a thousand
  steps away.
- A saddle: H has a negative eigenvalue, and f is lower along its vector. The run goes on there.
- A plateau: some parameters have no effect on f, and have one again near zero, as unused and frozen
  ones never do. The run goes on from there if f is lower.
"""

from typing import NamedTuple

import numpy as np

from jaxsan._core.status import Status
from jaxsan._engine.accuracy import BEYOND, TYPICAL_ERROR, Examination, Goal, has_vanished
from jaxsan._engine.metric import Metric
from jaxsan._engine.model import Function, Point
from jaxsan._engine.newton import MOST_PRODUCTS, newton_step
from jaxsan._engine.rounding import ROUNDING, Rounding, slope_rounding
from jaxsan._jax import hashing
from jaxsan._jax.control import FALSE, TRUE, Array, integer

_FAR = 1000  # Newton steps.

# A parameter has no effect if a change by its own size changes f by less than so many rounding
# errors. Or by less than the second share, since a steep tail curves f more than it can lower it.
_NO_EFFECT, _NO_SHARE = 1e3, 1e-8

_RUNNING, _FLAT = integer(Status.RUNNING), integer(Status.FLAT)


class Finding(NamedTuple):
    """What the probes have found.

    Attributes:
        status: `Status.RUNNING`, or why the point is no minimum.
        culprits: The parameters that this is due to, as a mask.
        is_lower, point: Whether they have seen a point from which the run can go on, and which.
        passes: How many they took.
    """

    status: Array
    culprits: Array
    is_lower: Array
    point: Point
    passes: Array


def around(
    model: Function,
    goal: Goal,
    point: Point,
    step: Array,
    metric: Metric,
    rounding: Rounding,
    examination: Examination,
) -> Finding:
    """`examination` is that of Newton's `step` from `point`."""
    control, xp = model.control, model.control.xp
    found = Finding(_RUNNING, xp.zeros(model.num_params, bool), FALSE, point, integer(0))
    if model.may_run_away:
        found = _along_step(model, goal, step, rounding, examination.is_short, found)
    if not model.may_saturate:
        return found
    if metric.spectrum is not None:
        is_due = (found.status == _RUNNING) & metric.spectrum.is_indefinite
        found = control.when(is_due, lambda: _off_saddle(model, metric, found), found)
    elif not model.has_margins:
        # Only a symmetric start, such as all zeros, leaves every entry exactly zero.
        is_due = xp.all(point.smooth == 0) & (point.size > 0)
        found = control.when(is_due, lambda: _at_symmetric_point(model, metric, found), found)
    # With no terms left, a fit is exact.
    is_due = (examination.is_short | examination.is_acceptable) & (point.size > 0)
    is_due &= found.status == _RUNNING
    return control.when(is_due, lambda: _off_plateau(model, metric, found), found)


def _along_step(
    model: Function, goal: Goal, step: Array, rounding: Rounding, is_short: Array, found: Finding
) -> Finding:
    """Whether f falls far past where Newton's step puts the minimum, and then levels out."""
    control, xp, point = model.control, model.control.xp, found.point
    # A parameter that runs away keeps growing by a share of its size. The small steps of the others
    # would hide that, so they are left out.
    w = point.params
    is_growing = (step * w > w * w / _FAR) & (step * w < w * w)
    ray = xp.where(is_growing | ~(xp.any(is_growing) | is_short), step, 0)
    ray = ray if model.nonsmooth is None else model.nonsmooth.unopposed(ray)
    fall, error = -control.dot(point.grad, ray), slope_rounding(model, rounding, ray)

    def further(s: tuple[Array, Point, Array]) -> tuple[Array, Point, Array]:
        count = s[0]
        probe = model.evaluate(w + xp.where(count == 0, BEYOND, _FAR).astype(w.dtype) * ray, None)
        return count + 1, probe, (count == 0) & (control.dot(probe.grad, ray) < -fall / _FAR)

    is_due = (fall > error) & ~has_vanished(control, goal, w)
    count, far, _ = control.loop(lambda s: s[2], further, (integer(0), point, is_due))
    slope = control.dot(far.grad, ray)
    # If all of f has shrunk on the way, as with tiny targets, then a tiny rise counts.
    level = (error + fall / _FAR**2) * xp.minimum(far.size, point.size)
    is_level = (slope > -10 * fall / _FAR) & (slope * point.size <= level)
    is_lowest = far.value <= point.value + fall + ROUNDING * xp.spacing(point.size)
    has_none = (count == 2) & is_lowest & is_level
    culprits = has_none & (ray != 0) & (far.grad * ray <= 10 * xp.abs(point.grad * ray))
    status = control.select(has_none, _no_minimum(model), _RUNNING)
    return found._replace(status=status, culprits=culprits, passes=count)


def _off_saddle(model: Function, metric: Metric, found: Finding) -> Finding:
    """Gradients never leave a saddle that a symmetric start has led to."""
    control, xp, point = model.control, model.control.xp, found.point
    direction = metric.least_eigenvector(control)
    move = xp.sqrt(8 * _least_fall(model, point)).astype(model.dtype) * direction
    ahead, behind = point.params + move, point.params - move
    is_reversed = control.dot(point.grad, direction) > 0
    if model.nonsmooth is not None:  # From a bound, only one of the two ways may be open.
        barred = [xp.sum(model.inside(x) != x) for x in (ahead, behind)]
        is_reversed = xp.where(barred[0] == barred[1], is_reversed, barred[0] > barred[1])
    probe = model.evaluate(xp.where(is_reversed, behind, ahead), None)
    found = found._replace(passes=found.passes + 1)
    saddle = Finding(_FLAT, direction != 0, TRUE, probe, found.passes)
    return control.select(_is_lower(model, probe, point), saddle, found)


def _at_symmetric_point(model: Function, metric: Metric, found: Finding) -> Finding:
    """With no eigenvalues at hand, conjugate gradients look for negative curvature."""
    control, point = model.control, found.point
    rhs = metric.sqrt_diagonal * hashing.fixed_signs(1, model.num_params, model.dtype)[0]
    end = newton_step(
        control,
        model.hessian_at(point.params, None),
        lambda v: metric.solve(control, v),
        rhs,
        damping=0,
        rtol=TYPICAL_ERROR,
        most_products=MOST_PRODUCTS,
    )
    status = control.select(end.curvature > 0, _RUNNING, _FLAT)
    return found._replace(status=status, passes=found.passes + end.products)


def _off_plateau(model: Function, metric: Metric, found: Finding) -> Finding:
    """A parameter with no effect on f may be unused, frozen, rightly near zero, or saturated."""
    control, xp, point, w = model.control, model.control.xp, found.point, found.point.params
    little = max(_NO_EFFECT * model.eps, _NO_SHARE) * point.size
    may_be_idle = w != 0
    if model.nonsmooth is not None:
        may_be_idle &= model.nonsmooth.least_slopes(w) == 0

    def stiffness_of(is_chosen: Array) -> Array:
        """About H_kk w_k², from the product of H with a random change of those parameters."""
        signs = hashing.fixed_signs(2, len(w), model.dtype)
        change = xp.where(is_chosen, w * (signs[0] + signs[1] / 3), 0)
        return xp.abs(w * model.hessian_at(w, None)(change))

    is_suspect = (metric.sqrt_diagonal * w) ** 2 <= little
    if metric.spectrum is None:  # Its diagonal is only an estimate.
        is_suspect |= stiffness_of(may_be_idle) + xp.abs(w * point.smooth) <= little
        found = found._replace(passes=found.passes + 1)
    is_suspect &= may_be_idle

    def confirmed() -> Finding:
        """The metric was formed some steps ago, so it only names suspects."""
        stiffness, counted = stiffness_of(is_suspect), found._replace(passes=found.passes + 1)
        is_idle = is_suspect & (stiffness <= little)
        return control.when(
            is_idle.any(),
            lambda: _at_both_ends(model, is_idle, stiffness, little, counted),
            counted,
        )

    return control.when(is_suspect.any(), confirmed, found)


def _at_both_ends(
    model: Function, is_idle: Array, stiffness: Array, little: Array, found: Finding
) -> Finding:
    """Moves the idle parameters as far out as they can go, and then just across zero."""
    control, xp, point, w = model.control, model.control.xp, found.point, found.point.params
    limits = np.finfo(model.dtype)
    outside = xp.where(is_idle, xp.sign(w) * limits.max, w)
    inside = xp.where(is_idle, -xp.sign(w) * limits.tiny**0.8, w)
    far, across = control.map(lambda x: model.evaluate(x, None), [outside, inside])

    # Far out, f rises for one that is rightly near zero. One that is unused never has a gradient.
    is_level = xp.isfinite(far.value) & (far.value <= point.value + _least_fall(model, point))
    fades = is_idle & is_level & ((point.grad != 0) | xp.isnan(far.grad))
    # Just across zero, one that is saturated has an effect again, or divides by next to nothing.
    wakes = is_idle & ~(xp.abs(w * across.smooth) <= little + 100 * stiffness)
    wakes |= is_idle & (stiffness == 0) & (point.smooth == 0) & (across.smooth != 0)
    is_pulled_out = (point.grad * xp.sign(w) < 0) & (far.grad == 0)
    if model.nonsmooth is not None:
        # If a bound keeps it from zero, nothing shows that it is unused.
        wakes |= is_idle & (model.inside(0 * w) != 0)
        is_pulled_out &= model.nonsmooth.unopposed(w) != 0
    runs_away = is_pulled_out if model.has_margins else is_pulled_out & (wakes | fades)
    runs_away &= is_idle

    found = found._replace(passes=found.passes + 2)
    running_away = found._replace(status=_no_minimum(model), culprits=runs_away)
    if model.has_margins:  # A linear model has no plateau but the one at infinity.
        return control.select(runs_away.any(), running_away, found)
    is_lower = wakes.any() & _is_lower(model, across, point)
    flat = Finding(_FLAT, is_idle, is_lower, across, found.passes)
    fault = control.select(runs_away.any() & ~is_lower, running_away, flat)
    return control.select(xp.any(wakes | fades), fault, found)


def _no_minimum(model: Function) -> Array:
    """Only of a linear model is it known that the cause lies in its classes or its counts."""
    return integer(Status.SEPARABLE if model.has_margins else Status.RUNAWAY)


def _least_fall(model: Function, point: Point) -> Array:
    """A smaller one might be rounding error."""
    return model.eps ** (2 / 3) * point.size


def _is_lower(model: Function, new: Point, old: Point) -> Array:
    is_finite = model.control.xp.isfinite(new.value + new.grad_norm)
    return is_finite & (new.value < old.value - _least_fall(model, old))
