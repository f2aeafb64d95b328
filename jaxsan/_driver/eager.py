"""`solve` outside any trace. A compiled loop runs in short calls, so that Python sees Ctrl-C."""

import functools
import time

import jax
import numpy as np

from jaxsan._core.status import Status
from jaxsan._driver import adaptive_loop, host, loop, stepping_loop, streams
from jaxsan._driver.run import Origin, Report, Run
from jaxsan._jax import placement, programs
from jaxsan._jax.control import HOST, TRACED
from jaxsan._problems.base import Problem
from jaxsan._problems.streams.problem import Streamed
from jaxsan._solvers.adaptive.solver import is_on_host
from jaxsan._solvers.base import Solver

_SECONDS_PER_CALL = 0.4

_until_test = programs.jit(stepping_loop.until_test, donate_argnames="run")
_test = programs.jit(functools.partial(stepping_loop.test, TRACED))


def runs_on_host(solver: Solver, problem: Problem, origin: Origin) -> bool:
    """Whether NumPy can run all of it."""
    return loop.loop_of(solver) is adaptive_loop and is_on_host(problem, origin)


def run_on_host(
    solver: Solver,
    problem: Problem,
    origin: Origin,
    history_length: int,
    max_epochs: int,
    report: Report | None,
) -> Run:
    if isinstance(problem, Streamed):
        return streams.run_to_end(solver, problem, origin, history_length, max_epochs, report)
    run = host.start(solver, problem, origin, history_length)
    return host.advance(solver, problem, run, max_epochs, max_epochs, report)


def run_compiled(
    solver: Solver,
    problem: Problem,
    origin: Origin,
    history_length: int,
    max_epochs: int,
    report: Report | None,
) -> Run:
    """What `loop.run_to_end` gives."""
    run = loop.start(solver, problem, origin, history_length)
    run, done, began = advance(solver, problem, run, max_epochs, 0), 0, time.perf_counter()
    while True:
        running = np.asarray(run.verdict.status) == Status.RUNNING
        if report:
            report(run.epochs, run.verdict.grad_norm, running)
        if not running:
            return run
        before, done = done, int(run.epochs)
        rate = (done - before) / (time.perf_counter() - began)
        # Processes must make the same calls, so they cannot each go by their own clock.
        count = int(rate * _SECONDS_PER_CALL) if run.epochs.is_fully_addressable else 0
        began = time.perf_counter()
        run = advance(solver, problem, run, max_epochs, min(done + count, max_epochs))


def start(solver: Solver, problem: Problem, origin: Origin, history_length: int) -> Run:
    """A run for `advance`."""
    begin = host.start if runs_on_host(solver, problem, origin) else loop.start
    return begin(solver, problem, origin, history_length)


def advance(solver: Solver, problem: Problem, run: Run, max_epochs: int, pause_at: int) -> Run:
    """`loop.advance`, which may return early."""
    if isinstance(run.history, np.ndarray):
        return host.advance(solver, problem, run, max_epochs, pause_at)
    if loop.loop_of(solver) is adaptive_loop:
        return loop.advance(solver, problem, run, max_epochs, pause_at)
    run = _until_test(solver, problem, run, max_epochs, pause_at)
    if not np.asarray(run.notes.is_due):
        return run
    # The test runs in NumPy where it can, so that it need not be compiled.
    small = run._replace(state=None, history=None)
    if is_on_host(problem, small):
        with programs.on_host():
            in_numpy = jax.tree.map(lambda x: np.asarray(x)[()], small)
            tested = stepping_loop.test(HOST, problem, in_numpy, max_epochs)
        tested = jax.device_put(tested, placement.home(small))
    else:
        tested = _test(problem, small, max_epochs)
    return run._replace(verdict=tested.verdict, notes=tested.notes)
