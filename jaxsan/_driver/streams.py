"""`solve` on a stream: the sample's minimum is the start, if it is better on all the rows."""

from typing import cast

import numpy as np

from jaxsan._core.status import Status
from jaxsan._driver.adaptive_loop import AdaptiveRun
from jaxsan._driver.host import HostLoop
from jaxsan._driver.run import Callback, Origin, Report, goal_of
from jaxsan._engine.plan import ROWS_PER_VECTOR
from jaxsan._jax import programs
from jaxsan._jax.control import HOST, Array, single
from jaxsan._jax.trees import Layout
from jaxsan._problems.base import Problem
from jaxsan._problems.streams.model import StreamModel
from jaxsan._problems.streams.problem import Streamed
from jaxsan._solvers.adaptive.epochs import Options
from jaxsan._solvers.adaptive.solver import AdaptiveSAN
from jaxsan._solvers.adaptive.state import AdaptiveState

_MOST_EPOCHS = 100  # On the sample.
_USABLE_IF_LINEAR = Status.MAX_EPOCHS, Status.PRECISION_LIMIT, Status.SEPARABLE


class _StreamLoop(HostLoop):
    """The passes of its runs are the reads that they have made."""

    _problem: Streamed

    def advance(
        self, run: AdaptiveRun, max_epochs: int, pause_at: int, report: Report | None = None
    ) -> AdaptiveRun:
        # The engine counts passes that need no read, so the count is put right after each epoch.
        run = self._with_reads(run)
        while run.verdict.status == Status.RUNNING and run.epochs <= pause_at:
            run = self._with_reads(super().advance(run, max_epochs, int(run.epochs), report))
        return run

    def _with_reads(self, run: AdaptiveRun) -> AdaptiveRun:
        return run._replace(passes=single(self._problem.notes.reads))


def run_to_end(
    solver: AdaptiveSAN,
    problem: Streamed,
    origin: Origin[AdaptiveState],
    history_length: int,
    max_epochs: int,
    report: Report | None,
    callback: Callback | None,
) -> AdaptiveRun:
    layout = origin.layout()
    start = layout.flat(np, origin.params if origin.state is None else origin.state.anchor.params)
    problem.source.check_same(
        "start or options", (start, origin.tol, max_epochs, origin.max_passes)
    )
    problem = cast(Streamed, solver.for_host(problem))
    # With fewer rows for each parameter, a sample's minimum fits mostly its noise.
    fewest = min(ROWS_PER_VECTOR * layout.size, problem.source.num_present)
    with programs.on_host():
        goal = goal_of(HOST, layout, start, origin)
        wants_start = max_epochs and origin.state is None and not problem.has_gram
        if wants_start and problem.sample.num_examples >= fewest:
            guess = _on_sample(solver, problem.sample, origin, start)
            better = _better(StreamModel(problem, layout), start, guess)
            origin = origin._replace(params=layout.tree(better))
    loop = _StreamLoop(solver, problem, layout)
    run = loop.start(origin, history_length)._replace(goal=goal)
    return loop.finish(run, max_epochs, report, callback)


def _on_sample(
    solver: Options, sample: Problem, origin: Origin[AdaptiveState], start: Array
) -> Array:
    loop = HostLoop(solver, sample, origin.layout())
    run = loop.start(origin._replace(tol=None, max_passes=None), history_length=1)
    verdict = loop.finish(run, _MOST_EPOCHS).verdict
    # Far down a curve's valley, only a run that has come all the way can tell it from a minimum.
    is_usable = sample.has_margins and verdict.status in _USABLE_IF_LINEAR
    if verdict.status != Status.CONVERGED and not is_usable:
        return start
    # A rare column may separate the few rows that it has in the sample, and not those of the rest.
    found = Layout.of(verdict.params).flat(np, verdict.params)
    return HOST.xp.where(verdict.culprits, start, found)


def _better(model: StreamModel, start: Array, guess: Array) -> Array:
    start = model.entered(start)
    model.read_at(start, guess)
    own, new = model.evaluate(start, None), model.evaluate(guess, None)
    # A start at which f is not defined is the user's slip, and is reported as in memory.
    is_valid = np.isfinite(own.value + own.grad_norm + new.grad_norm)
    return guess if is_valid and new.value < own.value else start
