"""`solve` outside any trace. A compiled loop runs in short calls, so that Python sees Ctrl-C."""

import functools
import time

import jax
import numpy as np

from jaxsan._core.status import Status
from jaxsan._driver import host, loop, streams
from jaxsan._driver.run import Origin, Report, Run
from jaxsan._driver.stepping_loop import SteppingLoop
from jaxsan._jax import placement, programs
from jaxsan._jax.control import HOST, TRACED, Control
from jaxsan._jax.trees import Layout
from jaxsan._problems.base import Problem
from jaxsan._problems.streams.problem import Streamed
from jaxsan._solvers.adaptive.solver import AdaptiveSAN, is_on_host
from jaxsan._solvers.base import Solver

_SECONDS_PER_CALL = 0.4


def run_on_host(
    solver: Solver,
    problem: Problem,
    origin: Origin,
    history_length: int,
    max_epochs: int,
    report: Report | None,
) -> Run | None:
    """The whole run, if NumPy can make it. Otherwise None."""
    if not (isinstance(solver, AdaptiveSAN) and is_on_host(problem, origin)):
        return None
    if isinstance(problem, Streamed):
        return streams.run_to_end(solver, problem, origin, history_length, max_epochs, report)
    return host.run_to_end(solver, problem, origin, history_length, max_epochs, report)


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
    if isinstance(solver, AdaptiveSAN) and is_on_host(problem, origin):
        return host.start(solver, problem, origin, history_length)
    return loop.start(solver, problem, origin, history_length)


def advance(solver: Solver, problem: Problem, run: Run, max_epochs: int, pause_at: int) -> Run:
    """`loop.advance`, which may return early."""
    if not isinstance(solver, AdaptiveSAN):
        run = _until_test(solver, problem, run, max_epochs, pause_at)
        return _tested(solver, problem, run, max_epochs) if np.asarray(run.notes.is_due) else run
    if isinstance(run.history, np.ndarray):
        return host.advance(solver, problem, run, max_epochs, pause_at)
    return loop.advance(solver, problem, run, max_epochs, pause_at)


@functools.partial(programs.jit, donate_argnames="run")
def _until_test(solver: Solver, problem: Problem, run: Run, max_epochs: int, pause_at: int) -> Run:
    steps = SteppingLoop(TRACED, solver, problem, Layout.of(run.verdict.params))
    return steps.until_test(run, max_epochs, pause_at)


def _tested(solver: Solver, problem: Problem, run: Run, max_epochs: int) -> Run:
    """The test runs in NumPy where it can, so that it need not be compiled."""
    small = run._replace(state=None, history=run.epochs)
    if is_on_host(problem, small):
        with programs.on_host():
            tested = _test(HOST, solver, problem, jax.tree.map(_in_numpy, small), max_epochs)
        tested = jax.device_put(tested, placement.home(small))
    else:
        tested = _compiled_test(TRACED, solver, problem, small, max_epochs)
    return run._replace(verdict=tested.verdict, notes=tested.notes)


def _in_numpy(x: jax.Array) -> np.ndarray | np.generic:
    return np.asarray(x)[()]


def _test(control: Control, solver: Solver, problem: Problem, run: Run, max_epochs: int) -> Run:
    return SteppingLoop(control, solver, problem, Layout.of(run.verdict.params)).test(
        run, max_epochs
    )


_compiled_test = programs.jit(_test, static_argnames="control")
