"""`solve` for the paper's methods and the baselines, whose epochs only take steps.

After each epoch the loop measures f and ∇f. When the gradient is small, or has stopped falling, the
run pauses for the engine's convergence test.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsan._core.status import Status, code, flag
from jaxsan._driver.run import Count, Origin, Report, Run, Verdict, goal_of, tell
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


class SteppingLoop:
    """A `Loop`. All but `test` needs a trace."""

    def __init__(self, control: Control, solver: Solver, problem: Problem, layout: Layout) -> None:
        self._solver, self._problem, self._layout = solver, problem, layout
        self._model = local_model(control, problem, layout)

    def start(self, origin: Origin[State], history_length: int) -> SteppingRun:
        """Nothing is measured yet, so that f is compiled in one place."""
        solver, problem, layout = self._solver, self._problem, self._layout
        if (state := origin.state) is None:
            state = initial_state(solver, problem, origin.key, origin.params)
        else:
            # An earlier failure is forgotten: the caller may have mended its cause.
            status = flag(code(Status.RUNNING), ~solver._is_valid(), Status.INVALID_INPUT)
            state = solver._resume(problem, state._replace(status=status))
        w, inf = layout.flat(jnp, state.params), self._model.number(np.inf)
        verdict = Verdict(state.params, inf, inf, code(Status.RUNNING), jnp.zeros(len(w), bool))
        unmeasured = Point(w, inf, jnp.zeros_like(w), inf, inf)
        watch = Watch(unmeasured, inf, progress.first_record(layout.dtype), FALSE, integer(0))
        goal, history = goal_of(TRACED, layout, w, origin), jnp.full((history_length, 2), inf)
        return Run(state, goal, verdict, integer(0), single(1), history, watch)

    def advance(
        self, run: SteppingRun, max_epochs: Count, pause_at: Count, report: Report | None = None
    ) -> SteppingRun:
        def tested(run: SteppingRun, _: Array) -> SteppingRun:
            run = self.test(run, max_epochs)
            tell(TRACED, report, run.epochs, run.verdict.grad_norm, run.verdict.status)
            return run

        def turn(run: SteppingRun) -> SteppingRun:
            run = self.until_test(run, max_epochs, pause_at, report)
            return if_any(run.notes.is_due, tested, run)

        return lax.while_loop(lambda run: _any_goes_on(run, pause_at), turn, run)

    def until_test(
        self, run: SteppingRun, max_epochs: Count, pause_at: Count, report: Report | None = None
    ) -> SteppingRun:
        """As `advance`, but a member that is due for the test waits for it."""

        def turn(run: SteppingRun) -> SteppingRun:
            # The first turn only measures the start. Members that have ended sit the epoch out,
            # since a select afterwards would copy the tables.
            active = _can_go_on(run) & (run.notes.record.age > 0)
            state = if_any(
                active, lambda s, on: self._solver._epoch(self._problem, s, on), run.state
            )
            passes = run.passes + active * _PASSES_IN_EPOCH
            run = run._replace(state=state, epochs=run.epochs + active, passes=passes)
            run = self._measured(run, max_epochs)
            tell(TRACED, report, run.epochs, run.verdict.grad_norm, run.verdict.status)
            return run

        return lax.while_loop(lambda run: _any_goes_on(run, pause_at), turn, run)

    def _measured(self, run: SteppingRun, max_epochs: Count) -> SteppingRun:
        """With f and ∇f at the solver's iterate, and with any failure."""
        old, watch, epochs, params = run.verdict, run.notes, run.epochs, run.state.params
        point = self._model.evaluate(self._layout.flat(jnp, params), None)
        is_finite, failure = point.is_finite(TRACED), run.state.status
        is_invalid = (failure == Status.INVALID_INPUT) | ~run.goal.is_valid
        status = flag(old.status, is_invalid | (~is_finite & (epochs == 0)), Status.INVALID_INPUT)
        status = flag(status, failure != Status.RUNNING, failure)
        status = flag(status, ~is_finite, Status.DIVERGED)

        no_error = self._model.number(0)  # A fall below the least value so far undoes no rise.
        record = progress.recorded(self._model, watch.record, watch.least_value, point, no_error)
        is_due = (status == Status.RUNNING) & self._is_due(run, point, record, max_epochs)
        verdict = old._replace(params=params, value=point.value, grad_norm=point.grad_norm)
        verdict, kept = select(is_finite | (epochs == 0), (verdict, point), (old, watch.point))
        new_watch = Watch(
            kept, jnp.minimum(watch.least_value, point.value), record, is_due, watch.next_test
        )
        new = verdict._replace(status=status), new_watch
        verdict, watch = select(_can_go_on(run), new, (old, watch))
        history = TRACED.with_row(run.history, epochs, jnp.stack([point.value, point.grad_norm]))
        return run._replace(verdict=verdict, notes=watch, history=history)

    def _is_due(self, run: SteppingRun, point: Point, record: Record, max_epochs: Count) -> Array:
        is_small, is_last = point.grad_norm <= run.goal.tol, _is_last(run, max_epochs)
        is_spaced = run.epochs >= run.notes.next_test
        if run.goal.start_size is None:  # A user's `tol` costs nothing to test.
            return is_small | is_last | (_in_longer_epochs(record).is_stuck & is_spaced)
        # In low precision a sound run often ends at the rounding floor, so that is sought sooner.
        may_be_at_floor = record.has_settled if is_low_precision(self._model) else record.is_stuck
        return ((is_small | may_be_at_floor) & is_spaced) | is_last

    def test(self, run: SteppingRun, max_epochs: Count) -> SteppingRun:
        """The convergence test, where it is due. It reads neither the state nor the history."""
        model, watch = self._model, run.notes
        epochs, record = run.epochs, _in_longer_epochs(watch.record)
        status, culprits = inspection.judge(
            model, run.goal, watch.point, record, _is_last(run, max_epochs)
        )
        new = (
            run.verdict._replace(status=status, culprits=culprits),
            watch._replace(is_due=FALSE, next_test=epochs + 1 + epochs // _SPACING),
        )
        verdict, watch = model.control.select(watch.is_due, new, (run.verdict, watch))
        return run._replace(verdict=verdict, notes=watch)


def _in_longer_epochs(record: Record) -> Record:
    return record._replace(stalls=record.stalls // _PATIENCE)


def _is_last(run: SteppingRun, max_epochs: Count) -> Array:
    is_last, max_passes = run.epochs >= max_epochs, run.goal.max_passes
    return is_last if max_passes is None else is_last | (run.passes >= max_passes)


def _can_go_on(run: SteppingRun) -> Array:
    return (run.verdict.status == Status.RUNNING) & ~run.notes.is_due


def _any_goes_on(run: SteppingRun, pause_at: Count) -> Array:
    return batch_max(_can_go_on(run) & (run.epochs <= pause_at))
