"""`solve` on a stream: the sample's minimum is the start, if it is better on all the rows."""

from typing import Any

import numpy as np

from jaxsan._core.status import Status
from jaxsan._driver import engine_loop
from jaxsan._driver.run import Report, Run
from jaxsan._engine.plan import ROWS_PER_VECTOR
from jaxsan._jax import programs
from jaxsan._jax.control import Array
from jaxsan._jax.trees import Layout
from jaxsan._problems.streams.model import StreamModel
from jaxsan._problems.streams.problem import Streamed
from jaxsan._solvers.adaptive.epochs import Options

_MOST_EPOCHS_ON_SAMPLE = 100
_USABLE = Status.CONVERGED, Status.MAX_EPOCHS, Status.PRECISION_LIMIT, Status.SEPARABLE


def run_to_end(
    solver: Options,
    problem: Streamed,
    origin: tuple[Any, ...],
    history_length: int,
    max_epochs: int,
    report: Report | None,
) -> Run:
    """Its `passes` are the reads that it has made."""
    run = engine_loop.start_on_host(problem, origin, history_length)
    anchor, has_state = run.state.anchor, origin[2] is not None
    problem.source.check_same("start or options", (anchor.params, run.verdict.tol, max_epochs))
    layout = Layout.of(anchor.params)
    # With fewer rows for each parameter, a sample's minimum fits mostly its noise.
    has_enough = problem.sample.num_examples >= min(
        ROWS_PER_VECTOR * layout.size, problem.num_examples
    )
    if max_epochs and not has_state and has_enough:
        start = layout.flat(np, anchor.params)
        guess = _on_sample(solver, problem, origin, start, layout)
        with programs.on_host():
            start = _better(StreamModel(problem, layout), start, guess)
        anchor = anchor._replace(params=layout.tree(start))
        run = run._replace(state=run.state._replace(anchor=anchor))
    run = engine_loop.run_on_host(solver, problem, run, max_epochs, max_epochs, report)
    return run._replace(passes=np.float32(problem.notes.reads))


def _on_sample(
    solver: Options, problem: Streamed, origin: tuple[Any, ...], start: Array, layout: Layout
) -> Array:
    key, params, *_ = origin
    run, most = (
        engine_loop.start_on_host(problem.sample, (key, params, None, None), 1),
        _MOST_EPOCHS_ON_SAMPLE,
    )
    verdict = engine_loop.run_on_host(solver, problem.sample, run, most, most).verdict
    if verdict.status not in _USABLE:
        return start
    # A rare column may separate the few rows that it has in the sample, and not those of the rest.
    is_astray = verdict.runaway & (verdict.status == Status.SEPARABLE)
    return np.where(is_astray, start, layout.flat(np, verdict.params))


def _better(model: StreamModel, start: Array, guess: Array) -> Array:
    start = model.entered(start)
    model.read_at(start, guess)
    own, new = model.evaluate(start, None), model.evaluate(guess, None)
    # A start at which f is not defined is the user's slip, and is reported as in memory.
    is_valid = np.isfinite(own.value + own.grad_norm + new.grad_norm)
    return guess if is_valid and new.value < own.value else start
