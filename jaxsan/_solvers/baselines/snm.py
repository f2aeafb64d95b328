"""SNM, the stochastic Newton method: a second-order Taylor model of each term."""

from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
from jax import lax

from jaxsan._core.status import Status, flag
from jaxsan._jax import memory, trees
from jaxsan._jax.batching import select
from jaxsan._jax.linalg import matmul
from jaxsan._jax.trees import PyTree, flat
from jaxsan._problems.base import Problem
from jaxsan._problems.linear.problem import GLM
from jaxsan._solvers import table
from jaxsan._solvers.base import Solver
from jaxsan._solvers.baselines.quadratic_models import (
    ModelSolver,
    ModelState,
    add_rank_one,
    invert,
    taylor,
)
from jaxsan._stored import stored

_WORKING_MATRICES = 6  # While one is inverted.


@stored
class Expansion(NamedTuple):
    """A row's loss around a margin t: t, and the weighted φ'(t) and φ''(t)."""

    margin: jax.Array
    slope: jax.Array
    curvature: jax.Array

    def slope_at(self, margin: jax.Array) -> jax.Array:
        return self.slope + self.curvature * (margin - self.margin)


def _expand(problem: GLM, margin: jax.Array, index: Any = ...) -> Expansion:
    loss, y = problem.loss, problem.targets[index]
    terms = (problem.weighted(f(margin, y), index) for f in (loss.slope, loss.curvature))
    return Expansion(margin, *terms)


def _rank_one(problem: Problem) -> TypeGuard[GLM]:
    return problem.has_rank_one_hessians


@stored
class SNM(ModelSolver):
    """Made by `snm`. Its table holds an `Expansion` for an L2 GLM, and otherwise a point."""

    name = "snm"

    def _keeps_inverse(self, problem: Problem) -> bool:
        return _rank_one(problem)

    def _check_fits(self, token: jax.Array, problem: Problem, params: PyTree) -> jax.Array:
        d = trees.size(params)
        what = f"With its working copies, snm's matrix of {d:,} × {d:,} numbers"
        nbytes = _WORKING_MATRICES * d * trees.nbytes(params)
        token = memory.check_batch_fits(token, nbytes, what, "Use adaptive_san, or fewer features.")
        if _rank_one(problem):
            return token
        return table.check_fits(token, problem.num_examples, params)

    def _models(self, problem: Problem, params: PyTree) -> PyTree:
        if _rank_one(problem):
            return _expand(problem, problem.margins(params))
        return jnp.tile(flat(params), (problem.num_examples, 1))

    def _mean_model(
        self, problem: Problem, rows: PyTree, params: PyTree
    ) -> tuple[jax.Array, jax.Array]:
        n = problem.num_examples
        if _rank_one(problem):
            grad = problem.matrix.rmatvec(rows.slope_at(problem.margins(params))) / n
            hessian = problem.passes().gram(rows.curvature[:, None] / n)[0]
            return grad + problem.penalty_grad(params), hessian + jnp.diag(
                problem.column_penalty().strengths
            )

        def add(
            index: jax.Array, total: tuple[jax.Array, jax.Array]
        ) -> tuple[jax.Array, jax.Array]:
            return trees.add_scaled(total, 1 / n, taylor(problem, index, rows[index], params))

        zero = jnp.zeros_like(rows[0])
        return lax.fori_loop(jnp.int32(0), jnp.int32(n), add, (zero, jnp.diag(zero)))

    def _renew(self, problem: Problem, state: ModelState, index: jax.Array) -> ModelState:
        if _rank_one(problem):
            return _renew_row(problem, state, index)
        return _renew_term(problem, state, index)


def _renew_row(problem: GLM, state: ModelState, index: jax.Array) -> ModelState:
    """In O(d²)."""
    n, (row, margin) = problem.num_examples, problem.row_and_margin(state.params, index)
    old, new = state.table.pending, _expand(problem, margin, index)
    inverse, definite = add_rank_one(state.matrix, (new.curvature - old.curvature) / n, row)
    # If the mean would have no minimum, the row keeps its old model.
    inverse, new = select(definite, (inverse, new), (state.matrix, old))
    error = new.slope_at(margin) - old.slope_at(margin)
    concave = _expand(problem, margin, index).curvature < 0
    return state._replace(
        table=state.table._replace(pending=new),
        matrix=inverse,
        move=-error / n * matmul(inverse, row),
        status=flag(state.status, ~definite & concave, Status.NEGATIVE_CURVATURE),
    )


def _renew_term(problem: Problem, state: ModelState, index: jax.Array) -> ModelState:
    """In O(d³). The old model is made again from its centre, so that no Hessian is stored."""
    centres = jnp.stack([state.table.pending, flat(state.params)])
    models = jax.vmap(lambda centre: taylor(problem, index, centre, state.params))(centres)
    grad, change = ((new - old) / problem.num_examples for old, new in models)
    hessian = state.matrix + change
    inverse, status = invert(hessian, state.status)
    entries = state.table._replace(pending=centres[1])
    return state._replace(table=entries, matrix=hessian, move=-matmul(inverse, grad), status=status)


def snm(backend: str = "auto") -> Solver:
    """The stochastic Newton method, which keeps a point z_i for each term.

    All z_i are the start at first. An iteration draws a row j, and with H_i = ∇²f_i(z_i) does

        w ← (Σ H_i)⁻¹ Σ (H_i z_i − ∇f_i(z_i)),    z_j ← w.

    For a GLM with an L2 penalty and one margin a row, that costs O(d²) and the state is O(n + d²).
    For any other problem it costs O(d³), and the state is O(nd + d²). As in the paper, the pass
    that makes the first sums is not counted as an epoch. Like Newton's method, it may diverge from
    a distant start.

    Args:
        backend: `"auto"` or `"xla"`: there is no native kernel for this method.

    Examples:
        >>> import numpy as np, jaxsan
        >>> problem = jaxsan.glm(np.eye(4), np.arange(4.0), loss="squared")
        >>> print(jaxsan.solve(problem, jaxsan.snm()).epochs)
        1

    References:
        Kovalev, Mishchenko and Richtárik, "Stochastic Newton and Cubic Newton Methods with Simple
        Local Linear-Quadratic Rates", 2019.
    """
    return SNM(backend=backend)
