"""`solve` for `adaptive_san`: epochs until one gives a status, on the host or traced alike."""

from typing import NamedTuple, TypeAlias

import numpy as np

from jaxsan._core.status import Status
from jaxsan._driver.run import Count, Origin, Report, Run, Verdict, goal_of, tell
from jaxsan._engine import progress
from jaxsan._engine.epoch import Turn
from jaxsan._engine.state import State
from jaxsan._jax.control import TRUE, Array, Control, integer, single
from jaxsan._jax.trees import Layout
from jaxsan._problems.base import Problem
from jaxsan._solvers import sampling
from jaxsan._solvers.adaptive.epochs import Engine, Options, unmeasured
from jaxsan._solvers.adaptive.state import AdaptiveState


class Notes(NamedTuple):
    """Whether the run has yet to make its first epoch, and any Newton step that it is to take."""

    is_first: Array
    newton_step: Array


AdaptiveRun: TypeAlias = Run[AdaptiveState, Notes]

_RUNNING = integer(Status.RUNNING)


class _Progress(NamedTuple):
    state: State
    status: Array
    failure: Array
    culprits: Array
    epochs: Array
    passes: Array
    history: Array
    is_first: Array


class AdaptiveLoop:
    """A `Loop`."""

    def __init__(self, control: Control, solver: Options, problem: Problem, layout: Layout) -> None:
        self._problem, self._engine = problem, Engine(control, solver, problem, layout)

    def start(self, origin: Origin[AdaptiveState], history_length: int) -> AdaptiveRun:
        """Measures f at the start. A state is measured again too, since f may have changed."""
        control, layout, problem = self._engine.control, self._engine.layout, self._problem
        xp, state = control.xp, origin.state
        if state is None:
            state = unmeasured(control, problem, origin.params, sampling.seed_of(origin.key, xp))
        point, record = self._engine.measure(state.anchor.params), state.record
        if origin.state is not None:
            record = progress.resumed(control, layout.eps, record, state.anchor, point)
        anchor = point._replace(params=layout.tree(point.params))
        # An earlier failure is forgotten: the caller may have mended its cause.
        state = state._replace(anchor=anchor, record=record, status=_RUNNING)
        state = self._engine.prepared(state)

        goal = goal_of(control, layout, point.params, origin)
        is_valid = point.is_finite(control) & goal.is_valid
        status = control.select(is_valid, _RUNNING, integer(Status.INVALID_INPUT))
        verdict = Verdict(
            anchor.params, point.value, point.grad_norm, status, xp.zeros(layout.size, bool)
        )
        history = xp.full((history_length, 2), np.inf, layout.dtype)
        history = control.with_row(history, integer(0), xp.array([point.value, point.grad_norm]))
        notes = Notes(TRUE, xp.zeros_like(point.grad))
        return Run(state, goal, verdict, integer(0), single(1), history, notes)

    def advance(
        self, run: AdaptiveRun, max_epochs: Count, pause_at: Count, report: Report | None = None
    ) -> AdaptiveRun:
        engine, control = self._engine, self._engine.control

        def goes_on(s: _Progress) -> Array:
            return (s.status == _RUNNING) & (s.epochs <= pause_at)

        def next_epoch(s: _Progress, is_active: Array) -> _Progress:
            passes_left = None if run.goal.max_passes is None else run.goal.max_passes - s.passes
            turn = Turn(is_active, s.is_first, max_epochs - s.epochs, passes_left)
            state, outcome = engine.epoch(run.goal, run.state.seed, s.state, turn)
            new = state, outcome.status, outcome.culprits
            state, status, culprits = control.select(
                is_active, new, (s.state, s.status, s.culprits)
            )
            epochs, point = s.epochs + outcome.has_stepped, state.point
            tell(control, report, epochs, point.grad_norm, status)
            return _Progress(
                state=state,
                status=status,
                failure=control.select(s.failure == _RUNNING, outcome.failure, s.failure),
                culprits=culprits,
                epochs=epochs,
                passes=s.passes + is_active * outcome.passes,
                history=control.with_row(
                    s.history, epochs, control.xp.array([point.value, point.grad_norm])
                ),
                is_first=s.is_first & ~is_active,
            )

        first = _Progress(
            state=engine.flat_state(run.state, run.notes.newton_step),
            status=run.verdict.status,
            failure=_RUNNING,
            culprits=run.verdict.culprits,
            epochs=run.epochs,
            passes=run.passes,
            history=run.history,
            is_first=run.notes.is_first,
        )
        end = control.loop_together(goes_on, next_epoch, first)
        state = engine.updated(run.state, end.state, end.epochs > run.epochs, end.failure)
        anchor = state.anchor
        verdict = Verdict(anchor.params, anchor.value, anchor.grad_norm, end.status, end.culprits)
        notes = Notes(end.is_first, end.state.newton_step)
        return Run(state, run.goal, verdict, end.epochs, end.passes, end.history, notes)
