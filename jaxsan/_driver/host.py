"""`solve` for `adaptive_san` in NumPy, with Python's own loops. It compiles no solver."""

from jaxsan._driver.adaptive_loop import AdaptiveLoop, AdaptiveRun
from jaxsan._driver.run import Callback, Origin, Report, epoch_by_epoch
from jaxsan._jax import programs
from jaxsan._jax.control import HOST
from jaxsan._jax.trees import Layout
from jaxsan._problems.base import Problem
from jaxsan._solvers.adaptive.epochs import Options, from_host, to_host
from jaxsan._solvers.adaptive.state import AdaptiveState


class HostLoop:
    """An `AdaptiveLoop` on the host. Its runs hold NumPy's arrays, which it overwrites."""

    def __init__(self, solver: Options, problem: Problem, layout: Layout) -> None:
        self._problem = problem
        with programs.on_host():
            self._loop = AdaptiveLoop(HOST, solver, problem, layout)

    def start(self, origin: Origin[AdaptiveState], history_length: int) -> AdaptiveRun:
        if origin.state is not None:
            origin = origin._replace(state=to_host(origin.state))
        with programs.on_host():
            return self._loop.start(origin, history_length)

    def advance(
        self, run: AdaptiveRun, max_epochs: int, pause_at: int, report: Report | None = None
    ) -> AdaptiveRun:
        with programs.on_host():
            return self._loop.advance(run, max_epochs, pause_at, report)

    def finish(
        self,
        run: AdaptiveRun,
        max_epochs: int,
        report: Report | None = None,
        callback: Callback | None = None,
    ) -> AdaptiveRun:
        """The run at its end, `for_user`."""
        if callback is None:
            return self.for_user(self.advance(run, max_epochs, max_epochs, report))
        run = epoch_by_epoch(
            run,
            lambda run, pause_at: self.advance(run, max_epochs, pause_at, report),
            lambda run: callback(self.for_user(run._replace(state=to_host(run.state)))),
        )
        return self.for_user(run)

    def for_user(self, run: AdaptiveRun) -> AdaptiveRun:
        """Its parameters are JAX's arrays again."""
        state = from_host(run.state, self._problem)
        return run._replace(state=state, verdict=run.verdict._replace(params=state.anchor.params))
