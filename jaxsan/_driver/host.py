"""`solve` for `adaptive_san` in NumPy, with Python's own loops. It compiles no solver."""

from jaxsan._core.status import Status
from jaxsan._driver import adaptive_loop
from jaxsan._driver.adaptive_loop import AdaptiveRun
from jaxsan._driver.run import Origin, Report
from jaxsan._jax import programs
from jaxsan._jax.control import HOST
from jaxsan._problems.base import Problem
from jaxsan._solvers.adaptive.epochs import Options, from_host, to_host
from jaxsan._solvers.adaptive.state import AdaptiveState


def start(
    solver: Options, problem: Problem, origin: Origin[AdaptiveState], history_length: int
) -> AdaptiveRun:
    if origin.state is not None:
        origin = origin._replace(state=to_host(origin.state))
    with programs.on_host():
        return adaptive_loop.start(HOST, solver, problem, origin, history_length)


def advance(
    solver: Options,
    problem: Problem,
    run: AdaptiveRun,
    max_epochs: int,
    pause_at: int,
    report: Report | None = None,
) -> AdaptiveRun:
    """The parameters of a run that has ended are JAX's arrays again."""
    with programs.on_host():
        run = adaptive_loop.advance(HOST, solver, problem, run, max_epochs, pause_at, report)
    if run.verdict.status == Status.RUNNING:
        return run
    state = from_host(run.state, problem)
    return run._replace(state=state, verdict=run.verdict._replace(params=state.anchor.params))
