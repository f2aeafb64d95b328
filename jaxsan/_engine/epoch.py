"""One epoch: SAN's steps, a metric, a descent, and the convergence test."""

from typing import NamedTuple

from jaxsan._engine import convergence, progress, scaling
from jaxsan._engine.accuracy import Goal
from jaxsan._engine.descent import Method, descend
from jaxsan._engine.local_model import LocalModel
from jaxsan._engine.metric import Learned, no_metric
from jaxsan._engine.plan import Plan, Stage
from jaxsan._engine.san_steps import san_steps
from jaxsan._engine.secants import Secants
from jaxsan._engine.state import Memory, State
from jaxsan._jax import hashing
from jaxsan._jax.control import Array, integer, single

_FURTHER = 0.01  # If a small gradient has not passed the test, an epoch aims for this share of it.


class Turn(NamedTuple):
    """What the loop around the epochs knows.

    Attributes:
        is_active: False for a member of a batch that has ended. It then causes no work.
        is_first: Whether no epoch of this call has tested the point.
        epochs_left: The budget. With 0, the point is only tested.
    """

    is_active: Array
    is_first: Array
    epochs_left: Array


class Outcome(NamedTuple):
    """What came of an epoch.

    Attributes:
        has_stepped: False if the point was only tested, which does not count as an epoch.
        passes: What it cost.
        failure: `Status.RUNNING`, or how a search failed.
        status: `Status.RUNNING`, or how the run ends.
        culprits: If there is no minimum, the parameters that this is due to, as a mask.
    """

    has_stepped: Array
    passes: Array
    failure: Array
    status: Array
    culprits: Array


def epoch(
    model: LocalModel, plan: Plan, goal: Goal, seed: Array, state: State, turn: Turn
) -> tuple[State, Outcome]:
    control, start, record = model.control, state.point, state.record
    # The members of a batch go by the oldest, so that they all take the same branches.
    age = control.common(control.select(turn.is_active, record.age, integer(0)))
    stage = plan.stage(control, record._replace(age=age), state.memory.scaling)
    seed, may_step = hashing.advanced(seed, age), turn.is_active & (turn.epochs_left > 0)
    has_failed_test = ~turn.is_first & (start.grad_norm <= goal.tol)
    target = control.select(has_failed_test, _FURTHER * start.grad_norm, goal.tol)
    # If the test has found Newton's step too long, that step comes first.
    newton_step = (
        state.newton_step if goal.start_size is not None and not plan.is_nonsmooth else None
    )
    may_propose = may_step if newton_step is None else may_step & ~(newton_step != 0).any()

    state, has_proposed, san_passes = san_steps(
        model, plan, stage, state, seed, target, may_propose
    )
    metric, scales, metric_passes = _learn(model, plan, stage, state, seed, age == 0)
    secants = _usable_secants(model, plan, stage, state, age == 0)
    method = Method(plan, stage, metric, record, target)
    descent = descend(model, method, state.point, newton_step, secants, may_step)
    is_level = (descent.point.grad_norm <= goal.tol) | descent.is_at_floor
    is_gaining = (descent.point.grad_norm < start.grad_norm / 2) & (record.stalls == 0)
    test = convergence.test(
        model,
        plan,
        goal,
        metric,
        descent.secants,
        descent.point,
        is_due=turn.is_active & is_level,
        may_wait=is_gaining & (turn.epochs_left > 1),
        may_escape=may_step,
    )

    end = test.point
    has_stepped = (
        has_proposed | (descent.steps > 0) | test.has_escaped | (has_failed_test & may_step)
    )
    record = control.select(has_stepped, progress.recorded(model, record, start.value, end), record)
    is_last = turn.epochs_left <= has_stepped
    status = convergence.status(
        model, goal, record, start, test, is_level, descent.failure, is_last
    )

    if plan.has_rough_metrics:
        is_judged = has_stepped & (record.age > 1)
        scales = scaling.switched_if_slow(scales, is_judged, end.grad_norm / start.grad_norm)
    memory = Memory(descent.secants or state.memory.secants, scales)
    fresh = progress.first_record(model.dtype)._replace(age=record.age)
    record = control.select(test.has_escaped, fresh, record)
    passes = san_passes + metric_passes + descent.passes + test.passes
    state = state._replace(point=end, newton_step=test.step, memory=memory, record=record)
    return state, Outcome(has_stepped, passes, descent.failure, status, test.culprits)


def _learn(
    model: LocalModel, plan: Plan, stage: Stage, state: State, seed: Array, is_first: Array
) -> Learned:
    """The metric at the state's point. An epoch of row steps alone needs none."""
    control, point, known = model.control, state.point, state.memory.scaling
    if control.surely(stage.learns):
        return model.learn(plan, stage, point, known, is_first, seed)
    nothing = Learned(no_metric(control, point.params, plan.metric_shape), known, single(0))
    return control.when(
        stage.learns, lambda: model.learn(plan, stage, point, known, is_first, seed), nothing
    )


def _usable_secants(
    model: LocalModel, plan: Plan, stage: Stage, state: State, is_first: Array
) -> Secants | None:
    """Those that still say something. The moves of an epoch that has stalled are mostly noise."""
    if not plan.uses_secants:
        return None
    are_stale = stage.learns & (stage.forgets | (state.record.stalls > 0) | is_first)
    return state.memory.secants.forgotten(model.control, are_stale)
