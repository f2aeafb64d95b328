"""The convergence test, and the status that a run ends with. Every solver has these two.

A point is a minimum if Newton's step from it is negligible beside the noise in the data, and the
quadratic model behind that step is true of f. The test is made once the gradient is small.
docs/stopping.md says what the user can rely on.
"""

import functools
import operator
from typing import NamedTuple

import numpy as np

from jaxsan._core.status import Status
from jaxsan._engine import directions, probes
from jaxsan._engine.accuracy import Goal
from jaxsan._engine.line_search import TIGHT, Step, line_search
from jaxsan._engine.local_model import LocalModel
from jaxsan._engine.metric import Metric, ridge
from jaxsan._engine.model import Point
from jaxsan._engine.newton import MOST_PRODUCTS, least_damping
from jaxsan._engine.plan import Plan
from jaxsan._engine.progress import Record
from jaxsan._engine.rounding import FINEST, rounding_at
from jaxsan._engine.secants import Secants
from jaxsan._jax.control import FALSE, Array, Control, integer, single

_MOST_ROUNDS = 3  # In one epoch. More could run too far to tell that there is no minimum.
_RTOL = 1e-3  # Of Newton's system, where the metric is not exact.

# Nearly collinear columns are the last that conjugate gradients find, so a step that was cut short
# may be far too small. A linear model's products are cheap, and it may take this many.
_MOST_LINEAR_PRODUCTS = 1000

_RUNNING = integer(Status.RUNNING)


class Allowed(NamedTuple):
    """Whether the test may take Newton's steps, and whether it may be left to the next epoch."""

    steps: Array
    delay: Array


class Test(NamedTuple):
    """What the test has found.

    Attributes:
        point: Where it has ended.
        culprits: The parameters that a `finding` is due to, as a mask.
        is_met, is_acceptable: Whether the point is within each of the two errors of a minimum.
        finding: `Status.RUNNING`, or why there is no minimum here.
        if_stuck: The status to report if the run gets no further.
        has_stepped: Whether it has moved on from the point that it was given.
        has_escaped: Whether that was from a saddle or a plateau to a lower point.
        failure: `Status.RUNNING`, or how the search along Newton's step failed.
        passes: What it cost.
    """

    point: Point
    culprits: Array
    is_met: Array = FALSE
    is_acceptable: Array = FALSE
    finding: Array = _RUNNING
    if_stuck: Array = integer(Status.PRECISION_LIMIT)
    has_stepped: Array = FALSE
    has_escaped: Array = FALSE
    failure: Array = _RUNNING
    passes: Array = single(0)


class _Round(NamedTuple):
    test: Test
    number: Array
    goes_on: Array


def untested(model: LocalModel, goal: Goal, point: Point) -> Test:
    """A `tol` from the user is met by the gradient alone."""
    is_met = point.grad_norm <= goal.tol if goal.start_size is None else FALSE
    return Test(point, model.control.xp.zeros(model.num_params, bool), is_met)


def test(
    model: LocalModel,
    plan: Plan,
    goal: Goal,
    metric: Metric,
    secants: Secants | None,
    point: Point,
    is_due: Array,
    allowed: Allowed,
) -> Test:
    """Where Newton's step is not negligible, it takes that step and tests again."""
    control, nothing = model.control, untested(model, goal, point)
    if goal.start_size is None:
        return nothing

    def next_round(s: _Round) -> _Round:
        # A bound on the error may settle it, or be about to, for far less than Newton's step costs.
        is_close, is_near = model.bound(s.test.point)
        found, has_more_to_gain = control.when(
            ~is_close & ~(is_near & allowed.delay),
            lambda: _by_newton(model, plan, goal, metric, secants, s.test, allowed.steps),
            (s.test._replace(is_met=is_close), FALSE),
        )
        goes_on = has_more_to_gain & (s.number + 1 < _MOST_ROUNDS)
        return _Round(found, s.number + 1, goes_on)

    return control.loop(lambda s: s.goes_on, next_round, _Round(nothing, integer(0), is_due)).test


def _by_newton(
    model: LocalModel,
    plan: Plan,
    goal: Goal,
    metric: Metric,
    secants: Secants | None,
    before: Test,
    may_step: Array,
) -> tuple[Test, Array]:
    """One round of the test, and whether it has taken a step after which another is worth it."""
    control, point, passes = model.control, before.point, before.passes
    if model.columns is not None:  # Its exact metric is cheap, and leaves no direction to miss.
        metric, secants, passes = model.metric_at(plan, point), None, passes + 1
    elif model.nonsmooth is not None:
        metric, secants = model.restricted(metric, point), None
    rounding, accuracy = rounding_at(model, point, metric.sqrt_diagonal), _accuracy(model, plan)
    solve = directions.inverse_metric(model, plan, metric, secants)
    newton = directions.newton(model, point, solve, rounding, accuracy)

    found = model.examine(goal, point, newton.step, metric, rounding)
    is_met, is_acceptable = (
        found.is_short & found.is_trusted,
        found.is_acceptable & found.is_trusted,
    )
    if model.has_margins:
        is_acceptable &= newton.products < accuracy.most_products
    seen = probes.around(model, goal, point, newton.step, metric, rounding, found)
    finding = control.select(found.has_no_minimum, integer(Status.SEPARABLE), seen.status)
    has_escaped = seen.is_lower & may_step & ~found.has_no_minimum

    moved = Step(
        control.select(has_escaped, seen.point, point), model.number(0), integer(0), _RUNNING
    )
    takes_step = FALSE
    if model.nonsmooth is None:  # Otherwise the next epoch's proximal step does better.
        takes_step = may_step & ~is_met & (finding == _RUNNING)
        step = model.with_best_shift(point, newton.step)
        moved = control.when(
            takes_step, lambda: line_search(model, point, step, rounding, TIGHT), moved
        )
    after = Test(
        point=moved.point,
        culprits=control.select(found.has_no_minimum, found.runaway, seen.culprits),
        is_met=is_met & (finding == _RUNNING),
        is_acceptable=is_acceptable & (finding == _RUNNING),
        finding=finding,
        if_stuck=found.if_stuck,
        has_stepped=before.has_stepped | takes_step | has_escaped,
        has_escaped=has_escaped,
        failure=moved.failure,
        passes=passes
        + found.passes
        + (newton.products + seen.passes + moved.trials).astype(np.float32),
    )
    return after, (moved.length > 0) & (moved.failure == _RUNNING) & ~found.is_short


def _accuracy(model: LocalModel, plan: Plan) -> directions.Accuracy:
    damping = least_damping(model.eps)
    if model.columns is None:
        return directions.Accuracy(damping, _RTOL, MOST_PRODUCTS)
    # An exact metric leaves only the directions that its ridge hides, and those are sought too.
    accuracy = directions.Accuracy(damping, damping**0.5, _MOST_LINEAR_PRODUCTS)
    if plan.ranks[0] == model.columns.width or model.nonsmooth is not None:
        return accuracy
    # A rough metric is as stiff along collinear columns as along any, so ρ would hide them. With a
    # nonsmooth term ρ must stay, since f may then have a slope along columns that are collinear.
    return accuracy._replace(damping=damping * ridge(model.dtype))


def first_failure(control: Control, first: Array, second: Array) -> Array:
    return control.select(first == _RUNNING, second, first)


def status(
    model: LocalModel,
    goal: Goal,
    record: Record,
    start: Point | None,
    test: Test,
    is_level: Array,
    failure: Array,
    is_last: Array,
) -> Array:
    """`Status.RUNNING`, or how the run ends.

    Args:
        start: Where the epoch began. It is None for a solver under which f need not fall.
        is_level: Whether the gradient is small, or is rounding error.
        is_last: Whether the budget is spent.
    """
    control, end = model.control, test.point
    is_reached = test.is_met | (test.is_acceptable & (record.has_settled | is_last))
    is_barred = FALSE
    if start is not None and model.columns is None:  # A linear model has no hidden kinks.
        has_fallen = end.value < start.value - max(model.eps, FINEST) * end.size
        is_barred = record.is_barred & ~has_fallen
    found = _RUNNING
    for holds, then in [  # The last that holds is the status.
        (is_last, integer(Status.MAX_EPOCHS)),
        (is_barred, integer(Status.STALLED)),
        (is_level & record.is_stuck, test.if_stuck),
        (failure != _RUNNING, failure),
        (is_reached, integer(Status.CONVERGED)),
        (test.finding != _RUNNING, test.finding),
        (test.has_escaped & ~is_last, _RUNNING),
    ]:
        found = control.select(holds, then, found)
    return found if goal.start_size is not None else _unless_separated(model, found, end.params)


def _unless_separated(model: LocalModel, status: Array, params: Array) -> Array:
    """A user's `tol` pays for no test, but the fit itself may show that it has run away."""
    if model.columns is None:
        return status
    ends = Status.CONVERGED, Status.MAX_EPOCHS, Status.PRECISION_LIMIT
    has_ended = functools.reduce(operator.or_, (status == int(end) for end in ends))
    has_none = model.control.when(has_ended, lambda: model.is_separated_by(params), FALSE)
    return model.control.select(has_none, integer(Status.SEPARABLE), status)
