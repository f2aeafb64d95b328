"""`solve` outside any trace. A compiled loop runs in short calls, so that Python sees Ctrl-C."""

import contextlib
import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

from jaxsan._core.status import Status
from jaxsan._driver import loop, streams
from jaxsan._driver.host import HostLoop
from jaxsan._driver.run import Callback, Origin, Report, Run, epoch_by_epoch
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
    callback: Callback | None,
) -> Run | None:
    """The whole run, if NumPy can make it. Otherwise None."""
    if not (isinstance(solver, AdaptiveSAN) and is_on_host(problem, origin)):
        return None
    if isinstance(problem, Streamed):
        budget = history_length, max_epochs, report, callback
        return streams.run_to_end(solver, problem, origin, *budget)
    # A callback is the user's code, and runs with the user's settings.
    with programs.on_host() if callback is None else contextlib.nullcontext():
        host = HostLoop(solver, solver.for_host(problem), origin.layout())
        return host.finish(host.start(origin, history_length), max_epochs, report, callback)


def run_in_numpy(solver: AdaptiveSAN, problem: Problem, origin: Origin, max_epochs: int) -> Run:
    """For one of many fits that no user sees. It checks nothing, and makes no arrays of JAX's."""
    host = HostLoop(solver, solver.for_host(problem), origin.layout())
    return host.advance(host.start(origin, history_length=1), max_epochs, max_epochs)


def run_compiled(
    solver: Solver,
    problem: Problem,
    origin: Origin,
    history_length: int,
    max_epochs: int,
    report: Report | None,
    callback: Callback | None,
) -> Run:
    """What `loop.run_to_end` gives."""
    run = loop.start(solver, problem, origin, history_length)

    def advanced(run: Run, pause_at: int) -> Run:
        run = advance(solver, problem, run, max_epochs, pause_at)
        if report:
            is_running = np.asarray(run.verdict.status) == Status.RUNNING
            report(run.epochs, run.verdict.grad_norm, is_running)
        return run

    if callback is not None:  # It gets a copy, since the next epoch takes over the run's arrays.
        return epoch_by_epoch(run, advanced, lambda run: callback(jax.tree.map(jnp.copy, run)))
    run, done, began = advanced(run, 0), 0, time.perf_counter()
    while np.asarray(run.verdict.status) == Status.RUNNING:
        before, done = done, int(run.epochs)
        rate = (done - before) / (time.perf_counter() - began)
        # Processes must make the same calls, so they cannot each go by their own clock.
        count = int(rate * _SECONDS_PER_CALL) if run.epochs.is_fully_addressable else 0
        began = time.perf_counter()
        run = advanced(run, min(done + count, max_epochs))
    return run


def start(solver: Solver, problem: Problem, origin: Origin, history_length: int) -> Run:
    """A run for `advance`."""
    if isinstance(solver, AdaptiveSAN) and is_on_host(problem, origin):
        return HostLoop(solver, problem, origin.layout()).start(origin, history_length)
    return loop.start(solver, problem, origin, history_length)


def advance(solver: Solver, problem: Problem, run: Run, max_epochs: int, pause_at: int) -> Run:
    """`loop.advance`, which may return early."""
    if not isinstance(solver, AdaptiveSAN):
        run = _until_test(solver, problem, run, max_epochs, pause_at)
        return _tested(solver, problem, run, max_epochs) if np.asarray(run.notes.is_due) else run
    if isinstance(run.history, np.ndarray):
        host = HostLoop(solver, problem, Layout.of(run.verdict.params))
        return host.advance(run, max_epochs, pause_at)
    return loop.advance(solver, problem, run, max_epochs, pause_at)


@functools.partial(programs.jit_in_place, argument=2)  # The tables of a state may be large.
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
