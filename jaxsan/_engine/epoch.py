"""One epoch: SAN's steps, a metric, a descent, and the convergence test."""

from typing import NamedTuple

from jaxsan._engine import bfgs, convergence, progress, scaling
from jaxsan._engine.accuracy import Goal, is_noiseless
from jaxsan._engine.convergence import Signs, Test
from jaxsan._engine.descent import Descent, descend
from jaxsan._engine.local_model import LocalModel
from jaxsan._engine.metric import Learned, Metric, no_metric
from jaxsan._engine.plan import Plan
from jaxsan._engine.rounding import rounding_at
from jaxsan._engine.san_steps import san_steps
from jaxsan._engine.state import Agenda, State, memory_of
from jaxsan._jax import hashing
from jaxsan._jax.control import FALSE, TRUE, Array, integer, single

_FURTHER = 0.01  # If a small gradient has not passed the test, an epoch aims for this share of it.
_EPOCHS_FOR_A_TEST = 4


class Turn(NamedTuple):
    """What the loop around the epochs knows.

    Attributes:
        is_active: False for a member of a batch that has ended. It then causes no work.
        is_first: Whether no epoch of this call has tested the point.
        epochs_left: The budget. With 0, the point is only tested.
        passes_left: The same in passes, or None if there is no such budget.
    """

    is_active: Array
    is_first: Array
    epochs_left: Array
    passes_left: Array | None = None

    def is_spent_by(self, epochs: Array, passes: Array) -> Array:
        is_spent = self.epochs_left <= epochs
        return is_spent if self.passes_left is None else is_spent | (self.passes_left <= passes)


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
    agenda = _agenda(model, plan, goal, seed, state, turn)

    stepped = san_steps(model, agenda, state)
    learned = _learn_metric(model, agenda, stepped.state)
    learned = bfgs.with_inverse(model, plan, learned, state.memory)
    descent = descend(model, agenda, learned.metric, stepped.state)
    learned, descent = bfgs.absorb(model, learned, descent)
    test = _test(model, agenda, goal, learned.metric, state, descent, turn)

    has_stepped = stepped.has_stepped | (descent.steps > 0) | test.has_escaped | agenda.is_retry
    new = _next_state(model, plan, state, stepped.state, learned, descent, test, has_stepped)
    passes = stepped.passes + learned.passes + descent.passes + test.passes
    is_creeping = _is_creeping(agenda, state, descent)
    signs = Signs(
        is_level=_is_level(goal, descent),
        is_last=turn.is_spent_by(has_stepped, passes),
        is_barred=progress.is_barred(model, new.record, state.point, new.point),
        is_closing_in=_is_closing_in(model, agenda, state, new),
        is_creeping=is_creeping,
        is_worn_out=is_creeping & descent.is_at_floor & (new.record.age >= plan.most_creeping),
        failure=descent.failure,
    )
    status = convergence.status(model, goal, new.record, test, signs)
    return new, Outcome(has_stepped, passes, descent.failure, status, test.culprits)


def _agenda(
    model: LocalModel, plan: Plan, goal: Goal, seed: Array, state: State, turn: Turn
) -> Agenda:
    control, grad_norm = model.control, state.point.grad_norm
    # The members of a batch go by the oldest, so that they all take the same branches.
    age = control.common(control.select(turn.is_active, state.record.age, integer(0)))
    may_step = turn.is_active & ~turn.is_spent_by(integer(0), single(0))
    is_retry = may_step & ~turn.is_first & (grad_norm <= goal.tol)
    # With a nonsmooth term, a proximal step does better than the test's own.
    takes_tests_step = goal.start_size is not None and not plan.is_nonsmooth
    record = state.record._replace(age=age)
    stage = plan.stage(control, record, state.memory.scaling)
    if plan.has_inverse and (inverse := state.memory.inverse) is not None:
        stage = control.select(inverse.is_in_use, plan.stage_with_inverse(control, record), stage)
    return Agenda(
        plan=plan,
        stage=stage,
        seed=hashing.advanced(seed, age),
        is_first=age == 0,
        may_step=may_step,
        is_retry=is_retry,
        target=control.select(is_retry, _FURTHER * grad_norm, goal.tol),
        passes_left=turn.passes_left,
        has_newton_step=(state.newton_step != 0).any() if takes_tests_step else FALSE,
    )


def _learn_metric(model: LocalModel, agenda: Agenda, state: State) -> Learned:
    """An epoch of row steps alone needs none."""
    control, point, known = model.control, state.point, state.memory.scaling

    def learn() -> Learned:
        return model.learn(agenda.plan, agenda.stage, point, known, agenda.is_first, agenda.seed)

    if control.surely(agenda.stage.learns):
        return learn()
    nothing = no_metric(control, point.params, agenda.plan.metric_shape)
    return control.when(agenda.stage.learns, learn, Learned(nothing, known, single(0)))


def _is_level(goal: Goal, descent: Descent) -> Array:
    return (descent.point.grad_norm <= goal.tol) | descent.is_at_floor


def _is_creeping(agenda: Agenda, before: State, descent: Descent) -> Array:
    """Whether a run has lasted long, and is still not closing in on an exact fit."""
    is_old = before.record.age >= agenda.plan.patience
    return is_old & (descent.point.size > before.point.size / 10)


def _test(
    model: LocalModel,
    agenda: Agenda,
    goal: Goal,
    metric: Metric,
    before: State,
    descent: Descent,
    turn: Turn,
) -> Test:
    is_gaining = descent.point.grad_norm < before.point.grad_norm / 2
    is_due, is_creeping = _is_level(goal, descent), _is_creeping(agenda, before, descent)
    if not (goal.start_size is None or model.has_margins or model.control.surely(~is_creeping)):
        fit = rounding_at(model, descent.point, metric.sqrt_diagonal).stiffness
        is_late = before.record.age >= agenda.plan.most_creeping
        is_due |= is_creeping & is_noiseless(descent.point, fit, is_at_rest=is_late)
    # The test costs as much as several of the short epochs of an inverse.
    is_spaced = (before.record.age % _EPOCHS_FOR_A_TEST == 0) | before.record.has_settled
    is_due &= ~metric.is_from_secants | is_spaced | turn.is_spent_by(TRUE, descent.passes)
    return convergence.test(
        model,
        agenda.plan,
        goal,
        metric,
        descent.secants,
        descent.point,
        is_due=turn.is_active & is_due,
        may_wait=is_gaining & (before.record.stalls == 0) & (turn.epochs_left > 1),
        may_escape=agenda.may_step,
    )


def _next_state(
    model: LocalModel,
    plan: Plan,
    before: State,
    stepped: State,
    learned: Learned,
    descent: Descent,
    test: Test,
    has_stepped: Array,
) -> State:
    control, start, end, scales = model.control, before.point, test.point, learned.scaling
    error = rounding_at(model, end, learned.metric.sqrt_diagonal).value
    record = progress.recorded(model, before.record, start.value, end, error)
    record = control.select(has_stepped, record, before.record)
    if plan.has_rough_metrics:
        is_judged = has_stepped & (record.age > 1)
        scales = scaling.switched_if_slow(scales, is_judged, end.grad_norm / start.grad_norm)
    if model.may_saturate:  # From the lower point that a probe has found, the run starts anew.
        fresh = progress.first_record(model.dtype)._replace(age=record.age)
        record = control.select(test.has_escaped, fresh, record)
    secants = descent.secants or before.memory.secants
    memory = memory_of(secants, scales, learned.metric.inverse or before.memory.inverse)
    return State(end, stepped.proposal, test.step, stepped.damping, memory, record)


def _is_closing_in(model: LocalModel, agenda: Agenda, old: State, new: State) -> Array:
    """Whether the fall that Newton's step promises has halved."""
    if model.control.surely(~agenda.has_newton_step):
        return FALSE
    before, after = (-model.control.dot(x.point.grad, x.newton_step) for x in (old, new))
    return after < before / 2
