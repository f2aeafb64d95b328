"""`solve` for the paper's methods and the baselines, whose epochs only take steps.

After each epoch the loop measures f and ∇f. When the gradient is small, or has stopped falling, the
run pauses for the engine's convergence test.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsan._core.status import Status, code, flag
from jaxsan._driver.run import Origin, Report, Run, Verdict, goal_of, tell
from jaxsan._engine import inspection, progress
from jaxsan._engine.model import Point
from jaxsan._engine.progress import Record
from jaxsan._engine.rounding import is_low_precision
from jaxsan._jax.batching import batch_max, if_any, select
from jaxsan._jax.control import FALSE, TRACED, Array, Control, integer, single
from jaxsan._jax.trees import Layout
from jaxsan._problems.base import Problem
from jaxsan._problems.local_model import local_model
from jaxsan._solvers.base import Solver, State, initial_state

_PASSES_IN_EPOCH = 2  # Its steps, and the gradient that is measured after them.
_PATIENCE = 6  # These epochs are short and noisy, so it takes this many stalls to count as one.
_SPACING = 16  # A test costs several epochs, so the next waits for this fraction of the run so far.


class Watch(NamedTuple):
    """What the loop remembers for the test.

    Attributes:
        point: The last at which f was finite.
        record: Its `age` counts the measurements, and so includes that of the start.
        is_due, next_test: Whether the run waits for `test`, and the earliest epoch of the next.
    """

    point: Point
    least_value: Array
    record: Record
    is_due: Array
    next_test: Array


SteppingRun: TypeAlias = Run[State, Watch]


def start(
    control: Control, solver: Solver, problem: Problem, origin: Origin[State], history_length: int
) -> SteppingRun:
    """It is always traced. Nothing is measured yet, so that f is compiled in one place."""
    if (state := origin.state) is None:
        state = initial_state(solver, problem, origin.key, origin.params)
    else:
        # An earlier failure is forgotten: the caller may have mended its cause.
        status = flag(code(Status.RUNNING), ~solver._is_valid(), Status.INVALID_INPUT)
        state = solver._resume(problem, state._replace(status=status))
    layout = Layout.of(state.params)
    w, inf = layout.flat(jnp, state.params), layout.dtype.type(np.inf)
    verdict = Verdict(state.params, inf, inf, code(Status.RUNNING), jnp.zeros(layout.size, bool))
    unmeasured = Point(w, inf, jnp.zeros_like(w), inf, inf)
    watch = Watch(unmeasured, inf, progress.first_record(layout.dtype), FALSE, integer(0))
    goal, history = goal_of(control, layout, w, origin), jnp.full((history_length, 2), inf)
    return Run(state, goal, verdict, integer(0), single(1), history, watch)


def advance(
    control: Control,
    solver: Solver,
    problem: Problem,
    run: SteppingRun,
    max_epochs: Array | int,
    pause_at: Array | int,
    report: Report | None = None,
) -> SteppingRun:
    """Runs until every member of the batch has ended, or has made more than `pause_at` epochs."""

    def tested(run: SteppingRun, _: Array) -> SteppingRun:
        run = test(control, problem, run, max_epochs)
        tell(control, report, run.epochs, run.verdict.grad_norm, run.verdict.status)
        return run

    def turn(run: SteppingRun) -> SteppingRun:
        run = until_test(solver, problem, run, max_epochs, pause_at, report)
        return if_any(run.notes.is_due, tested, run)

    return lax.while_loop(lambda run: _any_goes_on(run, pause_at), turn, run)


def until_test(
    solver: Solver,
    problem: Problem,
    run: SteppingRun,
    max_epochs: Array | int,
    pause_at: Array | int,
    report: Report | None = None,
) -> SteppingRun:
    """As `advance`, but a member that is due for the test waits for it."""

    def turn(run: SteppingRun) -> SteppingRun:
        run = _measured(problem, run, max_epochs)
        tell(TRACED, report, run.epochs, run.verdict.grad_norm, run.verdict.status)
        # Members that have ended sit the epoch out: selecting afterwards would copy their tables.
        active = _can_go_on(run)
        state = if_any(active, lambda s, on: solver._epoch(problem, s, on), run.state)
        passes = run.passes + active * _PASSES_IN_EPOCH
        return run._replace(state=state, epochs=run.epochs + active, passes=passes)

    return lax.while_loop(lambda run: _any_goes_on(run, pause_at), turn, run)


def _can_go_on(run: SteppingRun) -> Array:
    return (run.verdict.status == Status.RUNNING) & ~run.notes.is_due


def _any_goes_on(run: SteppingRun, pause_at: Array | int) -> Array:
    return batch_max(_can_go_on(run) & (run.epochs <= pause_at))


def _measured(problem: Problem, run: SteppingRun, max_epochs: Array | int) -> SteppingRun:
    """With f and ∇f at the solver's iterate, unless they are known, and with any failure."""
    old, watch, epochs, tol, params = (
        run.verdict,
        run.notes,
        run.epochs,
        run.goal.tol,
        run.state.params,
    )
    model = local_model(TRACED, problem, layout := Layout.of(params))
    point = model.evaluate(layout.flat(jnp, params), None)
    is_finite, failure = point.is_finite(TRACED), run.state.status
    is_invalid = (failure == Status.INVALID_INPUT) | jnp.isnan(tol) | (~is_finite & (epochs == 0))
    status = flag(old.status, is_invalid, Status.INVALID_INPUT)
    status = flag(status, failure != Status.RUNNING, failure)
    status = flag(status, ~is_finite, Status.DIVERGED)

    record = progress.recorded(model, watch.record, watch.least_value, point)
    # In low precision a sound run often ends at the rounding floor, so that is looked for sooner.
    may_be_at_floor = record.has_settled if is_low_precision(model) else record.is_stuck
    is_small, is_spaced = point.grad_norm <= tol, epochs >= watch.next_test
    is_due = ((is_small | may_be_at_floor) & is_spaced) | (epochs >= max_epochs)
    if run.goal.start_size is None:  # A user's `tol` costs nothing to test.
        is_due |= is_small

    is_kept = is_finite | (epochs == 0)
    verdict = old._replace(params=params, value=point.value, grad_norm=point.grad_norm)
    verdict, kept = select(is_kept, (verdict, point), (old, watch.point))
    least_value, is_due = (
        jnp.minimum(watch.least_value, point.value),
        is_due & (status == Status.RUNNING),
    )
    new = verdict._replace(status=status), Watch(kept, least_value, record, is_due, watch.next_test)
    verdict, watch = select(_can_go_on(run) & (watch.record.age <= epochs), new, (old, watch))
    history = TRACED.with_row(run.history, epochs, jnp.stack([point.value, point.grad_norm]))
    return run._replace(verdict=verdict, notes=watch, history=history)


def test(
    control: Control, problem: Problem, run: SteppingRun, max_epochs: Array | int
) -> SteppingRun:
    """The convergence test, where it is due. It reads only the goal, the verdict and the notes."""
    watch, model = run.notes, local_model(control, problem, Layout.of(run.verdict.params))
    epochs = watch.record.age - 1
    record = watch.record._replace(stalls=watch.record.stalls // _PATIENCE)
    status, culprits = inspection.judge(model, run.goal, watch.point, record, epochs >= max_epochs)
    new = (
        run.verdict._replace(status=status, culprits=culprits),
        watch._replace(is_due=FALSE, next_test=epochs + 1 + epochs // _SPACING),
    )
    verdict, watch = control.select(watch.is_due, new, (run.verdict, watch))
    return run._replace(verdict=verdict, notes=watch)
