"""The damped Newton system of any function, by a dense Hessian or by conjugate gradients."""

from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxsan._core.status import Status, code, flag
from jaxsan._engine.newton import newton_step
from jaxsan._jax import trees
from jaxsan._jax.control import TRACED
from jaxsan._jax.linalg import per_row
from jaxsan._jax.trees import PyTree

LINEAR_SOLVERS = ("auto", "hessian", "cg")

# Up to this many parameters, one batched Hessian and its Cholesky factor beat a loop of products.
_DENSE_LIMIT = 64


def direction(
    fun: Callable[[PyTree], jax.Array],
    params: PyTree,
    alpha: PyTree,
    ridge: ArrayLike,
    linear_solver: str,
) -> tuple[PyTree, jax.Array]:
    """Solves (ridge·I + ∇²fun(w)) d = α − ∇fun(w). Returns d and a status code."""
    grad = jax.grad(fun)(params)
    residual = jax.tree.map(jnp.subtract, alpha, grad)
    return solve_damped(fun, params, residual, ridge, linear_solver)


def solve_damped(
    fun: Callable[[PyTree], jax.Array],
    params: PyTree,
    rhs: PyTree,
    ridge: ArrayLike,
    linear_solver: str,
) -> tuple[PyTree, jax.Array]:
    """Solves (ridge·I + ∇²fun(w)) x = rhs. Returns x and a status code."""
    chex.assert_trees_all_equal_shapes(params, rhs)
    point, unravel = ravel_pytree(params)
    vector = ravel_pytree(rhs)[0]
    ridge = jnp.asarray(ridge, point.dtype)

    def flat_fun(w: jax.Array) -> jax.Array:
        return fun(unravel(w))

    if _is_dense(linear_solver, point.size):
        matrix = jax.hessian(flat_fun)(point) + ridge * jnp.eye(point.size, dtype=point.dtype)
        factor = jnp.linalg.cholesky(matrix)
        solution = jax.scipy.linalg.cho_solve((factor, True), vector)
        indefinite = jnp.isfinite(matrix).all() & ~(jnp.diagonal(factor) > 0).all()
        return unravel(solution), flag(code(Status.RUNNING), indefinite, Status.NEGATIVE_CURVATURE)
    _, hessian_times = jax.linearize(jax.grad(flat_fun), point)
    solution, status = _solved(lambda v: hessian_times(v) + ridge * v, vector)
    return unravel(solution), status


def batch_moves(
    row_value: Callable[[PyTree, jax.Array], jax.Array],
    params: PyTree,
    rows: jax.Array,
    present: jax.Array,
    alphas: PyTree,
    linear_solver: str,
) -> tuple[tuple[PyTree, PyTree], jax.Array]:
    """`Problem.batch_moves`, by one solve with I + Σ ∇²f_j(w)."""

    def masked(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.where(per_row(present, x), x, 0), tree)

    def total(w: PyTree) -> jax.Array:
        return jnp.sum(masked(jax.vmap(row_value, (None, 0))(w, rows)))

    def row_grads(w: PyTree) -> PyTree:
        return jax.vmap(jax.grad(row_value), (None, 0))(w, rows)

    grads, hessians_times = jax.linearize(row_grads, params)
    residuals = masked(trees.subtract(alphas, grads))
    rhs = jax.tree.map(lambda x: jnp.sum(x, axis=0), residuals)
    step, status = solve_damped(total, params, rhs, 1.0, linear_solver)
    return (step, trees.subtract(masked(hessians_times(step)), residuals)), status


def euclidean_moves(
    fun: Callable[[PyTree], jax.Array], params: PyTree, alpha: PyTree, linear_solver: str
) -> tuple[tuple[PyTree, PyTree], jax.Array]:
    """(H u, −u) and a status code, where H = ∇²fun(w) and (I + H²) u = α − ∇fun(w)."""
    point, unravel = ravel_pytree(params)
    grad, hessian_times = jax.linearize(jax.grad(lambda w: fun(unravel(w))), point)
    residual = ravel_pytree(alpha)[0] - grad
    if _is_dense(linear_solver, point.size):
        # (H + iI)⁻¹ r = H u − i u, and H's condition number is not squared.
        identity = jnp.eye(point.size, dtype=point.dtype)
        matrix = lax.complex(jax.vmap(hessian_times)(identity), identity)
        both = jnp.linalg.solve(matrix, residual.astype(matrix.dtype))
        return (unravel(both.real), unravel(both.imag)), code(Status.RUNNING)
    u, status = _solved(lambda v: v + hessian_times(hessian_times(v)), residual)
    return (unravel(hessian_times(u)), unravel(-u)), status


def _solved(times: Callable[[jax.Array], jax.Array], rhs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The solution of a positive definite system to working precision, and a status code."""
    # At unit size, the squares of a tiny right-hand side cannot underflow.
    finfo, most = jnp.finfo(rhs.dtype), min(20 + 5 * rhs.size, 2000)
    unit, rtol = jnp.maximum(jnp.max(jnp.abs(rhs)), finfo.tiny), 100 * float(finfo.eps)
    found = newton_step(
        TRACED, times, lambda v: v, rhs / unit, damping=0, rtol=rtol, most_products=most
    )
    is_indefinite = (found.curvature <= 0) & jnp.any(rhs != 0)
    status = flag(code(Status.RUNNING), is_indefinite, Status.NEGATIVE_CURVATURE)
    has_failed = ~found.is_solved & jnp.isfinite(found.curvature)
    # A Hessian that is not finite makes the solution NaN.
    return unit * found.step + 0 * found.curvature, flag(status, has_failed, Status.CG_FAILED)


def _is_dense(linear_solver: str, size: int) -> bool:
    return linear_solver == "hessian" or (linear_solver == "auto" and size <= _DENSE_LIMIT)
