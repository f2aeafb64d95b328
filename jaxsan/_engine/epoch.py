"""One epoch, from top to bottom, and the verdict on where it ends."""

import functools
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from jaxsan._engine import descent, stop
from jaxsan._engine.control import Array, norm
from jaxsan._engine.descent import (
    BLOCK_STEP,
    DESCEND,
    EXAMINE,
    LOOK,
    NOTHING,
    SEARCH,
    Memory,
    Order,
    Result,
)
from jaxsan._engine.model import LocalModel, Point
from jaxsan._engine.plan import Plan
from jaxsan._status import Status
from jaxsan._stored import stored

# Epochs without progress, before an acceptable point is taken, and before rounding is blamed.
_SETTLED, _STUCK = 2, 6
_PROGRESS = 0.9  # A new best gradient norm is at most this share of the old.
_SLOW = 0.25  # An epoch that leaves more of the gradient gives the other scales a turn.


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
        proposal: A move to search along first, such as the mean of SAN's row steps. It may be zero.
        epochs_left: The budget. With 0, the anchor is only judged.
        is_active: False for a member of a batch that sits this epoch out.
    """

    anchor: Point
    is_measured: Array
    proposal: Array
    epochs_left: Array
    is_active: Array


class Outcome(NamedTuple):
    """What an epoch found.

    Attributes:
        start, end: The anchor as measured, and the next one.
        has_stepped: False if the anchor was only judged, which does not count as an epoch.
        kept: The multiple of the proposal that the search kept.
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
    script = functools.partial(_script, model, plan, goal, request, record)
    work = functools.partial(descent.descend, model, plan, goal, seed)
    outcome, memory = control.carry_out(script, work, memory, descent.blank(request.anchor))
    if not plan.is_always_full:
        # Nothing tells beforehand whether balanced scales help, so a slow run tries both kinds.
        left = norm(control, outcome.end.grad) / norm(control, outcome.start.grad)
        is_slow = outcome.has_stepped & (left > _SLOW) & (outcome.record.age > 1)
        scaling = memory.scaling._replace(is_balanced=memory.scaling.is_balanced ^ is_slow)
        memory = memory._replace(scaling=scaling)
    return outcome, memory


def _script(
    model: LocalModel, plan: Plan, goal: stop.Goal, request: Request, record: Record
) -> Generator[Order, Result, Outcome]:
    """The orders of one epoch. Each `yield` has `descent.descend` carry one out."""
    control, xp, results = model.control, model.control.xp, []
    still, is_active = xp.zeros_like(request.proposal), request.is_active

    def order(kind: Array, is_due: Array, at: Point, move: Array = still, block: int = -1) -> Order:
        kind = control.select(is_due, kind, NOTHING)
        return Order(kind, at, move, np.int32(block), age, record.stalls)

    # Measure f at the anchor, unless the last epoch has.
    age = np.int32(0)
    results.append((yield order(LOOK, is_active & ~request.is_measured, request.anchor)))
    start = point = results[-1].point
    record = control.select(
        _is_same(model, start, request.anchor), record, first_record(model.dtype)
    )
    age = control.common(control.select(is_active, record.age, np.int32(0)))
    grad_norm = norm(control, start.grad)
    is_valid = xp.isfinite(start.value + grad_norm + norm(control, start.params)) & (goal.tol >= 0)
    is_small = grad_norm <= goal.tol
    may_step = is_active & is_valid & (request.epochs_left > 0)

    # With many rows, the first epoch opens with SAN's steps on blocks, from the paper's α = 0.
    proposal = request.proposal
    for block in range(plan.blocks):
        is_due = may_step & (age == 0) & ~is_small & xp.all(request.proposal == 0)
        results.append((yield order(LOOK, is_due, point, block=block)))
        results.append((yield order(BLOCK_STEP, is_due, results[-1].point, block=block)))
        point = results[-1].point
        proposal = control.select(is_due, point.params - start.params, proposal)

    # The safeguard: as much of SAN's proposal is kept as lowers f on all rows.
    safeguard = yield order(SEARCH, may_step & ~is_small & xp.any(proposal != 0), start, proposal)

    # Steps on all rows. They end early at a small gradient, which the default stop examines.
    point = safeguard.point
    is_small = norm(control, point.grad) <= goal.tol
    kind = control.select(may_step, DESCEND, EXAMINE)
    is_due = control.select(is_small, is_active & is_valid & goal.tests_answer, may_step)
    last = yield order(kind, is_due, point)
    results += [safeguard, last]

    has_no_minimum, found = np.False_, last.examination
    if goal.tests_answer:
        origin = last.point._replace(params=found.origin)
        near = yield order(LOOK, found.fall > 0, origin, stop.LOOKS[0] * found.ray)
        has_no_minimum = stop.still_falls(control, found, near.point)
        far = yield order(LOOK, has_no_minimum, origin, stop.LOOKS[1] * found.ray)
        has_no_minimum &= stop.never_rises(control, found, last.point, far.point)
        results += [near, far]

    has_stepped = safeguard.steps + last.steps > 0
    grad_norm = norm(control, last.point.grad)
    record = control.select(
        has_stepped, _recorded(model, record, start, last.point, grad_norm), record
    )
    is_last = request.epochs_left <= has_stepped
    is_reached = grad_norm <= goal.tol
    if goal.tests_answer:
        is_reached = found.is_small | (
            found.is_acceptable & ((record.stalls >= _SETTLED) | is_last)
        )
    status = np.int32(Status.RUNNING)
    for holds, verdict in [  # The last that holds is the verdict.
        (is_last, np.int32(Status.MAX_EPOCHS)),
        (last.is_at_floor & (record.stalls >= _STUCK), np.int32(Status.PRECISION_LIMIT)),
        (last.status != Status.RUNNING, last.status),
        (is_reached, np.int32(Status.CONVERGED)),
        (has_no_minimum, np.int32(Status.SEPARABLE)),
        (~is_valid, np.int32(Status.INVALID_INPUT)),
    ]:
        status = control.select(holds, verdict, status)
    passes = sum(result.passes for result in results)
    return Outcome(
        start, last.point, has_stepped, safeguard.length, passes, last.status, status, record, found
    )


def _is_same(model: LocalModel, new: Point, old: Point) -> Array:
    control, close = model.control, model.eps**0.5
    is_same = abs(new.value - old.value) <= close * new.size
    return is_same & (norm(control, new.grad - old.grad) <= close * norm(control, new.grad))


def _recorded(model: LocalModel, old: Record, start: Point, end: Point, grad_norm: Array) -> Record:
    control = model.control
    is_best = grad_norm < _PROGRESS * old.best_grad_norm
    has_fallen = end.value < start.value - model.eps**0.5 * end.size
    stalls = control.select(is_best | has_fallen, np.int32(0), old.stalls + 1)
    return Record(old.age + 1, control.select(is_best, grad_norm, old.best_grad_norm), stalls)
