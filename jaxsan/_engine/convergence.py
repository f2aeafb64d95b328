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
from jaxsan._engine import directions, probes, saddles
from jaxsan._engine.accuracy import Goal, is_noiseless
from jaxsan._engine.local_model import LocalModel
from jaxsan._engine.metric import Metric, ridge
from jaxsan._engine.model import Point
from jaxsan._engine.newton import MOST_PRODUCTS, least_damping
from jaxsan._engine.plan import LONG_RUN, Plan
from jaxsan._engine.progress import Record
from jaxsan._engine.rounding import is_low_precision, rounding_at
from jaxsan._engine.secants import Secants
from jaxsan._jax.control import FALSE, Array, integer, single

_RTOL = 1e-3  # Of Newton's system, where the metric is not exact.

# Nearly collinear columns are the last that conjugate gradients find, so a step that was cut short
# may be far too small. So the test may take this many products.
_MOST_PRODUCTS = 1000

_RUNNING = integer(Status.RUNNING)


class Test(NamedTuple):
    """What the test has found.

    Attributes:
        point: The one that was tested, unless it `has_escaped`.
        step: Newton's step from it, if that was computed and is worth taking. Otherwise zero.
        culprits: The parameters that a `finding` is due to, as a mask.
        fit: That of the `Examination`, or 0 if a probe belies it. A linear model has none.
        is_met, is_acceptable: Whether the point is within each of the two errors of a minimum.
        finding: `Status.RUNNING`, or why there is no minimum here.
        if_stuck: The status to report if the run gets no further.
        has_escaped: Whether a probe has led from a saddle or a plateau to a lower `point`.
        passes: What it cost.
    """

    point: Point
    step: Array
    culprits: Array
    fit: Array | None
    is_met: Array = FALSE
    is_acceptable: Array = FALSE
    finding: Array = _RUNNING
    if_stuck: Array = integer(Status.PRECISION_LIMIT)
    has_escaped: Array = FALSE
    passes: Array = single(0)


def untested(model: LocalModel, goal: Goal, point: Point) -> Test:
    """A `tol` from the user is met by the gradient alone."""
    xp, is_met = model.control.xp, point.grad_norm <= goal.tol if goal.start_size is None else FALSE
    fit = None if model.has_margins else model.number(0)
    return Test(point, xp.zeros_like(point.params), xp.zeros(model.num_params, bool), fit, is_met)


def test(
    model: LocalModel,
    plan: Plan,
    goal: Goal,
    metric: Metric,
    secants: Secants | None,
    point: Point,
    *,
    is_due: Array,
    may_wait: Array,
    may_escape: Array,
) -> Test:
    """If it `may_wait`, it leaves to the next epoch what that would settle for less."""
    control, nothing = model.control, untested(model, goal, point)
    if goal.start_size is None:
        return nothing
    if model.has_margins:  # A bound on the error costs far less than Newton's step.
        is_close, is_near = control.when(is_due, lambda: model.bound(point), (FALSE, FALSE))
        nothing, is_due = nothing._replace(is_met=is_close), is_due & ~is_close
        is_due &= ~(is_near & may_wait)
    return control.when(
        is_due, lambda: _by_newton(model, plan, goal, metric, secants, point, may_escape), nothing
    )


def _by_newton(
    model: LocalModel,
    plan: Plan,
    goal: Goal,
    metric: Metric,
    secants: Secants | None,
    point: Point,
    may_escape: Array,
) -> Test:
    control, xp, passes = model.control, model.control.xp, single(0)
    if model.columns is not None:  # Its exact metric is cheap, and leaves no direction to miss.
        metric, passes = model.metric_at(plan, point), single(1)
    metric = model.restricted(metric, point)
    secants = secants if plan.has_rough_metrics and model.nonsmooth is None else None
    solve = directions.inverse_metric(model, plan, metric, secants)
    rounding = rounding_at(model, point, metric.sqrt_diagonal)
    accuracy = _accuracy(model, plan, metric)
    newton = directions.newton(model, point, solve, rounding, accuracy)

    found = model.examine(goal, point, newton.step, metric, rounding)
    is_whole = newton.products < accuracy.most_products  # A step that was cut short proves less.
    if model.has_margins:
        found = found._replace(is_acceptable=found.is_acceptable & is_whole)
    elif metric.spectrum is None:
        found = found._replace(is_trusted=is_whole & (newton.curvature >= 0))
    bend, bend_passes = saddles.negative_curvature(model, point, metric, solve, found)
    seen, probe_passes = probes.around(
        model, goal, point, newton.step, bend, metric, rounding, found
    )
    finding = control.select(found.has_no_minimum, integer(Status.SEPARABLE), seen.status)
    has_escaped = seen.is_lower & may_escape
    passes += found.passes + (newton.products + bend_passes + probe_passes).astype(np.float32)
    return Test(
        point=control.select(has_escaped, seen.point, point),
        step=xp.where(has_escaped, 0, model.with_best_shift(point, newton.step)),
        culprits=control.select(found.has_no_minimum, found.runaway, seen.culprits),
        is_met=found.is_short & found.is_trusted,
        is_acceptable=found.is_acceptable & found.is_trusted,
        fit=None if found.fit is None else found.fit * ~seen.has_noise,
        finding=finding,
        if_stuck=found.if_stuck,
        has_escaped=has_escaped,
        passes=passes,
    )


def _accuracy(model: LocalModel, plan: Plan, metric: Metric) -> directions.Accuracy:
    damping = least_damping(model.eps)
    if model.columns is None:
        most = model.control.select(
            metric.is_rough, integer(_MOST_PRODUCTS), integer(MOST_PRODUCTS)
        )
        return directions.Accuracy(damping, _RTOL, most)
    # An exact metric leaves only the directions that its ridge hides, and those are sought too.
    accuracy = directions.Accuracy(damping, damping**0.5, _MOST_PRODUCTS)
    if plan.ranks[0] == model.columns.width or model.nonsmooth is not None:
        return accuracy
    # A rough metric is as stiff along collinear columns as along any, so ρ would hide them. With a
    # nonsmooth term ρ must stay, since f may then have a slope along columns that are collinear.
    return accuracy._replace(damping=damping * ridge(model.product_eps))


class Signs(NamedTuple):
    """What else an epoch has shown.

    Attributes:
        is_level: Whether the gradient is small, or is rounding error.
        is_last: Whether the budget is spent.
        is_barred: Whether f has long ceased to fall.
        is_closing_in: Whether Newton's step has shrunk since the last test.
        is_creeping: Whether the run has lasted long, and f falls only slowly.
        is_worn_out: Whether it has done so for very long, and its gradient is rounding error.
        failure: `Status.RUNNING`, or how a search failed.
    """

    is_level: Array
    is_last: Array
    is_barred: Array = FALSE
    is_closing_in: Array = FALSE
    is_creeping: Array = FALSE
    is_worn_out: Array = FALSE
    failure: Array = _RUNNING


def status(model: LocalModel, goal: Goal, record: Record, test: Test, signs: Signs) -> Array:
    """`Status.RUNNING`, or how the run ends."""
    is_level, is_last, is_barred, is_closing_in, is_creeping, is_worn_out, failure = signs
    gets_no_closer = (record.has_settled & ~is_closing_in) | record.is_stuck | is_last
    is_reached = test.is_met | (test.is_acceptable & gets_no_closer)
    found = _RUNNING
    for holds, then in [  # The last that holds is the status.
        (is_last, integer(Status.MAX_EPOCHS)),
        (is_barred, integer(Status.STALLED)),
        ((is_level & record.is_stuck) | is_worn_out, test.if_stuck),
        (failure != _RUNNING, failure),
        (is_reached, integer(Status.CONVERGED)),
        (test.finding != _RUNNING, test.finding),
        (test.has_escaped & ~is_last, _RUNNING),
        (is_creeping & _is_as_good_as_exact(model, goal, record, test), integer(Status.NOISELESS)),
    ]:
        found = model.control.select(holds, then, found)
    if goal.start_size is None:
        return _unless_separated(model, found, test.point.params)
    return found


def _is_as_good_as_exact(model: LocalModel, goal: Goal, record: Record, test: Test) -> Array:
    """Whether f, though it may still fall, is so near zero that no fall would show in the fit."""
    if test.fit is None:
        return FALSE
    has_passed = test.is_met | test.is_acceptable
    has_verdict = has_passed | ((test.finding != _RUNNING) & ~test.has_escaped)
    is_at_rest = (test.point.grad_norm <= goal.tol) | has_verdict | (record.age >= LONG_RUN)
    # In float32, a fit that has crept down to its rounding error only seems to be exact.
    may_fall = ~has_passed | is_low_precision(model)
    return may_fall & is_noiseless(test.point, test.fit, is_at_rest)


def _unless_separated(model: LocalModel, status: Array, params: Array) -> Array:
    """A user's `tol` pays for no test, but the fit itself may show that it has run away."""
    if model.columns is None:
        return status
    ends = Status.CONVERGED, Status.MAX_EPOCHS, Status.PRECISION_LIMIT
    has_ended = functools.reduce(operator.or_, (status == int(end) for end in ends))
    has_none = model.control.when(has_ended, lambda: model.is_separated_by(params), FALSE)
    return model.control.select(has_none, integer(Status.SEPARABLE), status)
