"""IQN, the incremental quasi-Newton method: a BFGS model of each term."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxsan._core import checks
from jaxsan._jax import trees
from jaxsan._jax.batching import if_any, select
from jaxsan._jax.linalg import matmul
from jaxsan._jax.trees import PyTree, flat
from jaxsan._problems.base import Problem
from jaxsan._solvers import sampling, table
from jaxsan._solvers.base import Solver
from jaxsan._solvers.baselines.quadratic_models import (
    ModelSolver,
    ModelState,
    add_rank_one,
    taylor,
)
from jaxsan._solvers.sampling import Sampler
from jaxsan._stored import stored

# A secant pair is used only if its curvature is this many times its rounding error.
_SIGNIFICANCE = 100


@stored
class Model(NamedTuple):
    """A term around a point z: z, ∇f_i(z), and the estimate B of its Hessian."""

    centre: Any
    grad: Any
    hessian: Any

    def grad_at(self, point: jax.Array) -> jax.Array:
        return self.grad + matmul(self.hessian, point - self.centre)

    def grad_size(self) -> jax.Array:
        """What rounding does to each entry of `grad`, in units of the machine epsilon."""
        return abs(self.grad) + abs(jnp.diagonal(self.hessian) * self.centre)


@stored
class IQN(ModelSolver):
    """Made by `iqn`."""

    initial_curvature: jax.Array | float | None

    name = "iqn"

    def _check_fits(self, token: jax.Array, problem: Problem, params: PyTree) -> jax.Array:
        d, dtype = trees.size(params), trees.dtype(params)
        entry = Model(*(jax.ShapeDtypeStruct(shape, dtype) for shape in [(d,), (d,), (d, d)]))
        return table.check_fits(token, problem.num_examples, entry)

    def _draw(self, sampler: sampling.Sampler, n: int, count: int) -> tuple[jax.Array, Sampler]:
        rows = (sampler.position + jnp.arange(count + 1, dtype=jnp.uint32)) % n
        return rows[:-1].astype(jnp.int32), sampler._replace(position=rows[-1])

    def _models(self, problem: Problem, params: PyTree) -> Model:
        point = flat(params)

        def model(index: jax.Array) -> Model:
            if self.initial_curvature is None:
                return Model(point, *taylor(problem, index, point, params))
            hessian = jnp.diag(jnp.full_like(point, self.initial_curvature))
            return Model(point, flat(problem.row_grad(params, index)), hessian)

        return lax.map(model, jnp.arange(problem.num_examples, dtype=jnp.int32))

    def _resume(self, problem: Problem, state: ModelState) -> ModelState:
        """Under other data or another penalty, the secants would span two problems: start anew."""
        (point, unravel), rows = ravel_pytree(state.params), state.table.flushed()

        def compare(row: tuple[jax.Array, Model]) -> tuple[jax.Array, ...]:
            index, model = row
            grad = flat(problem.row_grad(unravel(model.centre), index))
            return trees.sums(abs(grad - model.grad), model.grad_size())

        def restart(old: table.Table, due: jax.Array) -> table.Table:
            return select(due, table.table_of(self._models(problem, state.params)), old)

        n = problem.num_examples
        errors, sizes = lax.map(compare, (jnp.arange(n, dtype=jnp.int32), rows))
        changed = ~(jnp.sum(errors) <= _SIGNIFICANCE * jnp.finfo(point.dtype).eps * jnp.sum(sizes))
        entries = if_any(changed, restart, state.table._replace(rows=rows))
        return state._replace(table=entries, age=jnp.where(changed, n, state.age))

    def _mean_model(
        self, problem: Problem, rows: Model, params: PyTree
    ) -> tuple[jax.Array, jax.Array]:
        n, point = problem.num_examples, flat(params)

        # Row by row: XLA would make a temporary as large as the table for one product.
        def add(
            total: tuple[jax.Array, jax.Array], model: Model
        ) -> tuple[tuple[jax.Array, jax.Array], None]:
            return trees.add_scaled(total, 1 / n, (model.grad_at(point), model.hessian)), None

        zero = jnp.zeros_like(point)
        return lax.scan(add, (zero, jnp.diag(zero)), rows)[0]

    def _renew(self, problem: Problem, state: ModelState, index: jax.Array) -> ModelState:
        n, old, point = problem.num_examples, state.table.pending, flat(state.params)
        grad = flat(problem.row_grad(state.params, index))
        s, y = point - old.centre, grad - old.grad
        predicted = matmul(old.hessian, s)
        diagonal, unit = abs(jnp.diagonal(old.hessian)), _SIGNIFICANCE * jnp.finfo(s.dtype).eps
        sizes = abs(grad) + old.grad_size()
        found, found_size, expected, expected_size = trees.sums(
            s * y, abs(s) * sizes, s * predicted, s * s * diagonal
        )
        usable = found > unit * found_size
        gained = jnp.where(usable, y * lax.rsqrt(found), 0)
        # A singular B may have no curvature along s to lose.
        usable &= expected > unit * expected_size
        lost = jnp.where(usable, predicted * lax.rsqrt(expected), 0)

        # Adding first keeps the matrix in between positive definite.
        inverse, _ = add_rank_one(state.matrix, 1 / n, gained)
        inverse, definite = add_rank_one(inverse, -1 / n, lost)
        hessian = old.hessian + jnp.outer(gained, gained) - jnp.outer(lost, lost)
        inverse, hessian = select(definite, (inverse, hessian), (state.matrix, old.hessian))
        return state._replace(
            table=state.table._replace(pending=Model(point, grad, hessian)),
            matrix=inverse,
            move=matmul(inverse, predicted - y) / n,
        )


def iqn(initial_curvature: jax.Array | float | None = None, backend: str = "auto") -> Solver:
    """The incremental quasi-Newton method, which keeps a point z_i and a matrix B_i for each term.

    All z_i are the start at first. An iteration takes the next row j in cyclic order, so the key
    has no effect, and with s = w − z_j and y = ∇f_j(w) − ∇f_j(z_j) at the new w does

        w ← (Σ B_i)⁻¹ Σ (B_i z_i − ∇f_i(z_i)),
        B_j ← B_j + y yᵀ / yᵀs − B_j s sᵀB_j / sᵀB_j s,    z_j ← w.

    B_j stays as it is when yᵀs is negative or lost in rounding. A step costs O(d²), and the state
    holds n × (d² + 2d) numbers. The pass that makes the first models is not counted as an epoch.
    It has no line search, and may diverge from a distant start.

    Args:
        initial_curvature: None starts each B_i as ∇²f_i, since the method's guarantee needs it near
            that. A number above 0 starts it as that multiple of the identity.
        backend: `"auto"` or `"xla"`: there is no native kernel for this method.

    Examples:
        >>> import numpy as np, jaxsan
        >>> print(jaxsan.solve(jaxsan.glm(np.eye(4), [0, 1, 0, 1]), jaxsan.iqn()).status)
        converged

    References:
        Mokhtari, Eisen and Ribeiro, "IQN: An Incremental Quasi-Newton Method with Local
        Superlinear Convergence Rate", SIAM Journal on Optimization, 2018.
    """
    if initial_curvature is not None:
        initial_curvature = checks.positive("initial_curvature", initial_curvature)
    return IQN(initial_curvature, backend=backend)
