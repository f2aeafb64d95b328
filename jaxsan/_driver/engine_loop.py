"""`solve` on the engine: epochs until one of them gives a verdict, on the host or traced alike."""

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxsan._core.status import Status
from jaxsan._driver import stopping
from jaxsan._driver.run import Report, Run, Verdict, tell
from jaxsan._engine.stop import Goal
from jaxsan._jax import programs
from jaxsan._jax.control import HOST, Array, Control
from jaxsan._jax.stacked import take
from jaxsan._jax.trees import PyTree
from jaxsan._problems.base import Problem
from jaxsan._solvers import sampling
from jaxsan._solvers.adaptive import epochs as adaptive
from jaxsan._solvers.adaptive.state import AdaptiveState


def start(
    control: Control,
    problem: Problem,
    key: ArrayLike,
    params: PyTree | None,
    state: AdaptiveState | None,
    tol: ArrayLike,
    history_length: int,
) -> Run:
    """Nothing is measured yet: the first epoch does that, so that f is compiled in one place."""
    xp, running = control.xp, np.int32(Status.RUNNING)
    if state is None:
        params = problem.default_params(xp) if params is None else jax.tree.map(xp.asarray, params)
        state = adaptive.unmeasured(control, problem, params, sampling.seed_of(key, xp))
    verdict = stopping.undecided(control, state.anchor.params, tol)
    # An earlier failure is forgotten: the caller may have mended its cause.
    state, history = state._replace(status=running), xp.full((history_length, 2), verdict.value)
    return Run(state, verdict, np.int32(0), np.float32(0), history)


def run_epochs(
    control: Control,
    solver: adaptive.Options,
    problem: Problem,
    run: Run,
    max_epochs: Array,
    pause_at: Array,
    report: Report | None,
) -> Run:
    """Runs until every member of the batch has ended, or has made more than `pause_at` epochs."""
    xp, first = control.xp, run
    engine = adaptive.Engine(control, solver, problem, run.verdict.params)
    goal = Goal(run.verdict.tol, run.verdict.start_size)

    def turn(run: Run) -> Run:
        is_active, left = run.verdict.status == Status.RUNNING, max_epochs - run.epochs
        # From outside the loop, the seed stays unbatched in a batch that shares its key.
        state = run.state._replace(seed=first.state.seed)
        state, end = engine.epoch(state, is_active, goal, run.passes > 0, left)
        epochs, history = run.epochs + end.has_stepped, run.history
        for number, point in [(run.epochs, end.start), (epochs, end.end)]:
            place, entry = (
                xp.minimum(number, len(history) - 1),
                xp.array([point.value, point.grad_norm]),
            )
            history = control.with_row(
                history, place, control.select(place == number, entry, take(history, place))
            )
        grad_norm = end.end.grad_norm
        tol = stopping.applied(control, goal.tol, grad_norm, end.status)
        found = state.anchor.params, end.end.value, grad_norm, tol, end.status, goal.start_size
        verdict = control.select(is_active, Verdict(*found, end.examination.runaway), run.verdict)
        tell(control, report, epochs, verdict)
        return Run(state, verdict, epochs, run.passes + end.passes, history)

    def goes_on(run: Run) -> Array:
        return control.common((run.verdict.status == Status.RUNNING) & (run.epochs <= pause_at))

    return control.loop(goes_on, turn, run)


def start_on_host(problem: Problem, origin: tuple[Any, ...], history_length: int) -> Run:
    key, params, state, tol = origin
    state = None if state is None else adaptive.to_host(state)
    with np.errstate(all="ignore"):
        return start(HOST, problem, key, params, state, tol, history_length)


def run_on_host(
    solver: adaptive.Options,
    problem: Problem,
    run: Run,
    max_epochs: int,
    pause_at: int,
    report: Report | None = None,
) -> Run:
    """`run_epochs`, from `start_on_host`. The arrays of a run that has ended are JAX's again."""
    with programs.on_host():
        run = run_epochs(HOST, solver, problem, run, max_epochs, pause_at, report)
    if run.verdict.status == Status.RUNNING:
        return run
    state = adaptive.from_host(run.state, problem)
    return run._replace(state=state, verdict=run.verdict._replace(params=state.anchor.params))
