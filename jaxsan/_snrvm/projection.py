"""One projection onto a sketched Newton system."""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxsan._core.status import Status, code, flag
from jaxsan._jax import memory, trees
from jaxsan._jax.linalg import matmul
from jaxsan._jax.trees import PyTree, flat
from jaxsan._snrvm.distributions import Linear, Pair
from jaxsan._snrvm.system import System, num_equations


def linearise(F: System, x: PyTree, sketch: Linear) -> tuple[jax.Array, jax.Array]:
    """SᵀF(x), and the (τ, p) matrix SᵀJ from τ VJPs."""
    point, unravel = ravel_pytree(x)
    residual, pull = jax.vjp(lambda v: flat(sketch(F(unravel(v)))).astype(point.dtype), point)
    size = residual.size
    if not size:
        raise ValueError("The sketch returned nothing; it must keep at least one equation.")
    nbytes = size * (2 * point.size + num_equations(F, x) + 3 * size) * point.dtype.itemsize
    memory.check_fits(nbytes, f"A sketch of {size:,} equations", "Use a smaller sketch.")
    return residual, jax.vmap(pull)(jnp.eye(size, dtype=point.dtype))[0]


def solve_metric(inverse: Linear | None, x: PyTree, rows: jax.Array) -> jax.Array:
    """W⁻¹ times each row."""
    if inverse is None:
        return rows
    unravel = ravel_pytree(x)[1]

    def solve(row: jax.Array) -> jax.Array:
        result = inverse(unravel(row))
        if jax.tree.map(jnp.shape, result) != jax.tree.map(jnp.shape, x):
            raise ValueError(
                f"inverse_metric returned {trees.describe(result)}; it must be shaped like x, "
                f"{trees.describe(x)}."
            )
        return flat(result).astype(row.dtype)

    return jax.vmap(solve)(rows)


def _multipliers(gram: jax.Array, residual: jax.Array) -> tuple[jax.Array, jax.Array]:
    """gram† · residual, up to a null vector of `gram`, and whether `gram` is indefinite."""
    diagonal = jnp.abs(jnp.diagonal(gram))
    # The rank is judged at unit diagonal, or an equation in small units would count as absent.
    scale = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    values, vectors = jnp.linalg.eigh(scale[:, None] * gram * scale)
    vectors = scale[:, None] * vectors
    eps, largest = jnp.finfo(gram.dtype).eps, jnp.max(jnp.abs(values))
    kept = values > 4 * len(values) * eps * largest
    # Null vectors come first. Removing them from the residual gives equations that contradict
    # each other their least-squares solution in the user's units, as the pseudo-inverse does.
    null = jnp.where(kept, 0, jnp.linalg.qr(vectors)[0])
    residual = residual - matmul(null, matmul(residual, null))
    weights = jnp.where(kept, matmul(residual, vectors) / jnp.where(kept, values, 1), 0)
    return matmul(vectors, weights), values[0] < -jnp.sqrt(eps) * largest


def direction(F: System, x: PyTree, pair: Pair) -> tuple[PyTree, jax.Array]:
    """−W⁻¹JᵀS (SᵀJ W⁻¹JᵀS)† SᵀF(x), and a status code."""
    residual, rows = linearise(F, x, pair[0])
    # Scaled rows have the same solutions, and their squares neither overflow nor underflow.
    unit = jnp.max(jnp.abs(rows))
    unit = jax.lax.stop_gradient(jnp.where(unit > 0, unit, 1))
    residual, rows = residual / unit, rows / unit
    solved = solve_metric(pair[1], x, rows)
    multipliers, indefinite = _multipliers(matmul(rows, solved.T), residual)
    status = flag(code(Status.RUNNING), ~trees.all_finite((residual, rows)), Status.DIVERGED)
    status = flag(status, indefinite | ~trees.all_finite(solved), Status.NEGATIVE_CURVATURE)
    return ravel_pytree(x)[1](-matmul(multipliers, solved)), status
