"""When a run has ended: a small gradient, and by default also a Newton step that changes little.

docs/stopping.md explains each test.
"""

from typing import NamedTuple

import numpy as np

from jaxsan._engine.control import Array, Control, norm
from jaxsan._engine.model import LocalModel, Point
from jaxsan._engine.newton import NewtonStep

TYPICAL_ERROR = 1e-4
"""The error that is aimed at, as a share of the noise in the data."""

ACCEPTABLE_ERROR = 3e-3
"""The error that will do, once the solver has stopped getting closer."""

ROUNDING = 4
"""A gradient entry counts as rounding error within this many epsilons of its scale."""

LOOKS = (4, 1000)
"""The multiples of a Newton step at which f is looked at, to tell whether it has a minimum."""

_FINEST = 1e-12  # Parameters that agree to this count as equal, whatever the precision.
_CANCELLED = 3e-4  # The most that the rounding of w may do to a fit, as a share of the fit's size.
_VANISHED = 1e-15  # A minimum at zero with no noise has no scale but the start's.


class Goal(NamedTuple):
    """The norm of ∇f to reach. `start_size` is ‖w‖ at the start, or None if that norm is all."""

    tol: Array
    start_size: Array

    @property
    def tests_answer(self) -> bool:
        return self.start_size is not None


class Rounding(NamedTuple):
    """What rounding does near a point.

    Attributes:
        grad: To each entry of ∇f, in epsilons.
        sums: The part of that which comes from adding up the terms. The rest comes from rounding w,
            and so is none along a direction that f does not see.
        value: To f, at most.
        stiffness: Σ H_kk w_k², which is what f would feel of a change of w by its own size.
    """

    grad: Array
    sums: Array
    value: Array
    stiffness: Array


class Examination(NamedTuple):
    """What a Newton step says of a point.

    Attributes:
        is_small, is_acceptable: Whether the step is within each of the two errors.
        decrement: dᵀH d, twice the decrease that it promises.
        origin: The point.
        ray: The part of the step along which parameters may be growing without bound.
        fall: Minus f's slope along the ray, or zero if the ray is not worth a look.
        rounding: The rounding error of that slope.
    """

    is_small: Array
    is_acceptable: Array
    decrement: Array
    origin: Array
    ray: Array
    fall: Array
    rounding: Array


def unexamined(params: Array) -> Examination:
    zero = params.dtype.type(0)
    return Examination(np.False_, np.False_, zero, params, params, zero, zero)


def rounding_at(model: LocalModel, point: Point, diagonal: Array) -> Rounding:
    """From the Hessian's diagonal, at no cost in passes.

    The terms of ∇f_k are about √(H_kk f) in size, and rounding w adds ε √(H_kk Σ H_jj w_j²).
    """
    xp = model.control.xp
    stiffness = model.control.dot(diagonal, point.params**2)
    stiffness = model.control.select(stiffness < np.inf, stiffness, model.dtype.type(0))
    grad, sums = (xp.sqrt(diagonal) * xp.sqrt(point.size + x) for x in (stiffness, 0))
    # The terms are unknown, and may cancel within themselves. So f is trusted to half its digits.
    of_params = ROUNDING * model.eps * xp.sqrt(point.size) * xp.sqrt(stiffness)
    return Rounding(grad, sums, model.eps**0.5 * point.size + of_params, stiffness)


def is_rounding_error(
    model: LocalModel, grad: Array, rounding: Rounding, beyond: Array, is_lenient: Array
) -> Array:
    """Whether the gradient is rounding error, but for a norm of `beyond`.

    On ill-conditioned data a run ends above the estimate, and leniency allows a quarter of the
    digits for that.
    """
    control, number = model.control, model.dtype.type
    unit = ROUNDING * control.select(is_lenient, number(model.eps**0.75), number(model.eps))
    # Entry by entry: the rounding error of a large column must not excuse a small one.
    excess = control.xp.maximum(control.xp.abs(grad) - unit * rounding.grad, 0)
    return norm(control, excess) <= beyond


def slope_rounding(model: LocalModel, rounding: Rounding, direction: Array) -> Array:
    """What rounding does to ∇f·direction. The errors of the entries partly cancel."""
    return model.eps * norm(model.control, rounding.sums * direction)


def is_coarse(model: LocalModel) -> bool:
    """Whether the rounding of w could spoil a fit. `examine` then needs the `extent` of w."""
    return model.eps > _FINEST


def examine(
    model: LocalModel, goal: Goal, point: Point, rounding: Rounding, newton: NewtonStep
) -> Examination:
    """At a minimum the terms' slopes cancel along every direction, and so along the Newton step."""
    control, xp, (w, step) = model.control, model.control.xp, (point.params, newton.step)
    # Where H is not positive definite the curvature along the step cancels, and the slope does not.
    hidden = slope_rounding(model, rounding, step)
    gain = -control.dot(point.grad, step) - hidden
    decrement = xp.maximum(xp.abs(control.dot(step, newton.image)), gain)
    # In an exact fit nothing cancels, and the step ends as small as the rounding of w.
    finest = max(model.eps, _FINEST) ** 2 * rounding.stiffness
    has_vanished = norm(control, w) < _VANISHED * goal.start_size
    # Where H is zero or not finite there is no step, and that says nothing of the distance.
    is_known = xp.any(step != 0) | xp.all(point.grad == 0)
    if is_coarse(model):  # Where large parameters cancel, their rounding is no small matter.
        is_known &= finest <= _CANCELLED**2 * xp.abs(newton.extent)
    is_small = is_known & (decrement <= xp.maximum(TYPICAL_ERROR * newton.noise, finest))
    allowed = xp.maximum(ACCEPTABLE_ERROR * newton.noise, ROUNDING**2 * finest)

    # A parameter that runs away keeps growing by a share of its size. The small steps of the others
    # would hide that, so they are left out.
    is_growing = (step * w > w * w / LOOKS[-1]) & (step * w < w * w)
    ray = xp.where(is_growing | ~(xp.any(is_growing) | is_small), step, 0)
    fall, error = -control.dot(point.grad, ray), slope_rounding(model, rounding, ray)
    fall = control.select((fall > error) & ~has_vanished, fall, model.dtype.type(0))
    is_acceptable = is_known & (decrement <= allowed)
    return Examination(is_small | has_vanished, is_acceptable, decrement, w, ray, fall, error)


def still_falls(control: Control, found: Examination, near: Point) -> Array:
    """Whether f falls at the first of the `LOOKS`, far past where a minimum would be."""
    return (found.fall > 0) & (control.dot(near.grad, found.ray) < -1e-3 * found.fall)


def never_rises(control: Control, found: Examination, end: Point, far: Point) -> Array:
    """Whether f has levelled out at the second of the `LOOKS`, and has not begun to rise."""
    slope = control.dot(far.grad, found.ray)
    # If all of f has shrunk on the way, as with tiny targets, then a tiny rise counts.
    level = (found.rounding + 1e-6 * found.fall) * control.xp.minimum(far.size, end.size)
    is_lowest = far.value <= end.value + found.fall + ROUNDING * control.xp.spacing(end.size)
    return is_lowest & (slope > -1e-2 * found.fall) & (slope * end.size <= level)
