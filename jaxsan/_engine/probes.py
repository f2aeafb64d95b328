"""Probes: evaluations of f away from a point, for what no derivative at that point can show.

- An endless fall: f still falls well past Newton's step, and has not begun to rise a thousand
  steps away.
- A saddle: `saddles` has found negative curvature, and f is lower along it. The run goes on there.
- A plateau: some parameters have no effect on f, and have one again near zero, as unused and frozen
  ones never do. The run goes on from there if f is lower.
- A rough f: even over the last digits of w, it does not follow its quadratic model.
- Noise: f seems negligible beside wᵀH w only because large parameters cancel.

Each kind names its points, and then reads f there. One loop evaluates them all.
"""

from typing import NamedTuple, Protocol

import numpy as np

from jaxsan._core.status import Status
from jaxsan._engine.accuracy import (
    ACCEPTABLE_ERROR,
    BEYOND,
    TYPICAL_ERROR,
    Examination,
    Goal,
    has_vanished,
    is_noiseless,
    least_effect,
)
from jaxsan._engine.metric import Metric
from jaxsan._engine.model import Function, Point
from jaxsan._engine.rounding import FINEST, ROUNDING, Rounding, finest_decrement, slope_rounding
from jaxsan._engine.saddles import Bend
from jaxsan._jax.control import FALSE, TRUE, Array, integer

_FAR = 1000  # Newton steps.
_LEEWAY = 100  # The curvature of a parameter that has not saturated may change by this factor.
_LAST_DIGITS = 32  # Rounding units. Over so many, a smooth f stands out from the rounding of w.

_RUNNING, _FLAT = integer(Status.RUNNING), integer(Status.FLAT)


class Finding(NamedTuple):
    """What probes have found.

    Attributes:
        status: `Status.RUNNING`, or why the point is no minimum.
        culprits: The parameters that this is due to, as a mask.
        is_lower, point: Whether they have seen a point from which the run can go on, and which.
        has_noise: Whether they have seen that f is not negligible, where it seemed to be.
    """

    status: Array
    culprits: Array
    is_lower: Array
    point: Point
    has_noise: Array = FALSE


class _Probe(Protocol):
    is_due: Array
    points: list[Array]

    def read(self, seen: list[Point]) -> Finding: ...


def around(
    model: Function,
    goal: Goal,
    point: Point,
    step: Array,
    bend: Bend | None,
    metric: Metric,
    rounding: Rounding,
    examination: Examination,
) -> tuple[Finding, Array]:
    """The first finding, and the passes that it cost. `examination` is that of Newton's `step`."""
    control, probes = model.control, list[_Probe]()
    if model.may_run_away:
        probes.append(_EndlessFall(model, goal, point, step, rounding, examination))
    if bend is not None:
        probes.append(_Saddle(model, point, bend))
    if model.may_saturate:
        probes.append(_Plateau(model, point, metric, examination))
    if not model.has_margins:
        probes += _Rough(model, point, rounding, examination), _Noise(model, point, examination)
    found = Finding(_RUNNING, control.xp.zeros(model.num_params, bool), FALSE, point)
    if not probes:
        return found, integer(0)

    def evaluate(wanted: tuple[Array, Array]) -> Point:
        is_due, params = wanted
        return control.when(is_due, lambda: model.evaluate(params, None), point)

    seen = control.map(evaluate, [(probe.is_due, x) for probe in probes for x in probe.points])
    for probe in reversed(probes):
        own = [seen.pop() for _ in probe.points][::-1]
        if not control.surely(~probe.is_due):
            new = probe.read(own)
            has_noise = found.has_noise | (probe.is_due & new.has_noise)
            found = control.select(probe.is_due & (new.status != _RUNNING), new, found)
            found = found._replace(has_noise=has_noise)
    return found, sum((len(x.points) * x.is_due.astype(np.int32) for x in probes), integer(0))


class _EndlessFall:
    """Whether f falls far past where Newton's step puts the minimum, and then levels out."""

    def __init__(
        self,
        model: Function,
        goal: Goal,
        point: Point,
        step: Array,
        rounding: Rounding,
        examination: Examination,
    ) -> None:
        control, xp, w = model.control, model.control.xp, point.params
        # A parameter that runs away keeps growing by a share of its size. The small steps of the
        # others would hide that, so they are left out.
        is_growing = (step * w > w * w / _FAR) & (step * w < w * w)
        ray = xp.where(is_growing | ~(xp.any(is_growing) | examination.is_short), step, 0)
        if examination.fit is not None:
            # If Newton's step along w alone would remove most of f, as on separable classes, it is
            # the surer ray. Rounding may spoil the whole step until f has underflowed.
            slope, fit = -control.dot(point.grad, w), examination.fit
            is_outward = (slope > 0) & (fit > 0) & (slope / fit * slope > point.size / 2)
            ray = xp.where(is_outward, slope / fit * w, ray)
        ray = ray if model.nonsmooth is None else model.nonsmooth.unopposed(ray)
        self._model, self._point, self._ray = model, point, ray
        self._fall = -control.dot(point.grad, ray)
        self._error = slope_rounding(model, rounding, ray)
        self.is_due = (self._fall > self._error) & ~has_vanished(control, goal, w)
        self.points = [w + BEYOND * ray, w + _FAR * ray]

    def read(self, seen: list[Point]) -> Finding:
        (near, far), point, ray, fall = seen, self._point, self._ray, self._fall
        control, xp = self._model.control, self._model.control.xp
        still_falls, slope = control.dot(near.grad, ray) < -fall / _FAR, control.dot(far.grad, ray)
        # If all of f has shrunk on the way, as with tiny targets, then a tiny rise counts.
        level = (self._error + fall / _FAR**2) * xp.minimum(far.size, point.size)
        is_level = (slope > -10 * fall / _FAR) & (slope * point.size <= level)
        is_lowest = far.value <= point.value + fall + ROUNDING * self._model.eps * point.size
        status = control.select(
            still_falls & is_lowest & is_level, _no_minimum(self._model), _RUNNING
        )
        culprits = (ray != 0) & (far.grad * ray <= 10 * xp.abs(point.grad * ray))
        return Finding(status, culprits, FALSE, point)


class _Saddle:
    """Whether f is lower along a direction of negative curvature."""

    def __init__(self, model: Function, point: Point, bend: Bend) -> None:
        control, xp = model.control, model.control.xp
        self._model, self._point, self.is_due = model, point, bend.is_found
        # The quadratic model falls by four times the least fall along this.
        move = xp.sqrt(8 * _least_fall(model, point)) * bend.direction
        ahead, behind = point.params + move, point.params - move
        is_reversed = control.dot(point.grad, move) > 0
        if model.nonsmooth is not None:  # From a bound, only one of the two ways may be open.
            barred = [xp.sum(model.inside(x) != x) for x in (ahead, behind)]
            is_reversed = xp.where(barred[0] == barred[1], is_reversed, barred[0] > barred[1])
        self.points = [xp.where(is_reversed, behind, ahead)]

    def read(self, seen: list[Point]) -> Finding:
        (probe,), model = seen, self._model
        is_lower = _is_lower(model, probe, self._point)
        status = model.control.select(is_lower, _FLAT, _RUNNING)
        return Finding(status, probe.params != self._point.params, is_lower, probe)


class _Plateau:
    """A parameter with no effect on f may be unused, frozen, rightly near zero, or saturated.

    To tell which, such parameters are moved as far out as they can go, and just across zero.
    """

    def __init__(
        self, model: Function, point: Point, metric: Metric, examination: Examination
    ) -> None:
        xp, w, limits = model.control.xp, point.params, np.finfo(model.dtype)
        self._model, self._point, effects = model, point, examination.effects
        self._stiffness = (metric.sqrt_diagonal * w) ** 2
        self._effects = self._stiffness if effects is None else effects
        self._is_idle = (self._effects <= least_effect(model, point)) & (w != 0)
        if model.nonsmooth is not None:
            self._is_idle &= model.nonsmooth.least_slopes(w) == 0
        # With no terms left, a fit is exact.
        self.is_due = examination.is_at_rest & (point.size > 0) & self._is_idle.any()
        # A linear model has no plateau but the one at infinity.
        ends = [limits.max] if model.has_margins else [limits.max, -(limits.tiny**0.8)]
        self.points = [xp.where(self._is_idle, xp.sign(w) * end, w) for end in ends]

    def read(self, seen: list[Point]) -> Finding:
        model, point, is_idle, effects = self._model, self._point, self._is_idle, self._effects
        control, xp, w, far = model.control, model.control.xp, point.params, seen[0]
        runs_away = is_idle & (point.grad * xp.sign(w) < 0) & (far.grad == 0)
        if model.nonsmooth is not None:
            runs_away &= model.nonsmooth.unopposed(w) != 0
        if model.has_margins:
            status = control.select(runs_away.any(), _no_minimum(model), _RUNNING)
            return Finding(status, runs_away, FALSE, point)

        # Far out, f rises for one that is rightly near zero. One that is unused has no gradient.
        is_level = xp.isfinite(far.value) & (far.value <= point.value + _least_fall(model, point))
        fades = is_idle & is_level & ((point.grad != 0) | xp.isnan(far.grad))
        # Just across zero, a saturated one has an effect again, or divides by next to nothing.
        across = seen[1]
        wakes = ~(xp.abs(w * across.smooth) <= self._most_if_quadratic())
        wakes |= (effects == 0) & (point.smooth == 0) & (across.smooth != 0)
        wakes &= is_idle
        if model.nonsmooth is not None:
            # A bound cuts these probes short. If it keeps from zero a parameter with no effect at
            # all, here or across, nothing shows that to be unused, even if a penalty holds it.
            fades &= model.nonsmooth.unopposed(w) != 0
            is_lost = (effects <= model.eps * point.size) | (is_idle & (across.smooth == 0))
            wakes |= (model.inside(0 * w) != 0) & is_lost

        runs_away &= wakes | fades
        is_lower = wakes.any() & _is_lower(model, across, point)
        has_no_minimum = runs_away.any() & ~is_lower
        status = control.select(xp.any(wakes | fades), _FLAT, _RUNNING)
        status = control.select(has_no_minimum, _no_minimum(model), status)
        return Finding(status, control.select(has_no_minimum, runs_away, is_idle), is_lower, across)

    def _most_if_quadratic(self) -> Array:
        """The most that w_k ∇f_k can be across zero, if the parameters have not saturated."""
        xp, least = self._model.control.xp, least_effect(self._model, self._point)
        effects = xp.maximum(self._effects, xp.minimum(self._stiffness, least))
        roots = xp.sqrt(xp.where(self._is_idle, effects, 0))
        # By the Cauchy–Schwarz inequality, H_kj w_k w_j is at most the product of their roots.
        return least + roots * (_LEEWAY * roots + 2 * roots.sum())


class _Rough:
    """Whether f departs from its quadratic model when w shrinks by its last few digits.

    Its terms may have cancelled to noise. Or it is nearly |t − y|, with kinks that are narrower
    than the rounding of t. Either way its derivatives say nothing of where the minimum is.
    """

    def __init__(
        self, model: Function, point: Point, rounding: Rounding, examination: Examination
    ) -> None:
        share = _LAST_DIGITS * max(model.eps, FINEST)
        self._model, self._point, self.points = model, point, [(1 - share) * point.params]
        assert examination.fit is not None
        self._rise = share**2 / 2 * examination.fit
        self._error = abs(self._rise) / 2 + ACCEPTABLE_ERROR * point.size + rounding.value
        self._error += ROUNDING**2 * finest_decrement(model, rounding)
        self.is_due = examination.is_at_rest & (point.size > 0)

    def read(self, seen: list[Point]) -> Finding:
        (near,), point, control = seen, self._point, self._model.control
        # A bound may have cut the move short, and f then rises by less.
        is_whole = control.xp.all(self._model.inside(self.points[0]) == self.points[0])
        excess = near.value - point.value - self._rise
        is_rough = (abs(excess) > self._error) & is_whole
        status = control.select(is_rough, integer(Status.PRECISION_LIMIT), _RUNNING)
        return Finding(status, control.xp.zeros(len(point.params), bool), FALSE, point)


class _Noise:
    """Whether f is more than a small share of what it is at zero, where a model predicts nothing.

    As a network overfits noisy data, its weights grow and cancel, and wᵀH w grows without bound.
    """

    def __init__(self, model: Function, point: Point, examination: Examination) -> None:
        self._model, self._point, self.points = model, point, [0 * point.params]
        assert examination.fit is not None
        has_passed = examination.is_at_rest & examination.is_trusted
        self.is_due = is_noiseless(point, examination.fit, is_at_rest=TRUE) & ~has_passed

    def read(self, seen: list[Point]) -> Finding:
        (at_zero,), point = seen, self._point
        # If f is lower still at zero, that says nothing of the size of the data.
        has_noise = (point.size > TYPICAL_ERROR * at_zero.size) & (at_zero.size > point.size)
        nobody = self._model.control.xp.zeros(len(point.params), bool)
        return Finding(_RUNNING, nobody, FALSE, point, has_noise)


def _no_minimum(model: Function) -> Array:
    """Only of a linear model is it known that the cause lies in its classes or its counts."""
    return integer(Status.SEPARABLE if model.has_margins else Status.RUNAWAY)


def _least_fall(model: Function, point: Point) -> Array:
    """A smaller one might be rounding error."""
    return model.eps ** (2 / 3) * point.size


def _is_lower(model: Function, new: Point, old: Point) -> Array:
    is_finite = model.control.xp.isfinite(new.value + new.grad_norm)
    return is_finite & (new.value < old.value - _least_fall(model, old))
