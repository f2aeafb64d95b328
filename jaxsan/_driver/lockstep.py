"""Runs the engine on a batch of problems, in Python. Each member does what it does alone."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsan._core.status import Status
from jaxsan._driver import engine_loop
from jaxsan._driver.run import Report, Run
from jaxsan._engine.plan import plan
from jaxsan._jax import programs, stacked
from jaxsan._jax.control import HOST, LOCKSTEP, Array, Control
from jaxsan._jax.trees import Layout
from jaxsan._problems.local_model import local_model
from jaxsan._solvers.adaptive.epochs import Options

# The members run in groups, in which no working array has more numbers than this, or than X.
_GROUP_ENTRIES = 2**21
_FIRST_HISTORY = 16  # Few runs are longer, and a history is copied whenever some members end.


class Job(NamedTuple):
    """What the members have in common, beside arrays."""

    solver: Options
    max_epochs: int
    report: Report | None


def fill(job: Job, results: Run, inputs: Any) -> None:
    """Writes the run of every member to `results`. Past its end, a history may stay unwritten.

    `inputs` are the problem and the origin. All arrays have a first axis for each `vmap`, and in an
    input that its members share, that has a length of 1. Those of the largest run together.
    """
    if not results.epochs.shape:  # With no `vmap`, it is a batch of one.
        results, inputs = jax.tree.map(lambda x: x[None], (results, inputs))
    sizes = results.epochs.shape
    if 0 in sizes:
        return
    axis = int(np.argmax(sizes))
    with programs.on_host():
        first = jax.tree.map(lambda x: x[(0,) * len(sizes)], (inputs[0], results.verdict.params))
        most = _most_members(job, *first)
        groups = np.array_split(np.arange(sizes[axis]), -(-sizes[axis] // most))
        for others in np.ndindex(*sizes[:axis], *sizes[axis + 1 :]):
            for group in groups:
                own = slice(group[0], group[-1] + 1) if len(group) > 1 else group[0]
                with stacked.at_work(np.arange(len(group))):
                    _fill_group(job, results, inputs, (*others[:axis], own, *others[axis:]))


def _most_members(job: Job, problem: Any, params: Any) -> int:
    with stacked.at_work(np.arange(1)):
        model = local_model(LOCKSTEP, problem, Layout.of(params))
    room = plan(model, job.solver.metric, job.solver.linear_solver).room
    largest, allowed = max(math.prod(room), model.num_params), _GROUP_ENTRIES
    if (columns := model.columns) is not None:
        largest = max(largest, model.num_rows * model.num_params // columns.width)
        allowed = max(allowed, int(model.num_rows * columns.entries))
    return max(1, allowed // largest)


def _fill_group(job: Job, results: Run, inputs: Any, where: tuple[Any, ...]) -> None:
    def of_group(x: np.ndarray) -> Array:
        found = x[*(k if size > 1 else 0 for k, size in zip(where, x.shape, strict=False))]
        return stacked.Stacked(found) if found.ndim > x.ndim - len(where) else found

    def write(result: np.ndarray, x: Array) -> None:
        result[where] = x.values if isinstance(x, stacked.Stacked) else x

    problem, origin = jax.tree.map(of_group, inputs)
    control = LOCKSTEP if len(stacked.members()) > 1 else HOST
    run = _run(control, job, problem, origin, results.history.shape[-2])
    history = results.history[..., : len(run.history), :]
    jax.tree.map(write, results._replace(history=history), run)


def _run(control: Control, job: Job, problem: Any, origin: Any, history_length: int) -> Run:
    key, params, state, tol = origin
    state = jax.tree.map(lambda x: x.copy(), state)  # The engine writes to it.
    run = engine_loop.start(control, problem, key, params, state, tol, _FIRST_HISTORY)
    given = control, job.solver, problem
    run = engine_loop.run_epochs(*given, run, job.max_epochs, _FIRST_HISTORY - 2, job.report)
    if control.surely(run.verdict.status != Status.RUNNING):
        return run
    rest = np.full((history_length - _FIRST_HISTORY, 2), np.inf, run.history.dtype)
    run = run._replace(history=np.concatenate([run.history, rest]))
    return engine_loop.run_epochs(*given, run, job.max_epochs, job.max_epochs, job.report)
