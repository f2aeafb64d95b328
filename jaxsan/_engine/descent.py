"""The descent: steps on all rows, in one metric. Each has a direction and a line search."""

from typing import NamedTuple

import numpy as np

from jaxsan._core.status import Status
from jaxsan._engine import active_set, directions
from jaxsan._engine.line_search import LOOSE, TIGHT, Step, line_search
from jaxsan._engine.local_model import LocalModel
from jaxsan._engine.metric import Metric
from jaxsan._engine.model import Point
from jaxsan._engine.newton import least_damping
from jaxsan._engine.plan import Plan, Stage
from jaxsan._engine.progress import Record
from jaxsan._engine.rounding import Rounding, is_rounding_error, rounding_at, slope_rounding
from jaxsan._engine.secants import Secants
from jaxsan._jax.control import FALSE, Array, integer, single

_RTOL = 0.05  # Of Newton's system. Far from the minimum, a more exact step is no better.
_SLOW = 24  # Epochs. The proximal Newton method seldom needs so many.


class Method(NamedTuple):
    """What stays the same during a descent. `target` is the gradient norm at which it ends."""

    plan: Plan
    stage: Stage
    metric: Metric
    record: Record
    target: Array


class Descent(NamedTuple):
    """Where a descent stands.

    Attributes:
        secants: With those of its own steps, or None if the plan uses none.
        passes: What it has cost.
        failure: `Status.RUNNING`, or how the last search failed.
        is_at_floor: Whether the gradient has stopped falling, and is rounding error.
    """

    point: Point
    secants: Secants | None
    steps: Array
    passes: Array
    failure: Array
    is_at_floor: Array
    goes_on: Array


def descend(
    model: LocalModel,
    method: Method,
    start: Point,
    newton_step: Array | None,
    secants: Secants | None,
    may_step: Array,
) -> Descent:
    """Takes the stage's steps, or fewer if the gradient norm comes down to the target.

    The first is along `newton_step`, unless that is None or zero.
    """
    control, most_steps = model.control, method.stage.steps
    is_given = FALSE if newton_step is None else (newton_step != 0).any()

    def step(s: Descent) -> Descent:
        rounding = rounding_at(model, s.point, method.metric.sqrt_diagonal)
        takes_given = FALSE if newton_step is None else is_given & (s.steps == 0)
        direction, passes = _direction(model, method, rounding, s, ~takes_given)
        if newton_step is not None:
            direction = control.select(takes_given, newton_step, direction)
        # A linear model's metric is its Hessian, or nearly, so its first step is Newton's too.
        is_newtons = s.steps == 0 if model.columns else takes_given
        slope_left = control.select(is_newtons, model.number(TIGHT), model.number(LOOSE))
        found = line_search(model, s.point, direction, rounding, slope_left)

        is_at_floor = _is_at_floor(model, method, rounding, s.point, found)
        has_ended = (found.point.grad_norm <= method.target) | is_at_floor
        has_ended |= (found.failure != Status.RUNNING) | ((found.length == 0) & ~takes_given)
        return Descent(
            point=found.point,
            secants=_with_secant(model, method, rounding, s, direction, found),
            steps=s.steps + 1,
            passes=s.passes + passes + found.trials.astype(np.float32),
            failure=found.failure,
            is_at_floor=is_at_floor,
            goes_on=~has_ended & (s.steps + 1 < most_steps),
        )

    is_due = may_step & (is_given | ((start.grad_norm > method.target) & (most_steps > 0)))
    first = Descent(start, secants, integer(0), single(0), integer(Status.RUNNING), FALSE, is_due)
    return control.loop(lambda s: s.goes_on, step, first)


def _direction(
    model: LocalModel, method: Method, rounding: Rounding, s: Descent, is_wanted: Array
) -> tuple[Array, Array]:
    """That of the next step, and the passes that it cost."""
    control, point, (plan, stage, metric, record, _) = model.control, s.point, method
    if model.nonsmooth is not None:
        is_slow = (record.age >= _SLOW) | (record.stalls > 0)
        is_thorough = is_slow if model.columns else s.steps == 0
        target, passes = model.proximal_step(plan, point, metric, s.secants, is_thorough)
        move = active_set.move_to(control, model.nonsmooth, point.params, target)
        return model.off_null_space(move), passes

    solve = directions.inverse_metric(model, plan, metric, s.secants)
    accuracy = directions.Accuracy(least_damping(model.eps), _RTOL, stage.products)
    direction, products = control.when(
        is_wanted & (stage.products > 0) if plan.has_newton_steps else FALSE,
        lambda: directions.newton_or_quasi_newton(model, point, solve, rounding, accuracy),
        (directions.quasi_newton(model, point, solve), integer(0)),
    )
    return direction, products.astype(np.float32)


def _with_secant(
    model: LocalModel,
    method: Method,
    rounding: Rounding,
    before: Descent,
    direction: Array,
    found: Step,
) -> Secants | None:
    """The secants, with the step that was just taken. Newton's steps have no use for them."""
    control, stage, old, new = model.control, method.stage, before.point, found.point
    if before.secants is None or control.surely(stage.products > 0):
        return before.secants
    move, change = new.params - old.params, new.smooth - old.smooth
    if (
        model.nonsmooth is not None and not method.plan.keeps_hessian
    ):  # The active set takes no part.
        change = control.xp.where((move == 0) & (new.grad == 0), 0, change)
    noise = found.length * slope_rounding(model, rounding, direction)
    least_curvature = control.select(stage.products > 0, model.number(np.inf), noise)
    return before.secants.with_pair(control, move, change, least_curvature)


def _is_at_floor(
    model: LocalModel, method: Method, rounding: Rounding, old: Point, found: Step
) -> Array:
    """Whether a step has failed to halve a gradient that is only rounding error."""
    new, is_lenient = found.point, method.record.is_slow
    # With all of the target, a slow run would seem to be at the floor just before it converged.
    is_at_floor = model.control.when(
        method.stage.learns & (is_lenient | (new.grad_norm > old.grad_norm / 2)),
        lambda: is_rounding_error(model, new.grad, rounding, method.target / 2, is_lenient),
        FALSE,
    )
    if model.columns is None:
        return is_at_floor
    # A linear model has no hidden kinks, so only rounding can bar the way down.
    return is_at_floor | (is_lenient & (found.length == 0))
