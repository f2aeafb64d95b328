"""What the baselines share: an update and an epoch are both a run over drawn rows."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxsan._jax.batching import select
from jaxsan._jax.trees import PyTree
from jaxsan._problems.base import Problem
from jaxsan._solvers import sampling
from jaxsan._solvers.base import SKIP, S, Solver
from jaxsan._solvers.sampling import Sampler


class IncrementalSolver(Solver[S]):
    """A method that reads one row a step: it defines `_start` and `_step`.

    Its state has a `sampler`. If it also has a `table`, `_step` finds its row's entry pending.
    """

    @abc.abstractmethod
    def _start(self, problem: Problem, sampler: sampling.Sampler, params: PyTree) -> S:
        """The first state, which is known to fit."""

    @abc.abstractmethod
    def _step(self, problem: Problem, state: S, index: jax.Array) -> S:
        """One iteration on a row."""

    def _check_fits(self, token: jax.Array, problem: Problem, params: PyTree) -> jax.Array:
        """Refuses a state that is larger than memory, as `table.check_fits` does."""
        return token

    def _draw(self, sampler: sampling.Sampler, n: int, count: int) -> tuple[jax.Array, Sampler]:
        return sampling.draw(sampler, n, count, "uniform")

    def _run(self, problem: Problem, state: S, indices: jax.Array) -> S:
        """An iteration for each index. One that is `SKIP` changes nothing."""

        def turn(state: S, index: jax.Array) -> tuple[S, None]:
            row = jnp.maximum(index, 0)
            state = visit(state, row)
            return select(index != SKIP, self._step(problem, state, row), state), None

        return lax.scan(turn, state, indices)[0]

    def _init(self, problem: Problem, sampler: sampling.Sampler, params: PyTree) -> S:
        sampler = sampler._replace(seed=self._check_fits(sampler.seed, problem, params))
        return self._start(problem, sampler, params)

    def _update(self, problem: Problem, state: S, index: jax.Array | None) -> S:
        problem = problem.on_backend("xla")  # One step does not repay a call of the kernel.
        if index is None:
            return self._run_drawn(problem, state, 1, self._is_valid())
        return self._run(problem, state, index[None])

    def _epoch(self, problem: Problem, state: S, active: jax.Array) -> S:
        state = state._replace(status=self._check_fits(state.status, problem, state.params))
        state = self._run_drawn(problem, state, problem.num_examples, active)
        return state if problem.backend == "native" else visit(state, jnp.int32(0))

    def _run_drawn(self, problem: Problem, state: Any, count: int, active: jax.Array) -> S:
        indices, sampler = self._draw(state.sampler, problem.num_examples, count)
        state = state._replace(sampler=select(active, sampler, state.sampler))
        return self._run(problem, state, jnp.where(active, indices, SKIP))


def visit(state: Any, row: jax.Array) -> Any:
    """The same state, with its table stored and the entry of `row` pending."""
    return state._replace(table=state.table.visit(row)) if "table" in state._fields else state
