"""Runs pairs of a solver and a seed, in batches that fit memory."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsan._core.status import Status
from jaxsan._driver import eager, loop
from jaxsan._driver.run import Origin, tol_of
from jaxsan._jax import memory, programs, trees
from jaxsan._jax.trees import PyTree
from jaxsan._problems.base import Problem
from jaxsan._solvers.adaptive.solver import AdaptiveSAN
from jaxsan._solvers.base import Solver, initial_state

# The rest is for the data, for what XLA copies, and for other programs.
_SHARE_OF_MEMORY = 1 / 8


class Task(NamedTuple):
    """What all the runs of a study have in common. `starts` has the parameters of each seed."""

    problem: Problem
    starts: Mapping[int, PyTree | None]
    tol: jax.Array | float | None
    max_epochs: int
    history_length: int


class Outcome(NamedTuple):
    """One run. `history` and `seconds` have an entry for each pass, and one for the start."""

    status: Status
    tol: float
    params: PyTree
    history: np.ndarray
    seconds: np.ndarray


def largest_batch(task: Task, solver: Solver) -> int:
    """How many runs fit at once. It also raises whatever `solver` has against the problem."""
    params = next(iter(task.starts.values()))
    state = jax.eval_shape(initial_state, solver, task.problem, jax.random.key(0), params)
    # On XLA, a batched pass over the data may hold a temporary of its size for each member.
    scratch = trees.nbytes(task.problem) if solver.backend_for(task.problem) == "xla" else 0
    fitting = _SHARE_OF_MEMORY * memory.capacity() / (trees.nbytes(state) + scratch)
    return max(1, int(min(fitting, 2**16)))


def run_in_batches(
    task: Task, members: Sequence[tuple[Solver, int]], limit: int
) -> Iterator[Outcome]:
    """Runs solvers that differ only in their numbers, at most `limit` at a time."""
    size = math.ceil(len(members) / math.ceil(len(members) / limit))
    task = task._replace(problem=members[0][0]._bind(task.problem))
    if size == 1:
        # A run of no passes compiles the programs, so that no clock counts that. The engine may
        # compile one more for its second epoch.
        epochs = 2 * isinstance(members[0][0], AdaptiveSAN)
        _run(task._replace(max_epochs=min(task.max_epochs, epochs)), members[:1])
    for first in range(0, len(members), size):
        batch = list(members[first : first + size])
        # A shorter last batch would compile anew.
        yield from _run(task, batch + batch[-1:] * (size - len(batch)))[: len(batch)]


# Over solvers, and their keys and starts or their runs.
_start_batch = programs.jit(
    jax.vmap(loop.start, (0, None, Origin(0, 0, None, None), None)),  # type: ignore[arg-type]
    static_argnums=3,
)
_advance_batch = programs.jit_in_place(jax.vmap(loop.advance, (0, None, 0, None, None)), 2)


def _run(task: Task, members: Sequence[tuple[Solver, int]]) -> list[Outcome]:
    each = [
        (solver, jax.random.key(seed), task.problem.as_params(task.starts[seed]))
        for solver, seed in members
    ]
    alone = len(members) == 1
    start: Any = eager.start if alone else _start_batch
    advance: Any = eager.advance if alone else _advance_batch
    solver, key, params = each[0] if alone else jax.tree.map(lambda *x: jnp.stack(x), *each)

    # One pass a call: Python then sees Ctrl-C, and can read the clock.
    began = time.perf_counter()
    run = start(solver, task.problem, Origin(key, params, None, task.tol), task.history_length)
    seconds: list[float] = []
    while np.any(np.asarray(run.verdict.status) == Status.RUNNING):
        done = len(seconds)
        seconds.append(time.perf_counter() - began)
        run = advance(solver, task.problem, run, task.max_epochs, done)
    seconds.append(time.perf_counter() - began)

    verdict, tols, epochs, histories = jax.tree.map(
        lambda x: np.asarray(x)[None] if alone else np.asarray(x),
        (run.verdict, tol_of(np, run), run.epochs, run.history),
    )
    return [
        Outcome(
            Status(int(verdict.status[i])),
            float(tols[i]),
            jax.tree.map(lambda x, i=i: x[i], verdict.params),
            histories[i, : last + 1].copy(),
            np.array(seconds[: last + 1]),
        )
        for i, last in enumerate(epochs)
    ]
