"""SAG, the stochastic average gradient method.

Unlike scikit-learn's, it stores whole gradients, and divides their sum by n from the first step.
"""

from typing import NamedTuple

import jax

from jaxsan._core.status import Status, code
from jaxsan._jax import trees
from jaxsan._jax.trees import PyTree
from jaxsan._problems.base import Problem
from jaxsan._problems.linear.problem import GLM
from jaxsan._solvers import sampling, table
from jaxsan._solvers.base import Solver
from jaxsan._solvers.baselines.first_order import FirstOrderSolver, check_step_size
from jaxsan._stored import stored


@stored
class SAGState(NamedTuple):
    """The state of `sag`.

    Attributes:
        params: The iterate w.
        table: The gradient of each term at its last visit, and zero before the first.
        table_mean: The mean of the entries.
        excess: What rounding has added to that mean, to be taken off at the next step.
        default_step: 1/L_max.
        sampler: The position in the random stream.
        status: `Status.RUNNING`, or the first failure of a step, as an int32.
    """

    params: PyTree
    table: table.Table
    table_mean: PyTree
    excess: PyTree
    default_step: jax.Array
    sampler: sampling.Sampler
    status: jax.Array


@stored
class SAG(FirstOrderSolver[SAGState]):
    """Made by `sag`."""

    name = "sag"

    def _check_fits(self, token: jax.Array, problem: Problem, params: PyTree) -> jax.Array:
        return table.check_fits(token, problem.num_examples, params)

    def _start(self, problem: Problem, sampler: sampling.Sampler, params: PyTree) -> SAGState:
        entries, zero = table.zeros(problem.num_examples, params), trees.zeros_like(params)
        step = self._default_step(problem, params)
        return SAGState(params, entries, zero, zero, step, sampler, code(Status.RUNNING))

    def _step(self, problem: Problem, state: SAGState, index: jax.Array) -> SAGState:
        grad = problem.row_grad(state.params, index)
        change = trees.scale(1 / problem.num_examples, trees.subtract(grad, state.table.pending))
        # Kahan's sum: any error that stays in the mean moves the point that SAG converges to.
        change = trees.subtract(change, state.excess)
        mean = trees.add_scaled(state.table_mean, 1, change)
        return state._replace(
            params=trees.add_scaled(state.params, -self._step_size(state), mean),
            table=state.table._replace(pending=grad),
            table_mean=mean,
            excess=trees.subtract(trees.subtract(mean, state.table_mean), change),
        )

    def _run(self, problem: Problem, state: SAGState, indices: jax.Array) -> SAGState:
        if not (isinstance(problem, GLM) and problem.backend == "native"):
            return super()._run(problem, state, indices)
        (rows, *pending), step = state.table, self._step_size(state)
        in_place = state.params, rows, state.table_mean, state.excess
        w, rows, mean, excess = problem.native_steps(
            "sag_steps", indices, step, pending, in_place=in_place
        )
        return state._replace(params=w, table=table.table_of(rows), table_mean=mean, excess=excess)


def sag(step_size: jax.Array | float | None = None, backend: str = "auto") -> Solver:
    """The stochastic average gradient method, as the paper runs it against SAN.

    It keeps a gradient g_i for each term, zero at first. An iteration draws a row j:

        g_j ← ∇f_j(w),    w ← w − γ · mean(g).

    For a GLM that costs O(d). The state holds n × d numbers.

    Args:
        step_size: γ > 0. None means 1/L_max, where L_max bounds the curvature of every term. A
            `finite_sum`, the Poisson loss and custom functions have no such bound, and need γ.
        backend: `"native"`, `"xla"`, or `"auto"` for the kernel wherever it can run.

    Examples:
        >>> import numpy as np, jaxsan
        >>> problem = jaxsan.glm(np.eye(4), [0, 1, 0, 1])
        >>> solver = jaxsan.sag()
        >>> print(solver.update(problem, solver.init(problem), index=1).params[1])
        0.25

    References:
        Schmidt, Le Roux and Bach, "Minimizing Finite Sums with the Stochastic Average Gradient",
        Mathematical Programming, 2017.
    """
    return SAG(check_step_size(step_size), backend=backend)
