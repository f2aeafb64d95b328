"""The compiled form of `solve`, for any solver."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxsan._core.status import Status, code, flag
from jaxsan._driver import engine_loop, stopping
from jaxsan._driver.run import Report, Run, tell
from jaxsan._jax.batching import batch_max, if_any
from jaxsan._jax.control import TRACED
from jaxsan._jax.trees import PyTree
from jaxsan._problems.base import Problem
from jaxsan._solvers.adaptive.solver import AdaptiveSAN
from jaxsan._solvers.base import Solver, initial_state

_PASSES_IN_EPOCH = 2  # Off the engine: its steps, and the gradient for the stop.


@functools.partial(jax.jit, static_argnames="history_length")
def start(
    solver: Solver,
    problem: Problem,
    key: ArrayLike,
    params: PyTree | None,
    state: Any,
    tol: ArrayLike,
    history_length: int,
) -> Run:
    # A copy, because `advance` takes the buffers over and the caller's must survive.
    params, state = jax.tree.map(jnp.copy, (params, state))
    if isinstance(solver, AdaptiveSAN):
        return engine_loop.start(TRACED, problem, key, params, state, tol, history_length)
    if state is None:
        state = initial_state(solver, problem, key, params)
    else:
        # An earlier failure is forgotten: the caller may have mended its cause.
        status = flag(code(Status.RUNNING), ~solver._is_valid(), Status.INVALID_INPUT)
        state = solver._resume(problem, state._replace(status=status))
    verdict = stopping.undecided(TRACED, state.params, tol)
    history = jnp.full((history_length, 2), verdict.value)
    return Run(state, verdict, jnp.int32(0), jnp.float32(1), history, stopping.first_watch(verdict))


def run_epochs(
    solver: Solver,
    problem: Problem,
    run: Run,
    max_epochs: jax.Array,
    pause_at: jax.Array,
    report: Report | None = None,
) -> Run:
    """Runs until every member of the batch has ended, is due an examination, or is to pause."""
    if isinstance(solver, AdaptiveSAN):
        return engine_loop.run_epochs(TRACED, solver, problem, run, max_epochs, pause_at, report)

    def turn(run: Run) -> Run:
        run = stopping.judge(problem, run, max_epochs)
        tell(TRACED, report, run.epochs, run.verdict)
        # Members that have ended sit the epoch out: selecting afterwards would copy their tables.
        active = stopping.can_go_on(run)
        state = if_any(active, lambda s, on: solver._epoch(problem, s, on), run.state)
        passes = run.passes + active * _PASSES_IN_EPOCH
        return run._replace(state=state, epochs=run.epochs + active, passes=passes)

    run = lax.while_loop(functools.partial(_goes_on, pause_at), turn, run)
    return run._replace(verdict=stopping.concluded(problem, run.verdict))


def _goes_on(pause_at: jax.Array, run: Run) -> jax.Array:
    return batch_max(stopping.can_go_on(run) & (run.epochs <= pause_at))


def advance(
    solver: Solver,
    problem: Problem,
    run: Run,
    max_epochs: jax.Array,
    pause_at: jax.Array,
    report: Report | None = None,
) -> Run:
    """Runs until every member of the batch has ended, or has made more than `pause_at` epochs."""
    if run.watch is None or run.verdict.start_size is None:
        return run_epochs(solver, problem, run, max_epochs, pause_at, report)

    def turn(run: Run) -> Run:
        run = run_epochs(solver, problem, run, max_epochs, pause_at, report)

        def examine(run: Run, _: jax.Array) -> Run:
            run = stopping.examine(TRACED, problem, run, max_epochs)
            tell(TRACED, report, run.epochs, run.verdict)
            return run

        return if_any(run.watch.is_due, examine, run)

    return lax.while_loop(functools.partial(_goes_on, pause_at), turn, run)


@functools.partial(jax.jit, static_argnames=("history_length", "report"))
def run_to_end(
    solver: Solver,
    problem: Problem,
    origin: tuple[Any, ...],
    max_epochs: jax.Array,
    history_length: int,
    report: Report | None,
) -> Run:
    """`start` from `origin` and `advance` as one program, which then holds only one state."""
    run = start(solver, problem, *origin, history_length)
    return advance(solver, problem, run, max_epochs, max_epochs, report)
