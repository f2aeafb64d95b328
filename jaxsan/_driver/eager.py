"""Runs `loop` from Python in short calls, between which it sees Ctrl-C and redraws the bar."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jaxlib.version
import numpy as np

from jaxsan import _checks, _placement, _trees
from jaxsan._driver import engine_loop, loop, stopping
from jaxsan._driver.progress import ProgressBar
from jaxsan._driver.run import Run
from jaxsan._problems.base import Problem
from jaxsan._solvers.base import Solver
from jaxsan._status import Status

_SECONDS_PER_CALL = 0.4
_BYTES_IN_FIRST_CALL, _EPOCHS_IN_FIRST_CALL = 5 * 10**8, 100
_BYTES_FOR_ONE_CALL = 2 * 10**7  # Of a problem with light epochs, which are seldom many.


class _Programs(NamedTuple):
    """Most runs never need the examination, so it is compiled apart."""

    begin: Callable[..., Run]
    run_epochs: Callable[..., Run]
    examined: Callable[..., Any]

    def examined_if_due(self, problem: Problem, run: Run, max_epochs: int) -> Run:
        review = stopping.review_of(run.verdict)
        if review is None or not np.asarray(review.is_due):
            return run
        return run._replace(verdict=self.examined(problem, run.verdict, max_epochs))


def _begin(solver: Solver, problem: Problem, origin: Any, history_length: int, *limits: Any) -> Run:
    run = loop.start(solver, problem, *origin, history_length)
    return loop.run_epochs(solver, problem, run, *limits)


@functools.cache
def _programs(backend: str, is_light: bool) -> _Programs:
    # This XLA has older emitters too, which compile the code between kernel calls in half the time
    # and run it as fast. Newer ones refuse the option, as does a `jit` inside another.
    use_older = backend == "native" and jaxlib.version.__version__ == "0.10.2"
    options: Any = {"xla_cpu_use_fusion_emitters": False} if use_older else None
    # Unoptimised, light epochs compile sooner and run slower. docs/performance.md has both costs.
    quick = options | {"xla_backend_optimization_level": 0} if options and is_light else options
    return _Programs(
        jax.jit(_begin, static_argnames="history_length", compiler_options=quick),
        jax.jit(loop.run_epochs, donate_argnames="run", compiler_options=quick),
        jax.jit(loop.examined, compiler_options=options),
    )


def start(solver: Solver, problem: Problem, *arguments: Any) -> Run:
    """`loop.start`, for `advance`."""
    *origin, history_length = arguments
    if solver._runs_on_host(problem, origin):
        return engine_loop.start_on_host(problem, tuple(origin), history_length)
    return loop.start(solver, problem, *arguments)


def advance(solver: Solver, problem: Problem, run: Run, max_epochs: int, pause_at: int) -> Run:
    """`loop.advance`, which may return early."""
    if isinstance(run.history, np.ndarray):
        return engine_loop.run_on_host(solver, problem, run, max_epochs, pause_at)
    programs = _programs(problem.backend, solver._is_light(problem))
    run = programs.run_epochs(solver, problem, run, max_epochs, pause_at)
    return programs.examined_if_due(problem, run, max_epochs)


def _first_call(
    solver: Solver, problem: Problem, origin: tuple[Any, ...], history_length: int, max_epochs: int
) -> Run | None:
    if _checks.is_traced((solver, problem, origin)):
        return None
    count = min(_EPOCHS_IN_FIRST_CALL, max_epochs) if problem.backend == "native" else 0
    if count and solver._is_light(problem) and _trees.nbytes(problem) <= _BYTES_FOR_ONE_CALL:
        if _placement.is_under_jit():
            return None
        programs = _programs(problem.backend, True)
        run = programs.begin(solver, problem, origin, history_length, max_epochs, count)
        return programs.examined_if_due(problem, run, max_epochs)
    run = loop.start(solver, problem, *origin, history_length)
    if _checks.is_traced(run):  # The same question, answered by a call that is needed anyway.
        return None
    # The cost of a native epoch is predictable, so a small problem needs only one call.
    count = min(count, _BYTES_IN_FIRST_CALL // _trees.nbytes((problem, run.state)))
    return advance(solver, problem, run, max_epochs, count)


def run_to_end(
    solver: Solver,
    problem: Problem,
    origin: tuple[Any, ...],
    history_length: int,
    max_epochs: int,
    bar: ProgressBar | None,
) -> Run | None:
    """What `loop.run_to_end` gives, or None if this call is being traced."""
    done, began, report = 0, time.perf_counter(), bar.report if bar else None
    try:
        if solver._runs_on_host(problem, origin):
            first = engine_loop.start_on_host(problem, origin, history_length)
            return engine_loop.run_on_host(solver, problem, first, max_epochs, max_epochs, report)
        if (run := _first_call(solver, problem, origin, history_length, max_epochs)) is None:
            return None
        while True:
            running = np.asarray(run.verdict.status) == Status.RUNNING
            if bar:
                bar.report(run.epochs, run.verdict.grad_norm, running)
            if not running:
                return run
            before, done = done, int(run.epochs)
            rate = (done - before) / (time.perf_counter() - began)
            # Processes must make the same calls, so they cannot each go by their own clock.
            count = int(rate * _SECONDS_PER_CALL) if run.epochs.is_fully_addressable else 0
            began = time.perf_counter()
            run = advance(solver, problem, run, max_epochs, min(done + count, max_epochs))
    finally:
        if bar:
            bar.close()
