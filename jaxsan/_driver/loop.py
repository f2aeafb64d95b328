"""`solve` in a trace, for any solver: one XLA program."""

import functools

import jax
import jax.numpy as jnp

from jaxsan._driver.adaptive_loop import AdaptiveLoop
from jaxsan._driver.run import Count, Loop, Origin, Report, Run
from jaxsan._driver.stepping_loop import SteppingLoop
from jaxsan._jax import programs
from jaxsan._jax.control import TRACED
from jaxsan._jax.trees import Layout
from jaxsan._problems.base import Problem
from jaxsan._solvers.adaptive.solver import AdaptiveSAN
from jaxsan._solvers.base import Solver


def _loop(solver: Solver, problem: Problem, layout: Layout) -> Loop:
    if isinstance(solver, AdaptiveSAN):
        return AdaptiveLoop(TRACED, solver, problem, layout)
    return SteppingLoop(TRACED, solver, problem, layout)


@functools.partial(programs.jit, static_argnames=("history_length", "report"))
def run_to_end(
    solver: Solver,
    problem: Problem,
    origin: Origin,
    history_length: int,
    max_epochs: Count,
    report: Report | None,
) -> Run:
    loop = _loop(solver, problem, origin.layout())
    return loop.advance(loop.start(origin, history_length), max_epochs, max_epochs, report)


@functools.partial(programs.jit, static_argnames="history_length")
def start(solver: Solver, problem: Problem, origin: Origin, history_length: int) -> Run:
    """The run owns its arrays, so that an eager call can go on in place."""
    run = _loop(solver, problem, origin.layout()).start(origin, history_length)
    return jax.tree.map(jnp.copy, run)


@programs.jit
def advance(solver: Solver, problem: Problem, run: Run, max_epochs: Count, pause_at: Count) -> Run:
    """Runs until every member of the batch has ended, or has made more than `pause_at` epochs."""
    return _loop(solver, problem, Layout.of(run.verdict.params)).advance(run, max_epochs, pause_at)
