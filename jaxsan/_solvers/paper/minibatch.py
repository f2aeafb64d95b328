"""Mini-batch SAN: SNRVM with a sketch of b rows, in the metric W = diag(I, H_1⁻¹, …, H_n⁻¹).

Here H_j = ∇²f_j(w). For one row that metric gives SAN's step, as the paper's does. For several it
adds up the rows' residuals, where the paper's would average them. With r_j = α_j − ∇f_j(w), a step
is γ times the solution of

    minimise  ‖Δw‖² + Σ Δα_jᵀ H_j⁻¹ Δα_j    subject to  H_j Δw − Δα_j = r_j  for j in the batch.

Averaging comes before a batch with probability min(1, b π / (1 − π)), which keeps SAN's rate per
row.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsan._core import checks
from jaxsan._core.node import static
from jaxsan._core.types import AnyArray
from jaxsan._jax import trees
from jaxsan._jax.batching import select
from jaxsan._jax.trees import PyTree
from jaxsan._problems.base import Problem
from jaxsan._solvers import sampling, table
from jaxsan._solvers.base import Solver
from jaxsan._solvers.paper.state import SANState, check_pending, initial_state, move
from jaxsan._solvers.sampling import Sampler
from jaxsan._stored import stored

_u32 = np.uint32


@stored
class MiniBatchSAN(Solver[SANState]):
    """Made by `san` with a `batch_size` above 1.

    A batch is always `batch_size` indices, and n marks a place that holds no row. The sampler's
    `position` counts the batches of the current pass.
    """

    step_size: jax.Array | float
    sampling: str = static()
    linear_solver: str = static()
    averaging_probability: Any
    batch_size: int = static()

    name = "san"
    has_averaging_step = True

    def check_state(self, problem: Problem, state: SANState) -> None:
        check_pending(state, self.batch_size)
        super().check_state(problem, state)

    def _native_obstacle(self, problem: Problem) -> str:
        return f"the kernel takes one row at a time, and batch_size is {self.batch_size}"

    def _check_index(self, index: AnyArray, n: int) -> AnyArray:
        index = jnp.asarray(index) if checks.is_traced(index) else np.asarray(index)
        if index.ndim == 0:
            return super()._check_index(index, n)
        is_batch = index.ndim == 1 and 1 <= len(index) <= self.batch_size
        if not is_batch or not jnp.issubdtype(index.dtype, jnp.integer):
            raise TypeError(
                f"index is {index.dtype}{list(index.shape)}; it must be one integer, or a vector "
                f"of 1 to batch_size={self.batch_size} integers."
            )
        if not checks.is_traced(index):
            rows, counts = np.unique(index, return_counts=True)
            if (outside := rows[(rows < 0) | (rows >= n)]).size:
                raise IndexError(f"index has the row {outside[0]}, out of range: use 0 to {n - 1}.")
            if counts.max() > 1:
                raise ValueError(
                    f"index repeats the row {rows[counts.argmax()]}; the rows of a batch must "
                    "differ, so draw them without replacement."
                )
        return index

    def _is_valid_index(self, index: jax.Array, n: int) -> jax.Array:
        if index.ndim == 0:
            return super()._is_valid_index(index, n)
        rows = jnp.sort(index)
        return (rows[0] >= 0) & (rows[-1] < n) & jnp.all(rows[1:] != rows[:-1])

    def _init(self, problem: Problem, sampler: Sampler, params: PyTree) -> SANState:
        n = problem.num_examples
        if self.batch_size > n:
            raise ValueError(f"batch_size is {self.batch_size}, above the {n} rows; use 1 to {n}.")
        state = initial_state(n, sampler, params, self.batch_size)
        first = jnp.arange(self.batch_size, dtype=jnp.int32)
        return state._replace(table=table.table_of(state.table.rows, first))

    def _update(self, problem: Problem, state: SANState, index: jax.Array | None) -> SANState:
        n = problem.num_examples
        if index is None:
            (averages, batches), sampler = self._draw(state.sampler, n, 1)
            return self._step(problem, state._replace(sampler=sampler), averages[0], batches[0])
        rows = jnp.where(index < 0, n, index).reshape(-1)
        rows = jnp.pad(rows, (0, self.batch_size - len(rows)), constant_values=n)
        return self._step(problem, state, jnp.all(index == n), rows)

    def _epoch(self, problem: Problem, state: SANState, active: jax.Array) -> SANState:
        n = problem.num_examples
        (averages, batches), sampler = self._draw(state.sampler, n, self._batches_per_pass(n))
        state = state._replace(
            sampler=select(active, sampler, state.sampler),
            status=table.check_fits(state.status, n, state.params, self.batch_size),
        )
        draws = (active & averages, jnp.where(active, batches, n))
        state = lax.scan(lambda s, draw: (self._step(problem, s, *draw), None), state, draws)[0]
        # The same rows are left pending whether or not this member of a vmap was active.
        first = jnp.arange(self.batch_size, dtype=jnp.int32)
        return state._replace(table=state.table.visit(first))

    def _batches_per_pass(self, n: int) -> int:
        return -(-n // self.batch_size)

    def _draw(
        self, sampler: Sampler, n: int, count: int
    ) -> tuple[tuple[jax.Array, jax.Array], Sampler]:
        """For each of the next `count` iterations, whether it averages first, and its batch."""
        seed, per_pass = sampler.seed, _u32(self._batches_per_pass(n))
        steps = jnp.arange(count, dtype=_u32)
        counters, numbers = sampler.draws + steps, sampler.position + steps
        places = jnp.arange(self.batch_size, dtype=_u32)[None]
        positions = (numbers % per_pass)[:, None] * _u32(self.batch_size) + places
        is_row = positions < n
        if self.sampling == "shuffle":
            rows = sampling.permute(
                seed, (sampler.lap + numbers // per_pass)[:, None], positions, n
            )
        else:
            # The head of a new shuffle is a draw without replacement, at a cost of O(b).
            rows = sampling.permute(seed, counters[:, None], places, n)

        # SAN averages π / (1 − π) times per row. In float32, so that x64 changes no draw.
        given = self.averaging_probability
        odds = jnp.asarray(1 / n if given is None else given / (1 - given), jnp.float32)
        chances = odds * jnp.sum(is_row.astype(jnp.float32), axis=1)
        averages = sampling.bernoulli(sampler, count, chances)

        end = sampler.position + _u32(count)
        sampler = Sampler(
            seed, sampler.draws + _u32(count), sampler.lap + end // per_pass, end % per_pass
        )
        return (averages, jnp.where(is_row, rows.astype(jnp.int32), n)), sampler

    def _step(
        self, problem: Problem, state: SANState, averages: jax.Array, rows: jax.Array
    ) -> SANState:
        """The averaging step if asked for, and then the projection onto the rows' equations."""
        shift = lax.cond(
            averages, lambda: state.averaged_shift(self.step_size), lambda: state.shift
        )
        state = state._replace(shift=shift, table=state.table.visit(rows))
        alphas = jax.vmap(trees.subtract, (0, None))(state.table.pending, state.shift)
        n = problem.num_examples
        present = rows < n
        # An empty place borrows a row of this batch: another's might not be finite here.
        rows = jnp.where(present, rows, jnp.minimum(rows[0], n - 1))
        moves, outcome = problem.batch_moves(
            state.params, rows, present, alphas, self.linear_solver
        )
        return move(state, self.step_size, moves, present[0], outcome)
