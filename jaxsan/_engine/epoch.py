"""One epoch, from top to bottom, and the verdict on where it ends."""

import functools
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from jaxsan._core.status import Status, codes
from jaxsan._engine import descent, looks, stop
from jaxsan._engine.descent import (
    BLOCK_STEP,
    DESCEND,
    EXAMINE,
    LOOK,
    NOTHING,
    ROW_STEPS,
    SEARCH,
    Memory,
    Order,
    Result,
)
from jaxsan._engine.local_model import LocalModel
from jaxsan._engine.model import Point
from jaxsan._engine.newton import FINEST, ROUNDING
from jaxsan._engine.plan import Plan
from jaxsan._engine.symmetry import SOUND, SYMMETRIC
from jaxsan._jax.control import Array, norm
from jaxsan._stored import stored

# Epochs without progress, before an acceptable point is taken, and before rounding is blamed.
_SETTLED, _STUCK = 2, 6
_BARRED = 20  # And before something else is, such as a kink.
_NEAR = 1e-3  # After a fall of f by more than this share of its terms, any Hessian is stale.
_MOVED = 0.1  # And so it is after a parameter has changed by this share, as on a plateau.
_NARROW = 1e-6  # Where a metric holds over less of the noise, a run that is stuck is in a valley.
_PROGRESS = 0.9  # A new best gradient norm is at most this share of the old.
_SLOW = 0.25  # An epoch that leaves more of the gradient gives the other scales a turn.

_RUNNING, _CONVERGED, _MAX_EPOCHS, _PRECISION_LIMIT, _SEPARABLE = codes(
    Status.RUNNING, Status.CONVERGED, Status.MAX_EPOCHS, Status.PRECISION_LIMIT, Status.SEPARABLE
)
_RUNAWAY, _FLAT, _STALLED = codes(Status.RUNAWAY, Status.FLAT, Status.STALLED)


@stored
class Record(NamedTuple):
    """How a run has gone: its epochs, its least gradient norm, and the epochs since progress."""

    age: Array
    best_grad_norm: Array
    stalls: Array


class Request(NamedTuple):
    """What is asked of an epoch.

    Attributes:
        anchor: Where it starts.
        is_measured: Whether f and ∇f at the anchor are those of this problem. If they turn out to
            have changed, the run starts afresh.
        proposal: The mean of the row steps that `update` has made, if it `has_proposal`.
        damping: Of row steps that the epoch makes itself.
        epochs_left: The budget. With 0, the anchor is only judged.
        is_active: False for a member of a batch that sits this epoch out.
    """

    anchor: Point
    is_measured: Array
    proposal: Array
    has_proposal: Array
    damping: Array
    epochs_left: Array
    is_active: Array


class Outcome(NamedTuple):
    """What an epoch found.

    Attributes:
        start, end: The anchor as measured, and the next one.
        has_stepped: False if the anchor was only judged, which does not count as an epoch.
        kept: The best multiple of SAN's proposal, or −1 if there was none.
        passes: What it cost.
        failure: `Status.RUNNING`, or how a search failed.
        status: The verdict.
        record: With this epoch in it.
        examination: The last one, if it made any.
    """

    start: Point
    end: Point
    has_stepped: Array
    kept: Array
    passes: Array
    failure: Array
    status: Array
    record: Record
    examination: stop.Examination


def first_record(dtype: np.dtype) -> Record:
    return Record(np.int32(0), dtype.type(np.inf), np.int32(0))


def epoch(
    model: LocalModel,
    plan: Plan,
    goal: stop.Goal,
    seed: Array,
    request: Request,
    record: Record,
    memory: Memory,
) -> tuple[Outcome, Memory]:
    control = model.control
    script = functools.partial(_script, model, plan, goal, request, record, memory.scaling[1:3])
    work = functools.partial(descent.descend, model, plan, goal, seed)
    outcome, memory = control.carry_out(
        script, work, memory, descent.blank(control, request.anchor)
    )
    if not goal.tests_answer:
        # A user's `tol` pays for no examination, but the fit itself may show that it has run away.
        is_separated = functools.partial(model.is_separated_by, outcome.end.params)
        outcome = outcome._replace(
            status=stop.unless_separated(control, outcome.status, is_separated)
        )
    if model.columns is None and not plan.is_always_full:
        # Nothing tells beforehand whether balanced scales help, so a slow run tries both kinds.
        left = outcome.end.grad_norm / outcome.start.grad_norm
        is_slow = outcome.has_stepped & (left > _SLOW) & (outcome.record.age > 1)
        scaling = memory.scaling._replace(is_balanced=memory.scaling.is_balanced ^ is_slow)
        memory = memory._replace(scaling=scaling)
    return outcome, memory


def _script(
    model: LocalModel,
    plan: Plan,
    goal: stop.Goal,
    request: Request,
    record: Record,
    flags: tuple[Array, Array],
) -> Generator[Order, Result, Outcome]:
    """The orders of one epoch. Each `yield` has `descent.descend` carry one out."""
    control, xp, results = model.control, model.control.xp, []
    still, is_active = xp.zeros_like(request.proposal), request.is_active

    def order(kind: Array, is_due: Array, at: Point, move: Array = still, block: int = -1) -> Order:
        kind = control.select(is_due, kind, NOTHING)
        return Order(kind, at, move, np.int32(block), age, record.stalls, request.damping)

    # Measure f at the anchor, unless the last epoch has.
    age = np.int32(0)
    anchor = request.anchor._replace(params=model.entered(request.anchor.params))
    results.append((yield order(LOOK, is_active & ~request.is_measured, anchor)))
    start = point = results[-1].point
    if not control.surely(request.is_measured):
        is_same = _is_same(model, start, request.anchor)
        record = control.select(is_same, record, first_record(model.dtype))
    age = control.common(control.select(is_active, record.age, np.int32(0)))
    is_valid = xp.isfinite(start.value + start.grad_norm) & xp.isfinite(start.params).all()
    is_valid &= goal.tol >= 0
    is_small = start.grad_norm <= goal.tol
    may_step = is_active & is_valid & (request.epochs_left > 0)

    # With many rows, the first epoch opens with SAN's steps on blocks, from the paper's α = 0.
    proposal, has_proposal = request.proposal, request.has_proposal
    for block in range(plan.blocks):
        is_due = may_step & (age == 0) & ~is_small & ~request.has_proposal
        results.append((yield order(LOOK, is_due, point, block=block)))
        results.append((yield order(BLOCK_STEP, is_due, results[-1].point, block=block)))
        point = results[-1].point
        proposal = control.select(is_due, point.params - start.params, proposal)
        has_proposal |= is_due

    # The safeguard: as much of SAN's proposal is kept as lowers f on all rows.
    is_due = has_proposal & may_step & ~is_small
    safeguard = yield order(SEARCH, is_due, start, proposal)
    kept, steps = control.select(is_due, safeguard.length, model.dtype.type(-1)), safeguard.steps
    results.append(safeguard)

    # On a linear model the epoch may make row steps of its own, and search along those. If the last
    # epoch has left a small gradient and the run goes on, the default stop has asked for more.
    if plan.laps:
        is_due = may_step & plan.for_epoch(control, age, record.stalls, *flags).takes_row_steps
        is_due &= ~is_small | (request.is_measured & goal.tests_answer)
        safeguard = yield order(ROW_STEPS, is_due, safeguard.point)
        kept, steps = control.select(is_due, safeguard.length, kept), steps + safeguard.steps
        results.append(safeguard)

    # Steps on all rows. They end early at a small gradient, which the default stop examines.
    point = safeguard.point
    is_small = point.grad_norm <= goal.tol
    kind = control.select(may_step, DESCEND, EXAMINE)
    is_due = control.select(is_small, is_active & is_valid & goal.tests_answer, may_step)
    last = yield order(kind, is_due, point)
    results.append(last)

    has_stepped, found, end = steps + last.steps > 0, last.examination, last.point
    record = control.select(has_stepped, _recorded(model, record, start, end), record)
    is_last, is_reached = request.epochs_left <= has_stepped, end.grad_norm <= goal.tol
    is_stuck = last.is_at_floor & (record.stalls >= _STUCK)
    is_barred = (record.stalls >= _BARRED) & (model.columns is None)
    is_barred &= end.value >= start.value - max(model.eps, FINEST) * end.size
    finding, is_adrift, cause = (
        looks.Finding(_RUNNING, found.runaway, np.False_, end),
        np.False_,
        _FLAT,
    )
    if goal.tests_answer:
        is_reached = found.is_small | (
            found.is_acceptable & ((record.stalls >= _SETTLED) | is_last)
        )
        if model.form.is_curved and plan.is_always_full:
            # The stop has read the Hessian of where these steps began, which must not be far away.
            near = xp.clip(found.reach**2, ROUNDING * model.eps, _NEAR) * end.size
            is_near = point.value - end.value <= near
            is_near &= xp.all(xp.abs(end.params - point.params) <= _MOVED * xp.abs(end.params))
            is_reached &= is_near | (record.stalls >= _STUCK) | is_last
            has_grown = stop.has_grown(control, goal, end.params)
            is_adrift = last.health > control.select(has_grown, SOUND, SYMMETRIC)
            is_adrift |= stop.has_grown(control, goal, end.params, stop.ASTRAY)
            is_adrift |= (found.reach < _NARROW) & (not stop.is_coarse(model))
            is_level = last.is_at_floor | (end.grad_norm <= goal.tol)
            is_adrift &= is_stuck | (is_barred & (is_level | has_grown))
            cause = _PRECISION_LIMIT if stop.is_coarse(model) else _FLAT
            cause = control.select(has_grown, _RUNAWAY, cause)

        def look(is_due: Array, params: Array) -> looks.Looking[Point]:
            results.append((yield order(LOOK, is_due, end._replace(params=params))))
            return results[-1].point

        finding = yield from looks.around(model, look, found, end, is_reached)
        found = found._replace(runaway=finding.culprits)
        if model.form.is_curved and not plan.is_always_full:
            # Only a symmetric start, such as all zeros, leaves every entry exactly zero.
            is_saddle = is_reached & xp.all(end.smooth == 0) & (end.size > 0)
            finding = finding._replace(status=control.select(is_saddle, _FLAT, finding.status))

    goes_on = finding.has_way_out & ~is_last
    status = _RUNNING
    for holds, verdict in [  # The last that holds is the verdict.
        (is_last, _MAX_EPOCHS),
        (is_barred, _STALLED),
        (is_stuck, _PRECISION_LIMIT),
        (is_adrift, cause),
        (last.status != _RUNNING, last.status),
        (is_reached, _CONVERGED),
        (finding.status != _RUNNING, finding.status),
        (goes_on, _RUNNING),
        (found.has_no_minimum, _SEPARABLE),
        (~is_valid, np.int32(Status.INVALID_INPUT)),
    ]:
        status = control.select(holds, verdict, status)
    if goal.tests_answer and model.columns is None:
        moved = finding.point, np.True_, first_record(model.dtype)._replace(age=record.age)
        end, has_stepped, record = control.select(goes_on, moved, (end, has_stepped, record))
    passes = sum(result.passes for result in results)
    return Outcome(start, end, has_stepped, kept, passes, last.status, status, record, found)


def _is_same(model: LocalModel, new: Point, old: Point) -> Array:
    control, close = model.control, model.eps**0.5
    is_same = abs(new.value - old.value) <= close * new.size
    return is_same & (norm(control, new.grad - old.grad) <= close * new.grad_norm)


def _recorded(model: LocalModel, old: Record, start: Point, end: Point) -> Record:
    control, grad_norm = model.control, end.grad_norm
    is_best = grad_norm < _PROGRESS * old.best_grad_norm
    has_fallen = end.value < start.value - model.eps**0.5 * end.size
    stalls = control.select(is_best | has_fallen, np.int32(0), old.stalls + 1)
    return Record(old.age + 1, control.select(is_best, grad_norm, old.best_grad_norm), stalls)
