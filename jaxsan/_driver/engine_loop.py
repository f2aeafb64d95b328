"""`solve` on the engine: epochs until one of them gives a verdict, on the host or traced alike."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsan._driver import stopping
from jaxsan._driver.run import Report, Run, tell
from jaxsan._engine.control import HOST, Array, Control, norm
from jaxsan._engine.stop import Goal
from jaxsan._problems.base import Problem
from jaxsan._solvers import sampling
from jaxsan._solvers.adaptive import sum_state, sums
from jaxsan._solvers.adaptive.sum_state import SumState
from jaxsan._status import Status
from jaxsan._trees import Layout, PyTree


class Verdict(NamedTuple):
    """The anchor, and what the last epoch said of it. `start_size` is that of `Goal`."""

    params: PyTree
    value: Array
    grad_norm: Array
    tol: Array
    status: Array
    start_size: Array | None
    is_measured: Array


def start(
    control: Control,
    problem: Problem,
    key: Any,
    params: PyTree | None,
    state: SumState | None,
    tol: Any,
    history_length: int,
) -> Run:
    """Nothing is measured yet: the first epoch does that, so that f is compiled in one place."""
    xp, running = control.xp, np.int32(Status.RUNNING)
    if state is None:
        params = problem.as_params(None) if params is None else params
        state = sum_state.unmeasured(control, params, sampling.seed_of(key, xp))
    params = state.anchor.params
    layout = Layout.of(params)
    size = norm(control, layout.flat(xp, params)) if stopping.is_default(tol) else None
    tol, inf = xp.asarray(stopping.tolerance(tol, params), layout.dtype), layout.dtype.type(np.inf)
    verdict = Verdict(params, inf, inf, tol[()], running, size, np.False_)
    # An earlier failure is forgotten: the caller may have mended its cause.
    state, history = state._replace(status=running), xp.full((history_length, 2), inf)
    return Run(state, verdict, np.int32(0), np.float32(0), history)


def run_epochs(
    control: Control,
    solver: Any,
    problem: Problem,
    run: Run,
    max_epochs: Array,
    pause_at: Array,
    report: Report | None,
) -> Run:
    """Runs until every member of the batch has ended, or has made more than `pause_at` epochs."""
    xp, first = control.xp, run
    engine = sums.Engine.of(control, problem, run.verdict.params, solver.linear_solver)
    goal = Goal(run.verdict.tol, run.verdict.start_size)

    def turn(run: Run) -> Run:
        is_active, left = run.verdict.status == Status.RUNNING, max_epochs - run.epochs
        # From outside the loop, the seed stays unbatched in a batch that shares its key.
        state = run.state._replace(seed=first.state.seed)
        state, end = engine.epoch(state, is_active, goal, run.verdict.is_measured, left)
        epochs, history = run.epochs + end.has_stepped, run.history
        for number, point in [(run.epochs, end.start), (epochs, end.end)]:
            grad_norm, place = norm(control, point.grad), xp.minimum(number, len(history) - 1)
            entry = xp.where(place == number, xp.stack([point.value, grad_norm]), history[place])
            history = control.with_row(history, place, entry)
        # The default gives way to rounding.
        tol = control.select(
            end.status == Status.CONVERGED, xp.maximum(goal.tol, grad_norm), goal.tol
        )
        found = state.anchor.params, end.end.value, grad_norm, tol, end.status
        verdict = control.select(is_active, Verdict(*found, goal.start_size, np.True_), run.verdict)
        if control is not HOST:
            tell(report, epochs, verdict)
        elif report:
            report(epochs, grad_norm, end.status == Status.RUNNING)
        return Run(state, verdict, epochs, run.passes + end.passes, history)

    def goes_on(run: Run) -> Array:
        return control.common((run.verdict.status == Status.RUNNING) & (run.epochs <= pause_at))

    return control.loop(goes_on, turn, run)


def start_on_host(problem: Problem, origin: tuple[Any, ...], history_length: int) -> Run:
    key, params, state, tol = origin
    state = None if state is None else sums.to_host(state)
    with sums.on_host():
        return start(
            HOST, problem, key, jax.tree.map(np.asarray, params), state, tol, history_length
        )


def run_on_host(
    solver: Any,
    problem: Problem,
    run: Run,
    max_epochs: int,
    pause_at: int,
    report: Report | None = None,
) -> Run:
    """`run_epochs`, from `start_on_host`. The arrays of a run that has ended are JAX's again."""
    with sums.on_host():
        run = run_epochs(HOST, solver, problem, run, max_epochs, pause_at, report)
    if run.verdict.status == Status.RUNNING:
        return run
    state = sums.from_host(run.state, problem)
    return run._replace(state=state, verdict=run.verdict._replace(params=state.anchor.params))
