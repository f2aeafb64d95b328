"""Runs `loop` from Python in short calls, between which it sees Ctrl-C and redraws the bar."""

import functools
import time
from typing import Any

import jax
import numpy as np

from jaxsan._core import checks
from jaxsan._core.status import Status
from jaxsan._driver import engine_loop, loop, stopping, streams
from jaxsan._driver.progress import ProgressBar
from jaxsan._driver.run import Run
from jaxsan._jax import placement, programs
from jaxsan._jax.control import HOST, TRACED
from jaxsan._problems.base import Problem
from jaxsan._problems.streams.problem import Streamed
from jaxsan._solvers.adaptive.solver import AdaptiveSAN, is_on_host
from jaxsan._solvers.base import Solver

_SECONDS_PER_CALL = 0.4

_run_epochs = jax.jit(loop.run_epochs, donate_argnames="run")
_examine = jax.jit(functools.partial(stopping.examine, TRACED))


def needs_no_program(solver: Solver, problem: Problem, origin: tuple[Any, ...]) -> bool:
    return isinstance(solver, AdaptiveSAN) and is_on_host(problem, origin)


def start(solver: Solver, problem: Problem, *arguments: Any) -> Run:
    """`loop.start`, for `advance`."""
    *origin, history_length = arguments
    if needs_no_program(solver, problem, tuple(origin)):
        return engine_loop.start_on_host(problem, tuple(origin), history_length)
    return loop.start(solver, problem, *arguments)


def advance(solver: Any, problem: Problem, run: Run, max_epochs: int, pause_at: int) -> Run:
    """`loop.advance`, which may return early."""
    if isinstance(run.history, np.ndarray):
        return engine_loop.run_on_host(solver, problem, run, max_epochs, pause_at)
    run = _run_epochs(solver, problem, run, max_epochs, pause_at)
    if run.watch is None or not np.asarray(run.watch.is_due):
        return run
    small = Run(None, run.verdict, None, None, None, run.watch)
    if is_on_host(problem, small):
        with programs.on_host():
            seen = stopping.examine(
                HOST, problem, jax.tree.map(lambda x: np.asarray(x)[()], small), max_epochs
            )
        seen = jax.device_put(seen, placement.home(small))
    else:
        seen = _examine(problem, small, max_epochs)
    return run._replace(verdict=seen.verdict, watch=seen.watch)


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
        if isinstance(solver, AdaptiveSAN) and is_on_host(problem, origin):
            if isinstance(problem, Streamed):
                given = solver, problem, origin, history_length, max_epochs, report
                return streams.run_to_end(*given)
            first = engine_loop.start_on_host(problem, origin, history_length)
            return engine_loop.run_on_host(solver, problem, first, max_epochs, max_epochs, report)
        if checks.is_traced((solver, problem, origin)) or placement.is_under_jit():
            return None
        run = loop.start(solver, problem, *origin, history_length)
        run, began = advance(solver, problem, run, max_epochs, 0), time.perf_counter()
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
