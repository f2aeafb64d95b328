"""Looks at f away from a point, to tell whether it is a minimum of a function of the user's own.

A small Newton step proves that only of a convex function whose curvature has not vanished. So the
stop also looks along the step, down the least curvature, and at parameters that have no effect.
They are generators, and `yield` has f evaluated.

- An endless fall: f still falls after four Newton steps, and has not begun to rise after a
  thousand. That is `RUNAWAY` if the function squares something that is not linear in the
  parameters, and otherwise `SEPARABLE`.
- A saddle: H has a negative eigenvalue, and f is lower along its vector. The run goes on there.
- A plateau: some parameters have no effect on f, and have one again near zero, as unused and frozen
  ones never do. The run goes on from there if f is lower, and otherwise ends as `FLAT`.
"""

from collections.abc import Callable, Generator
from typing import NamedTuple, TypeVar

import numpy as np

from jaxsan._core.status import Status, codes
from jaxsan._engine import stop
from jaxsan._engine.descent import Order, Result
from jaxsan._engine.local_model import LocalModel
from jaxsan._engine.model import Point
from jaxsan._engine.newton import ROUNDING
from jaxsan._jax import hashing
from jaxsan._jax.control import Array

T = TypeVar("T")
Looking = Generator[Order, Result, T]
Look = Callable[[Array, Array], Looking[Point]]
"""Evaluates f at some parameters, if a condition holds."""

_NUDGE = 0.01  # The share by which parameters are changed, to see which have an effect.
_NO_EFFECT = 1e3  # A change of f over a parameter's size, in rounding errors of f.
_SHOULDER = 1e-8  # The same on a curved model, as a share of the terms of f.
_SEED = np.arange(2, dtype=np.uint32)

_RUNNING, _SEPARABLE, _RUNAWAY, _FLAT = codes(
    Status.RUNNING, Status.SEPARABLE, Status.RUNAWAY, Status.FLAT
)


class Finding(NamedTuple):
    """What the looks have found.

    Attributes:
        status: `Status.RUNNING`, or why the point is no minimum.
        culprits: The parameters that this is due to, as a mask.
        has_way_out: Whether they have seen a lower point, from which the run can go on.
        point: That one, or else the same.
    """

    status: Array
    culprits: Array
    has_way_out: Array
    point: Point


def around(
    model: LocalModel, look: Look, found: stop.Examination, end: Point, is_reached: Array
) -> Looking[Finding]:
    """`is_reached` says that the examination has taken `end` for a minimum."""
    control = model.control
    endless = _RUNAWAY if model.form.squares_a_curve else _SEPARABLE
    finding = Finding(_RUNNING, found.runaway, np.False_, end)
    if not control.surely(~(found.fall > 0)):
        has_none, is_level = yield from _along_step(model, look, found, end)
        fault = finding._replace(status=endless, culprits=(found.ray != 0) & is_level)
        finding = control.select(has_none, fault, finding)
    if model.form.is_curved and not control.surely(~found.bend.any()):
        finding = yield from _down_the_bend(model, look, found.bend, finding)
    if model.columns is None and model.may_saturate and not control.surely(~is_reached):
        finding = yield from _at_idle_parameters(model, look, found.roots, finding, is_reached)
    return finding


def _along_step(
    model: LocalModel, look: Look, found: stop.Examination, end: Point
) -> Looking[tuple[Array, Array]]:
    """Whether f still falls far past where a minimum would be and levels out, and in what."""
    control, xp, ray, fall = model.control, model.control.xp, found.ray, found.fall
    near = yield from look(fall > 0, found.origin + stop.LOOKS[0] * ray)
    still_falls = (fall > 0) & (control.dot(near.grad, ray) < -1e-3 * fall)
    far = yield from look(still_falls, found.origin + stop.LOOKS[1] * ray)
    slope = control.dot(far.grad, ray)
    # If all of f has shrunk on the way, as with tiny targets, then a tiny rise counts.
    level = (found.rounding + 1e-6 * fall) * xp.minimum(far.size, end.size)
    is_lowest = far.value <= end.value + fall + ROUNDING * xp.spacing(end.size)
    has_none = still_falls & is_lowest & (slope > -1e-2 * fall) & (slope * end.size <= level)
    return has_none, far.grad * ray <= 10 * xp.abs(end.grad * ray)


def _down_the_bend(
    model: LocalModel, look: Look, bend: Array, finding: Finding
) -> Looking[Finding]:
    """Gradients never leave a saddle that a symmetric start has led to."""
    control, xp, end = model.control, model.control.xp, finding.point
    fall = _least_fall(model, end)
    move = xp.sqrt(8 * fall).astype(model.dtype) * bend
    ahead, behind = end.params + move, end.params - move
    is_reversed = control.dot(end.grad, bend) > 0
    if model.kinks is not None:  # From a bound, only one of the two ways may be open.
        barred = [xp.sum(model.inside(x) != x) for x in (ahead, behind)]
        is_reversed = xp.where(barred[0] == barred[1], is_reversed, barred[0] > barred[1])
    is_due = xp.any(bend != 0) & (finding.status == _RUNNING)
    lower = yield from look(is_due, xp.where(is_reversed, behind, ahead))
    is_saddle = is_due & _is_lower(model, lower, end)
    return control.select(is_saddle, Finding(_FLAT, bend != 0, np.True_, lower), finding)


def _at_idle_parameters(
    model: LocalModel, look: Look, roots: Array, finding: Finding, is_due: Array
) -> Looking[Finding]:
    """A parameter with no effect on f may be unused, frozen, rightly near zero, or saturated."""
    control, xp, end = model.control, model.control.xp, finding.point
    w, limits, little = end.params, np.finfo(model.dtype), _NO_EFFECT * model.eps * end.size
    if model.form.is_curved:  # A steep tail curves f far more than it can still lower it.
        little = xp.maximum(little, _SHOULDER * end.size)
    signs = hashing.sign_rows(_SEED, np.arange(2), xp.arange(len(w), dtype=np.int32), model.dtype)
    is_due &= (finding.status == _RUNNING) & (end.size > 0)  # With no terms left, a fit is exact.
    nudged = yield from look(is_due, w * (1 + _NUDGE * (signs[0] + signs[1] / 3)))
    effects = xp.abs(w) * (xp.abs(end.smooth) + xp.abs(nudged.smooth - end.smooth) / _NUDGE)
    # A nudge may leap over a narrow peak, or onto it, so the metric is asked too.
    stiffness = (roots * w) ** 2
    is_idle = (xp.minimum(effects, stiffness) <= little) & (w != 0) & is_due
    if model.kinks is not None:
        is_idle &= model.kinks.least_slopes(w) == 0
    if control.surely(~is_idle.any()):
        return finding

    # Far out, f rises for one that is rightly near zero. One that is unused never has a gradient.
    far = yield from look(is_idle.any(), xp.where(is_idle, xp.sign(w) * limits.max, w))
    if not model.form.is_curved:
        fades = is_idle & (end.grad * xp.sign(w) < 0) & (far.grad == 0)
        fades &= model.kinks is None or model.kinks.unopposed(w) != 0
        return control.select(fades.any(), Finding(_SEPARABLE, fades, np.False_, end), finding)
    is_level = xp.isfinite(far.value) & (far.value <= end.value + _least_fall(model, end))
    fades = is_idle & is_level & ((end.grad != 0) | xp.isnan(far.grad))

    # Just across zero, one that is saturated has an effect again, or divides by next to nothing.
    is_idle &= stiffness <= little
    across = yield from look(is_idle.any(), xp.where(is_idle, -xp.sign(w) * limits.tiny**0.8, w))
    wakes = is_idle & ~(xp.abs(w * across.smooth) <= little + 100 * stiffness)
    wakes |= is_idle & (stiffness == 0) & (end.smooth == 0) & (across.smooth != 0)
    if model.kinks is not None:  # If a bound keeps it from zero, nothing shows that it is unused.
        wakes |= is_idle & (model.inside(0 * w) != 0)
    has_way_out = wakes.any() & _is_lower(model, across, end)
    fault = Finding(_FLAT, is_idle | fades, has_way_out, control.select(has_way_out, across, end))
    return control.select(xp.any(wakes | fades), fault, finding)


def _least_fall(model: LocalModel, end: Point) -> Array:
    return model.eps ** (2 / 3) * end.size


def _is_lower(model: LocalModel, new: Point, end: Point) -> Array:
    is_finite = model.control.xp.isfinite(new.value + new.grad_norm)
    return is_finite & (new.value < end.value - _least_fall(model, end))
