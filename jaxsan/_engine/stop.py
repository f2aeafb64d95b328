"""When a run has ended: a small gradient, and by default also a Newton step that changes little.

docs/stopping.md says what the user can rely on.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsan._core.status import Status, codes
from jaxsan._engine.metric import Metric
from jaxsan._engine.model import Function, Point
from jaxsan._engine.newton import FINEST, ROUNDING, NewtonStep
from jaxsan._engine.symmetry import SOUND, SYMMETRIC, UNRESOLVED
from jaxsan._jax.control import Array, Control, norm

TYPICAL_ERROR = 1e-4
"""The error that is aimed at, as a share of the noise in the data."""

ACCEPTABLE_ERROR = 3e-3
"""The error that will do, once the solver has stopped getting closer."""

LOOKS = (4, 1000)
"""The multiples of a Newton step at which f is looked at, to tell whether it has a minimum."""

_CANCELLED = 3e-4  # The most that the rounding of w may do to a fit, as a share of the fit's size.
_SETTLED = 1e-6  # A decrement, as a share of the terms of f.
_REACH = 0.1  # Times the least eigenvalue of the scaled Hessian.
_GROWN, ASTRAY = 10, 1e6  # Times the size of the start.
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
        roots: Those of the Hessian's diagonal. Adding up the terms of ∇f_k errs by about
            ε · roots_k · √size, and rounding w adds ε · roots_k · √stiffness.
        size: The mean size of the terms of f.
        value: To f, at most.
        stiffness: Σ H_kk w_k², which is what f would feel of a change of w by its own size.
    """

    roots: Array
    size: Array
    value: Array
    stiffness: Array


class Examination(NamedTuple):
    """What a Newton step says of a point.

    Attributes:
        is_small, is_acceptable: Whether the step is within each of the two errors.
        has_no_minimum: Whether the rows of a linear model prove that.
        runaway: The parameters that then grow without bound, if they are known.
        decrement: dᵀH d, twice the decrease that it promises.
        origin: The point.
        ray: The part of the step along which parameters may be growing without bound.
        fall: Minus f's slope along the ray, or zero if the ray is not worth a look.
        rounding: The rounding error of that slope.
        bend, roots: Those of the metric.
        reach: How far that metric holds, as a share of the noise.
    """

    is_small: Array
    is_acceptable: Array
    has_no_minimum: Array
    runaway: Array
    decrement: Array
    origin: Array
    ray: Array
    fall: Array
    rounding: Array
    bend: Array
    roots: Array
    reach: Array


def unexamined(control: Control, params: Array) -> Examination:
    zero, no, none = params.dtype.type(0), np.False_, control.xp.zeros(len(params), bool)
    return Examination(
        no, no, no, none, zero, params, params, zero, zero, 0 * params, params, zero + 1
    )


def rounding_at(model: Function, point: Point, roots: Array) -> Rounding:
    """From the Hessian's diagonal, at no cost in passes."""
    control, sizes = model.control, roots * point.params
    stiffness = control.dot(sizes, sizes)
    stiffness = control.select(stiffness < np.inf, stiffness, model.dtype.type(0))
    of_params = ROUNDING * model.eps * control.xp.sqrt(point.size) * control.xp.sqrt(stiffness)
    return Rounding(
        roots, point.size, model.eps**model.sound_digits * point.size + of_params, stiffness
    )


def is_rounding_error(
    model: Function, grad: Array, rounding: Rounding, beyond: Array, is_lenient: Array
) -> Array:
    """Whether the gradient is rounding error, but for a norm of `beyond`.

    On ill-conditioned data a run ends above the estimate, and leniency allows a quarter of the
    digits for that.
    """
    control, number = model.control, model.dtype.type
    unit = ROUNDING * control.select(is_lenient, number(model.eps**0.75), number(model.eps))
    # Entry by entry: the rounding error of a large column must not excuse a small one.
    unit *= control.xp.sqrt(rounding.size + rounding.stiffness)
    excess = control.xp.maximum(control.xp.abs(grad) - unit * rounding.roots, 0)
    return norm(control, excess) <= beyond


def slope_rounding(model: Function, rounding: Rounding, direction: Array) -> Array:
    """What rounding does to ∇f·direction. The errors of the entries partly cancel.

    Rounding w adds nothing along a direction that f does not see, so it is left out.
    """
    control = model.control
    return model.eps * control.xp.sqrt(rounding.size) * norm(control, rounding.roots * direction)


def is_coarse(model: Function) -> bool:
    """Whether the rounding of w could spoil a fit. `examine` then needs the `extent` of w."""
    return model.eps > FINEST


def unless_separated(control: Control, status: Array, is_separated: Callable[[], Array]) -> Array:
    """On separable data a small gradient, or a slow run, has a cause of its own."""
    ends = Status.CONVERGED, Status.MAX_EPOCHS, Status.PRECISION_LIMIT
    has_ended = functools.reduce(operator.or_, (status == end for end in codes(*ends)))
    has_none = control.when(has_ended, is_separated, np.False_)
    return control.select(has_none, np.int32(Status.SEPARABLE), status)


def has_vanished(control: Control, goal: Goal, params: Array) -> Array:
    return norm(control, params) < _VANISHED * goal.start_size


def has_grown(control: Control, goal: Goal, params: Array, factor: float = _GROWN) -> Array:
    return (norm(control, params) > factor * goal.start_size) & (goal.start_size > 0)


def examine(
    model: Function,
    goal: Goal,
    point: Point,
    rounding: Rounding,
    newton: NewtonStep,
    learned: Metric,
) -> Examination:
    """At a minimum the terms' slopes cancel along every direction, and so along the Newton step."""
    control, xp, (w, step) = model.control, model.control.xp, (point.params, newton.step)
    # Where H is not positive definite the curvature along the step cancels, and the slope does not.
    hidden = slope_rounding(model, rounding, step)
    gain = -control.dot(point.grad, step) - hidden
    decrement = xp.maximum(xp.abs(control.dot(step, newton.image)), gain)
    # In an exact fit nothing cancels, and the step ends as small as the rounding of w.
    finest = max(model.eps, FINEST) ** 2 * rounding.stiffness
    is_zero = has_vanished(control, goal, w)
    # Where H is zero or not finite there is no step, and that says nothing of the distance.
    is_known = xp.any(step != 0) | xp.all(point.grad == 0)
    if is_coarse(model):  # Where large parameters cancel, their rounding is no small matter.
        # A symmetry may scale w, which then has no extent.
        extent = xp.abs(newton.extent) + (learned.health == SYMMETRIC) * point.size
        is_known &= finest <= _CANCELLED**2 * extent
    bend, reach = 0 * w, model.dtype.type(1)
    if model.form.is_curved:
        # In a narrow valley the step is short because of the walls, but an exact fit is a minimum
        # anywhere. Float32 fails to resolve many a sound H, so there it will do if f has settled.
        is_symmetric = (learned.health == SYMMETRIC) & ~has_grown(control, goal, w, ASTRAY)
        is_sound = (learned.health == SOUND) | is_symmetric | (point.size <= ROUNDING**2 * finest)
        is_cancelled = (learned.health == UNRESOLVED) & (decrement <= _SETTLED * point.size)
        is_known &= is_sound | (is_cancelled & is_coarse(model))
        # Beside the floor of a winding valley, the slope of its wall passes for curvature along it.
        least = (_REACH * xp.abs(learned.lowest)).astype(model.dtype)
        bend, reach = learned.bend(control), control.select(learned.health == SOUND, least, reach)
    aim, limit = (
        xp.minimum(TYPICAL_ERROR, reach),
        xp.minimum(ACCEPTABLE_ERROR, reach + is_coarse(model)),
    )
    is_small = is_known & (decrement <= xp.maximum(aim * newton.noise, finest))
    allowed = xp.maximum(limit * newton.noise, ROUNDING**2 * finest)

    # A parameter that runs away keeps growing by a share of its size. The small steps of the others
    # would hide that, so they are left out.
    is_growing = (step * w > w * w / LOOKS[-1]) & (step * w < w * w)
    ray = xp.where(is_growing | ~(xp.any(is_growing) | is_small), step, 0)
    ray = ray if model.kinks is None else model.kinks.unopposed(ray)
    fall, error = -control.dot(point.grad, ray), slope_rounding(model, rounding, ray)
    fall = control.select((fall > error) & ~is_zero, fall, model.dtype.type(0))
    is_acceptable = is_known & (decrement <= allowed)
    # A slow run that has come far may be in a valley that has seemed a symmetry from the start.
    is_acceptable &= is_coarse(model) | ~(
        (learned.health == SYMMETRIC) & has_grown(control, goal, w)
    )
    verdicts = is_small | is_zero, is_acceptable, np.False_, xp.zeros(len(w), bool)
    return Examination(*verdicts, decrement, w, ray, fall, error, bend, rounding.roots, reach)
