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
from jaxsan._problems.base import Problem
from jaxsan._problems.streams.model import StreamModel
from jaxsan._problems.streams.problem import Streamed
from jaxsan._solvers.adaptive.epochs import Options

_MOST_EPOCHS = 100  # On the sample.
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
    fewest = min(ROWS_PER_VECTOR * layout.size, problem.source.num_present)
    if max_epochs and not has_state and problem.sample.num_examples >= fewest:
        with programs.on_host():
            model, start = StreamModel(problem, layout), layout.flat(np, anchor.params)
            guess = _on_sample(solver, problem.sample, origin, start, model.form.is_curved)
            start = _better(model, start, guess)
        anchor = anchor._replace(params=layout.tree(start))
        run = run._replace(state=run.state._replace(anchor=anchor))
    run = engine_loop.run_on_host(solver, problem, run, max_epochs, max_epochs, report)
    return run._replace(passes=np.float32(problem.notes.reads))


def _on_sample(
    solver: Options, sample: Problem, origin: tuple[Any, ...], start: Array, is_curved: bool
) -> Array:
    run = engine_loop.start_on_host(sample, (*origin[:2], None, None), 1)
    verdict = engine_loop.run_on_host(solver, sample, run, _MOST_EPOCHS, _MOST_EPOCHS).verdict
    # Far down a curve's valley, only a run that has come all the way can tell it from a minimum.
    if verdict.status not in (_USABLE[:1] if is_curved else _USABLE):
        return start
    # A rare column may separate the few rows that it has in the sample, and not those of the rest.
    is_astray = verdict.runaway & (verdict.status == Status.SEPARABLE)
    return np.where(is_astray, start, Layout.of(verdict.params).flat(np, verdict.params))


def _better(model: StreamModel, start: Array, guess: Array) -> Array:
    start = model.entered(start)
    model.read_at(start, guess)
    own, new = model.evaluate(start, None), model.evaluate(guess, None)
    # A start at which f is not defined is the user's slip, and is reported as in memory.
    is_valid = np.isfinite(own.value + own.grad_norm + new.grad_norm)
    return guess if is_valid and new.value < own.value else start
