"""`solve` for `adaptive_san` in NumPy, with Python's own loops. It compiles no solver."""

from jaxsan._core.status import Status
from jaxsan._driver.adaptive_loop import AdaptiveLoop, AdaptiveRun
from jaxsan._driver.run import Origin, Report
from jaxsan._jax import programs
from jaxsan._jax.control import HOST
from jaxsan._jax.trees import Layout
from jaxsan._problems.base import Problem
from jaxsan._solvers.adaptive.epochs import Options, from_host, to_host
from jaxsan._solvers.adaptive.state import AdaptiveState


def run_to_end(
    solver: Options,
    problem: Problem,
    origin: Origin[AdaptiveState],
    history_length: int,
    max_epochs: int,
    report: Report | None = None,
) -> AdaptiveRun:
    with programs.on_host():
        loop = AdaptiveLoop(HOST, solver, problem, origin.layout())
        run = loop.advance(
            loop.start(_owned(origin), history_length), max_epochs, max_epochs, report
        )
    return _for_user(run, problem)


def start(
    solver: Options, problem: Problem, origin: Origin[AdaptiveState], history_length: int
) -> AdaptiveRun:
    with programs.on_host():
        loop = AdaptiveLoop(HOST, solver, problem, origin.layout())
        return loop.start(_owned(origin), history_length)


def advance(
    solver: Options,
    problem: Problem,
    run: AdaptiveRun,
    max_epochs: int,
    pause_at: int,
    report: Report | None = None,
) -> AdaptiveRun:
    with programs.on_host():
        loop = AdaptiveLoop(HOST, solver, problem, Layout.of(run.verdict.params))
        run = loop.advance(run, max_epochs, pause_at, report)
    return run if run.verdict.status == Status.RUNNING else _for_user(run, problem)


def _owned(origin: Origin[AdaptiveState]) -> Origin[AdaptiveState]:
    return origin if origin.state is None else origin._replace(state=to_host(origin.state))


def _for_user(run: AdaptiveRun, problem: Problem) -> AdaptiveRun:
    """The parameters of a run that has ended are JAX's arrays again."""
    state = from_host(run.state, problem)
    return run._replace(state=state, verdict=run.verdict._replace(params=state.anchor.params))
