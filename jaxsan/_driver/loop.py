"""The compiled part of `solve`: measure, decide, run an epoch, and again."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxsan import _trees
from jaxsan._batching import batch_max, if_any, select
from jaxsan._driver import engine_loop, stopping
from jaxsan._driver.run import Report, Run, tell
from jaxsan._engine.control import TRACED
from jaxsan._problems.base import Problem
from jaxsan._solvers.base import Solver, State, initial_state
from jaxsan._status import Status, code, flag
from jaxsan._trees import PyTree


@functools.partial(jax.jit, static_argnames="history_length")
def start(
    solver: Solver,
    problem: Problem,
    key: Any,
    params: PyTree | None,
    state: State | None,
    tol: Any,
    history_length: int,
) -> Run:
    # A copy, because `advance` takes the buffers over and the caller's must survive.
    params, state = jax.tree.map(jnp.copy, (params, state))
    if solver._uses_engine(problem):
        return engine_loop.start(TRACED, problem, key, params, state, tol, history_length)
    if state is None:
        state = initial_state(solver, problem, key, params)
    else:
        # An earlier failure is forgotten: the caller may have mended its cause.
        status = flag(code(Status.RUNNING), ~solver._is_valid(), Status.INVALID_INPUT)
        state = solver._resume(problem, state._replace(status=status))
    history = jnp.full((history_length, 2), jnp.inf, _trees.dtype(state.params))
    return Run(state, stopping.undecided(state.params, tol), jnp.int32(0), jnp.float32(1), history)


def run_epochs(
    solver: Solver,
    problem: Problem,
    run: Run,
    max_epochs: jax.Array,
    pause_at: jax.Array,
    report: Report | None = None,
) -> Run:
    """Runs until every member of the batch has ended, is due an examination, or is to pause."""
    if solver._uses_engine(problem):
        return engine_loop.run_epochs(TRACED, solver, problem, run, max_epochs, pause_at, report)

    def turn(run: Run) -> Run:
        measurement = solver._measure(problem, run.state)
        verdict = stopping.judge(
            problem,
            run.verdict,
            measurement,
            run.state.status,
            run.epochs,
            max_epochs,
        )
        verdict = select(
            run.verdict.can_go_on & (run.verdict.judged_epoch < run.epochs), verdict, run.verdict
        )
        params, value, grad = measurement
        entry = jnp.stack([value.astype(verdict.value.dtype), stopping.checked_norm(params, grad)])
        history = run.history.at[run.epochs].set(entry, mode="drop")
        # Members that have ended sit the epoch out: selecting afterwards would copy their tables.
        active = verdict.can_go_on
        tell(report, run.epochs, verdict)
        state = if_any(active, lambda s, on: solver._epoch(problem, s, on), run.state)
        count = active.astype(jnp.int32)
        passes = run.passes + count * solver._passes_in_epoch()
        return Run(state, verdict, run.epochs + count, passes, history)

    run = lax.while_loop(
        lambda r: batch_max(r.verdict.can_go_on & (r.epochs <= pause_at)), turn, run
    )
    return run._replace(verdict=stopping.concluded(problem, run.verdict))


def examined(problem: Problem, verdict: stopping.Verdict, max_epochs: Any) -> stopping.Verdict:
    return stopping.concluded(problem, stopping.examine(problem, verdict, max_epochs))


def advance(
    solver: Solver,
    problem: Problem,
    run: Run,
    max_epochs: jax.Array,
    pause_at: jax.Array,
    report: Report | None = None,
) -> Run:
    """Runs until every member of the batch has ended, or has made more than `pause_at` epochs."""
    if stopping.review_of(run.verdict) is None:
        return run_epochs(solver, problem, run, max_epochs, pause_at, report)

    def turn(run: Run) -> Run:
        run = run_epochs(solver, problem, run, max_epochs, pause_at, report)
        is_due = (run.verdict.status == Status.RUNNING) & ~run.verdict.can_go_on

        def examine(verdict: stopping.Verdict, _: jax.Array) -> stopping.Verdict:
            verdict = examined(problem, verdict, max_epochs)
            tell(report, run.epochs, verdict)
            return verdict

        return run._replace(verdict=if_any(is_due, examine, run.verdict))

    return lax.while_loop(
        lambda r: batch_max(r.verdict.can_go_on & (r.epochs <= pause_at)), turn, run
    )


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
