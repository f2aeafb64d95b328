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
from jaxsan._engine.progress import Record
from jaxsan._engine.rounding import Rounding, is_rounding_error, rounding_at, slope_rounding
from jaxsan._engine.secants import Secants
from jaxsan._engine.state import Agenda, State
from jaxsan._jax.control import FALSE, Array, integer, single

_RTOL = 0.05  # Of Newton's system. Far from the minimum, a more exact step is no better.
_SLOW = 24  # Epochs. The proximal Newton method seldom needs so many.
_RUNNING = integer(Status.RUNNING)


class Descent(NamedTuple):
    """Where a descent stands.

    Attributes:
        secants: With those of its own steps, or None if the plan uses none.
        growth: By how much they have enlarged a metric that is from secants.
        passes: What it has cost.
        failure: `Status.RUNNING`, or how the last search failed.
        is_blocked: Whether it found nothing lower.
        is_at_floor: Whether the gradient has stopped falling, and is rounding error.
    """

    point: Point
    secants: Secants | None
    growth: Array
    steps: Array
    passes: Array
    failure: Array
    is_blocked: Array
    is_at_floor: Array
    goes_on: Array


def descend(model: LocalModel, agenda: Agenda, metric: Metric, state: State) -> Descent:
    """Takes the stage's steps, or fewer if the gradient norm comes down to the target."""
    control, record, most_steps = model.control, state.record, agenda.stage.steps
    metric = metric.damped(control)
    if metric.inverse is not None:  # It takes in the secants before any is overwritten.
        room = integer(len(state.memory.secants.moves))
        most_steps = control.select(metric.is_from_secants, room, most_steps)
    has_none_given = control.surely(~agenda.has_newton_step)

    def step(s: Descent) -> Descent:
        rounding = rounding_at(model, s.point, metric.sqrt_diagonal)
        takes_given = FALSE if has_none_given else agenda.has_newton_step & (s.steps == 0)
        direction, passes = _direction(model, agenda, metric, record, rounding, s, ~takes_given)
        direction = control.select(takes_given, state.newton_step, direction)
        # A linear model's metric is its Hessian, or nearly, so its first step is Newton's too.
        is_newtons = s.steps == 0 if model.columns else takes_given
        slope_left = control.select(is_newtons, model.number(TIGHT), model.number(LOOSE))
        found = line_search(model, s.point, direction, rounding, slope_left)

        is_at_floor = _is_at_floor(model, agenda, record, rounding, s.point, found)
        # An epoch with an inverse is short, and ends with a pass over that matrix.
        has_ended = (found.point.grad_norm <= agenda.target) | (
            is_at_floor & ~metric.is_from_secants
        )
        is_blocked = (found.length == 0) & ~takes_given
        has_ended |= (found.failure != _RUNNING) | is_blocked
        passes = s.passes + passes + found.trials.astype(np.float32)
        for budget in agenda.stage.passes, agenda.passes_left:
            has_ended = has_ended if budget is None else has_ended | (passes >= budget)
        s = _rescaled(model, metric.is_from_secants & ~takes_given, s, direction, found)
        return Descent(
            point=found.point,
            secants=_with_secant(model, agenda, rounding, s, direction, found),
            growth=s.growth,
            steps=s.steps + 1,
            passes=passes,
            failure=found.failure,
            is_blocked=is_blocked,
            is_at_floor=is_at_floor,
            goes_on=~has_ended & (s.steps + 1 < most_steps),
        )

    is_planned = (state.point.grad_norm > agenda.target) & (most_steps > 0)
    is_due = agenda.may_step & (agenda.has_newton_step | is_planned)
    secants, one = _first_secants(model, agenda, metric, state), model.number(1)
    first = Descent(
        state.point, secants, one, integer(0), single(0), _RUNNING, FALSE, FALSE, is_due
    )
    return control.loop(lambda s: s.goes_on, step, first)


def _first_secants(
    model: LocalModel, agenda: Agenda, metric: Metric, state: State
) -> Secants | None:
    if not agenda.plan.uses_secants:
        return None
    # The moves of an epoch that has stalled are mostly noise.
    are_stale = agenda.stage.forgets | (state.record.stalls > 0) | agenda.is_first
    are_stale = (agenda.stage.learns & are_stale) | metric.is_from_secants
    return state.memory.secants.forgotten(model.control, are_stale)


def _direction(
    model: LocalModel,
    agenda: Agenda,
    metric: Metric,
    record: Record,
    rounding: Rounding,
    s: Descent,
    is_wanted: Array,
) -> tuple[Array, Array]:
    """That of the next step, and the passes that it cost."""
    control, point, plan, stage = model.control, s.point, agenda.plan, agenda.stage
    if model.nonsmooth is not None:
        is_slow = (record.age >= _SLOW) | (record.stalls > 0)
        is_thorough = is_slow if model.columns else s.steps == 0
        target, passes = model.proximal_step(plan, point, metric, s.secants, is_thorough)
        move = active_set.move_to(control, model.nonsmooth, point.params, target)
        return model.off_null_space(move), passes

    if metric.inverse is not None:
        metric = metric._replace(inverse=metric.inverse.grown(s.growth))
    solve = directions.inverse_metric(model, plan, metric, s.secants)
    accuracy = directions.Accuracy(least_damping(model.eps), _RTOL, stage.products)
    direction, products = control.when(
        is_wanted & (stage.products > 0) if plan.has_newton_steps else FALSE,
        lambda: directions.newton_or_quasi_newton(model, point, solve, rounding, accuracy),
        (directions.quasi_newton(model, point, solve), integer(0)),
    )
    return direction, products.astype(np.float32)


def _rescaled(
    model: LocalModel, is_due: Array, s: Descent, direction: Array, step: Step
) -> Descent:
    """If f has curved less along a move s than M did, M⁻¹ grows by their ratio: sᵀM s / sᵀy."""
    control, old = model.control, s.point
    if s.secants is None or control.surely(~is_due):
        return s
    # The direction d solves M d = −∇f, so M itself is not needed.
    expected = -step.length * control.dot(old.grad, direction)
    found = control.dot(step.point.grad - old.grad, direction)
    grows = is_due & (expected > found) & (found > 0)
    growth = control.select(grows, expected / found, model.number(1))
    return s._replace(secants=s.secants.rescaled(control, growth), growth=s.growth * growth)


def _with_secant(
    model: LocalModel,
    agenda: Agenda,
    rounding: Rounding,
    before: Descent,
    direction: Array,
    found: Step,
) -> Secants | None:
    """The secants, with the step that was just taken. Newton's steps have no use for them."""
    control, stage, old, new = model.control, agenda.stage, before.point, found.point
    if before.secants is None or control.surely(stage.products > 0):
        return before.secants
    move, change = new.params - old.params, new.smooth - old.smooth
    if model.nonsmooth is not None and not agenda.plan.keeps_hessian:
        # The active set takes no part.
        change = control.xp.where((move == 0) & (new.grad == 0), 0, change)
    noise = found.length * slope_rounding(model, rounding, direction)
    least_curvature = control.select(stage.products > 0, model.number(np.inf), noise)
    return before.secants.with_pair(control, move, change, least_curvature)


def _is_at_floor(
    model: LocalModel, agenda: Agenda, record: Record, rounding: Rounding, old: Point, found: Step
) -> Array:
    """Whether a step has failed to halve a gradient that is only rounding error."""
    new, is_lenient = found.point, record.is_slow
    # With all of the target, a slow run would seem to be at the floor just before it converged.
    is_at_floor = model.control.when(
        agenda.stage.learns & (is_lenient | (new.grad_norm > old.grad_norm / 2)),
        lambda: is_rounding_error(model, new.grad, rounding, agenda.target / 2, is_lenient),
        FALSE,
    )
    if model.columns is None or model.control.surely(~is_lenient):
        return is_at_floor
    # A linear model has no hidden kinks, so only rounding can bar the way down.
    return is_at_floor | (is_lenient & (new.params == old.params).all())
