"""SAN, the Stochastic Average Newton method: Algorithm 1 of the paper."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxsan._core import checks
from jaxsan._core.node import static
from jaxsan._core.types import AnyArray
from jaxsan._jax import trees
from jaxsan._jax.batching import select
from jaxsan._jax.trees import PyTree
from jaxsan._problems.base import Problem
from jaxsan._problems.linear.problem import GLM
from jaxsan._solvers import sampling, table
from jaxsan._solvers.base import SKIP, Solver
from jaxsan._solvers.paper.minibatch import MiniBatchSAN
from jaxsan._solvers.paper.state import SANState, check_options, check_pending, initial_state, move
from jaxsan._solvers.sampling import Sampler
from jaxsan._stored import stored


def draw(
    sampler: Sampler, n: int, count: int, order: str, probability: ArrayLike
) -> tuple[jax.Array, Sampler]:
    """The next iterations: each is n, the averaging step, with probability π, or else a row."""
    averages = sampling.bernoulli(
        sampler, count, 1 / (n + 1) if probability is None else probability
    )
    rows, sampler = sampling.draw(sampler, n, count, order, unused=averages)
    return jnp.where(averages, n, rows), sampler


@stored
class SAN(Solver[SANState]):
    """Made by `san`."""

    step_size: jax.Array | float
    sampling: str = static()
    linear_solver: str = static()
    averaging_probability: Any = None

    name = "san"
    has_averaging_step = True

    def _draw(self, sampler: Sampler, n: int, count: int) -> tuple[jax.Array, Sampler]:
        return draw(sampler, n, count, self.sampling, self.averaging_probability)

    def _step(self, problem: Problem, state: SANState, index: jax.Array) -> SANState:
        """One iteration of Algorithm 1."""
        n, step_size = problem.num_examples, self.step_size

        # With probability π:  α_i ← α_i − γ·mean(α) for all i.
        shift = lax.cond(index == n, lambda: state.averaged_shift(step_size), lambda: state.shift)

        # Otherwise:  w ← w + γ d  and  α_j ← α_j − γ d. This branch reads the table, so it is
        # masked: inside lax.cond, XLA would copy the table on every step.
        is_row, j = (index >= 0) & (index < n), jnp.clip(index, 0, n - 1)
        state = state._replace(shift=shift, table=state.table.visit(j))
        alpha = trees.subtract(state.table.pending, shift)
        moves, outcome = self._project(problem, state.params, j, alpha)
        return move(state, step_size, moves, is_row, outcome)

    def _project(self, problem: Problem, params: PyTree, j: jax.Array, alpha: PyTree) -> Any:
        """The Newton step (d, −d), with (I + ∇²f_j(w)) d = α_j − ∇f_j(w), and a status code."""
        d, outcome = problem.newton_direction(params, j, alpha, 1.0, self.linear_solver)
        return (d, trees.scale(-1, d)), outcome

    def _init(self, problem: Problem, sampler: Sampler, params: PyTree) -> SANState:
        return initial_state(problem.num_examples, sampler, params)

    def _update(self, problem: Problem, state: SANState, index: jax.Array | None) -> SANState:
        if index is None:
            indices, sampler = self._draw(state.sampler, problem.num_examples, 1)
            index, state = indices[0], state._replace(sampler=sampler)
        return self._step(problem, state, index)

    def _epoch(self, problem: Problem, state: SANState, active: jax.Array) -> SANState:
        n = problem.num_examples
        indices, sampler = self._draw(state.sampler, n, n)
        state = state._replace(
            sampler=select(active, sampler, state.sampler),
            status=table.check_fits(state.status, n, state.params),
        )
        return self._run(problem, state, jnp.where(active, indices, SKIP))

    def _run(self, problem: Problem, state: SANState, indices: jax.Array) -> SANState:
        if isinstance(problem, GLM) and problem.backend == "native":
            return self._run_on_kernel(problem, state, indices)
        state = lax.scan(lambda s, j: (self._step(problem, s, j), None), state, indices)[0]
        return state._replace(table=state.table.visit(jnp.int32(0)))

    def _run_on_kernel(self, problem: GLM, state: SANState, indices: jax.Array) -> SANState:
        # The kernel stores the pending row: under vmap, XLA would copy the table to do it.
        rows, *pending = state.table
        w, rows, mean, shift = problem.native_steps(
            "san_steps",
            indices,
            self.step_size,
            pending,
            in_place=(state.params, rows, state.table_mean, state.shift),
            simultaneous=not self.has_averaging_step,
        )
        return state._replace(params=w, table=table.table_of(rows), table_mean=mean, shift=shift)

    def check_state(self, problem: Problem, state: SANState) -> None:
        check_pending(state, 1)
        super().check_state(problem, state)

    def _check_index(self, index: object, n: int) -> AnyArray:
        index = jnp.asarray(index) if checks.is_traced(index) else np.asarray(index)
        is_batch_of_one = self.has_averaging_step and index.shape == (1,)
        return super()._check_index(index[0] if is_batch_of_one else index, n)

    def _native_obstacle(self, problem: Problem) -> str | None:
        if self.linear_solver != "auto":
            return f'the kernel does not use linear_solver="{self.linear_solver}"'
        return problem.native_obstacle(self.name)


def check_probability(probability: ArrayLike | None) -> jax.Array | float | None:
    if probability is None:
        return None
    needs = "the probability π must be in (0, 1)"
    return checks.scalar("averaging_probability", probability, lambda x: (x > 0) & (x < 1), needs)


def san(
    step_size: ArrayLike = 1.0,
    averaging_probability: jax.Array | float | None = None,
    sampling: str = "uniform",
    linear_solver: str = "auto",
    backend: str = "auto",
    batch_size: int = 1,
) -> Solver:
    """The Stochastic Average Newton method, exactly as in the paper.

    With probability π an iteration averages: α_i ← α_i − γ·mean(α) for all i. Otherwise it draws
    a row j and takes a Newton step on the equation ∇f_j(w) = α_j:

        d = −(I + ∇²f_j(w))⁻¹ (∇f_j(w) − α_j),    w ← w + γ d,    α_j ← α_j − γ d.

    For a GLM either costs O(d). The state holds n × d numbers. The identity suits rows of norm
    near 1 and a penalty near 1/n.

    A `batch_size` b above 1 goes beyond the paper. An iteration averages with probability
    b·π / (1 − π), and then takes one Newton step on the equations of b distinct rows:

        d = −(I + Σ ∇²f_j(w))⁻¹ Σ (∇f_j(w) − α_j),    w ← w + γ d,
        α_j ← α_j + γ (∇f_j(w) + ∇²f_j(w) d − α_j).

    For a GLM that costs O(b·d·min(b, d)), in matrix products on the XLA back end.

    Args:
        step_size: The relaxation γ, in (0, 2).
        averaging_probability: π, in (0, 1). None means 1/(n + 1).
        sampling: `"uniform"` draws rows with replacement. `"shuffle"` visits each in turn, in a
            new order every time.
        linear_solver: `"hessian"` or `"cg"`. `"auto"` uses Sherman–Morrison for a GLM, and
            otherwise chooses by the number of parameters.
        backend: `"native"`, `"xla"`, or `"auto"` for the kernel wherever it can run.
        batch_size: The rows b of a step, from 1 to n. An epoch is ⌈n / b⌉ steps, the last of
            which is short unless b divides n.

    Examples:
        >>> import jax, numpy as np, jaxsan
        >>> problem = jaxsan.glm(np.eye(4), [0, 1, 0, 1])
        >>> solver = jaxsan.san()
        >>> state = solver.init(problem, jax.random.key(0))
        >>> state = solver.update(problem, state, index=1)
        >>> print(f"{state.params[1]:.4f} {state.alphas[1, 1]:.4f}")
        0.3333 -0.3333

    References:
        Chen, Yuan, Garrigos and Gower, "SAN: Stochastic Average Newton Algorithm for Minimizing
        Finite Sums", AISTATS 2022.
    """
    fields = (
        *check_options(step_size, sampling, linear_solver),
        check_probability(averaging_probability),
    )
    if checks.count("batch_size", batch_size, 1) == 1:
        return SAN(*fields, backend=backend)
    return MiniBatchSAN(*fields, int(batch_size), backend=backend)
