"""`solve` in a trace, for any solver: one XLA program."""

import functools
from types import ModuleType

import jax
import jax.numpy as jnp

from jaxsan._driver import adaptive_loop, stepping_loop
from jaxsan._driver.run import Origin, Report, Run
from jaxsan._jax import programs
from jaxsan._jax.control import TRACED, Array
from jaxsan._problems.base import Problem
from jaxsan._solvers.adaptive.solver import AdaptiveSAN
from jaxsan._solvers.base import Solver


def loop_of(solver: Solver) -> ModuleType:
    """The module whose `start` and `advance` run this solver."""
    return adaptive_loop if isinstance(solver, AdaptiveSAN) else stepping_loop


@functools.partial(programs.jit, static_argnames=("history_length", "report"))
def run_to_end(
    solver: Solver,
    problem: Problem,
    origin: Origin,
    history_length: int,
    max_epochs: Array | int,
    report: Report | None,
) -> Run:
    loop = loop_of(solver)
    run = loop.start(TRACED, solver, problem, origin, history_length)
    return loop.advance(TRACED, solver, problem, run, max_epochs, max_epochs, report)


@functools.partial(programs.jit, static_argnames="history_length")
def start(solver: Solver, problem: Problem, origin: Origin, history_length: int) -> Run:
    """The run owns its arrays, so that `advance` can take them over."""
    run = loop_of(solver).start(TRACED, solver, problem, origin, history_length)
    return jax.tree.map(jnp.copy, run)


@functools.partial(programs.jit, donate_argnames="run")
def advance(
    solver: Solver, problem: Problem, run: Run, max_epochs: Array | int, pause_at: Array | int
) -> Run:
    """Runs until every member of the batch has ended, or has made more than `pause_at` epochs."""
    return loop_of(solver).advance(TRACED, solver, problem, run, max_epochs, pause_at)
