"""What SNM and IQN share: a quadratic model of each term, and steps to the minimum of their mean.

A step goes to that minimum and renews one model there. The gradient of the mean was zero, so it is
now the old model's error over n, and that gives the next move. The papers' form, an inverse times
a running sum, is the same in exact arithmetic, but cancels large numbers near the solution.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxsan._core.status import Status, code, flag
from jaxsan._jax.batching import if_any, select
from jaxsan._jax.linalg import inverse_root, matmul
from jaxsan._jax.trees import PyTree, flat
from jaxsan._problems.base import Problem
from jaxsan._solvers import sampling, table
from jaxsan._solvers.base import SKIP
from jaxsan._solvers.baselines.incremental import IncrementalSolver, visit
from jaxsan._stored import stored


@stored
class ModelState(NamedTuple):
    """The state of `snm` and `iqn`. Apart from `params`, vectors are flat.

    Attributes:
        params: The iterate w.
        table: What defines each term's model.
        matrix: The mean Hessian of the models, or its inverse where a step updates that.
        move: From w to the minimum of the mean of the models.
        age: The steps since `matrix` and `move` were rebuilt from the table; n before the first.
        sampler: The position in the stream of rows.
        status: `Status.RUNNING`, or the first failure of a step, as an int32.
    """

    params: PyTree
    table: table.Table
    matrix: jax.Array
    move: jax.Array
    age: jax.Array
    sampler: sampling.Sampler
    status: jax.Array


class ModelSolver(IncrementalSolver[ModelState]):
    """A method over `ModelState`: it defines `_models`, `_mean_model` and `_renew`."""

    @abc.abstractmethod
    def _models(self, problem: Problem, params: PyTree) -> PyTree:
        """The rows of the table, for models made at `params`."""

    @abc.abstractmethod
    def _mean_model(
        self, problem: Problem, rows: PyTree, params: PyTree
    ) -> tuple[jax.Array, jax.Array]:
        """The gradient at `params` and the Hessian of the mean of the models."""

    @abc.abstractmethod
    def _renew(self, problem: Problem, state: ModelState, index: jax.Array) -> ModelState:
        """Makes row `index`'s model anew at w, which minimises the mean of the old ones."""

    def _keeps_inverse(self, problem: Problem) -> bool:
        return True

    def _start(self, problem: Problem, sampler: sampling.Sampler, params: PyTree) -> ModelState:
        models, zero = table.table_of(self._models(problem, params)), jnp.zeros_like(flat(params))
        age, status = jnp.int32(problem.num_examples), code(Status.RUNNING)
        return ModelState(params, models, jnp.diag(zero), zero, age, sampler, status)

    def _step(self, problem: Problem, state: ModelState, index: jax.Array) -> ModelState:
        point, unravel = ravel_pytree(state.params)
        return self._renew(problem, state._replace(params=unravel(point + state.move)), index)

    def _run(self, problem: Problem, state: ModelState, indices: jax.Array) -> ModelState:
        active, count = indices[0] != SKIP, len(indices)
        state = visit(state, jnp.int32(0))

        # Rounding errors of the updates would add up for ever. This ends them after n steps.
        def rebuild(old: Any, due: jax.Array) -> Any:
            grad, hessian = self._mean_model(problem, state.table.rows, state.params)
            inverse, status = invert(hessian, state.status)
            matrix = inverse if self._keeps_inverse(problem) else hessian
            return select(due, (matrix, -matmul(inverse, grad), jnp.int32(0), status), old)

        due = active & (state.age > problem.num_examples - count)
        kept = (state.matrix, state.move, state.age, state.status)
        matrix, move, age, status = if_any(due, rebuild, kept)
        age = jnp.where(active, age + count, age)
        state = state._replace(matrix=matrix, move=move, age=age, status=status)
        return super()._run(problem, state, indices)


def taylor(problem: Problem, index: jax.Array, centre: jax.Array, params: PyTree) -> Any:
    """The gradient at `params` and the Hessian of a term's Taylor model around `centre`."""
    point, unravel = ravel_pytree(params)
    grad, times = jax.linearize(lambda w: flat(problem.row_grad(unravel(w), index)), centre)
    hessian = jax.vmap(times)(jnp.eye(point.size, dtype=point.dtype))
    return grad + matmul(hessian, point - centre), hessian


def invert(matrix: jax.Array, status: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverse of a semidefinite matrix; for an indefinite one, zero and a failed status."""
    root = inverse_root(matrix[None])[0].T
    curvatures = jnp.sum(root * matmul(matrix, root), axis=0)
    rounding = jnp.finfo(matrix.dtype).eps ** 0.5 * matmul(abs(jnp.diagonal(matrix)), root**2)
    indefinite = jnp.isfinite(matrix).all() & ~jnp.all(curvatures >= -rounding)
    inverse = jnp.where(indefinite, 0, matmul(root, root.T))
    return inverse, flag(status, indefinite, Status.NEGATIVE_CURVATURE)


def add_rank_one(
    inverse: jax.Array, scale: ArrayLike, vector: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The inverse of H + scale·v vᵀ by Sherman–Morrison, and whether that is positive definite."""
    image = matmul(inverse, vector)
    pivot = 1 + scale * jnp.sum(vector * image)
    return inverse - scale / pivot * jnp.outer(image, image), pivot > 0
