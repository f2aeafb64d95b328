"""Derivatives of a solution, by the implicit function theorem.

At the minimum ∇f(w, θ) = 0, so dw = −(∇²f)⁻¹ ∂∇f/∂θ · dθ. That needs only the solution: the
epochs are never differentiated, and nothing is stored for them.
"""

import functools
import warnings
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxsan._core import checks
from jaxsan._core.status import ConvergenceWarning, Status
from jaxsan._driver.no_derivative import refused_tangent
from jaxsan._driver.run import Run
from jaxsan._engine import inspection
from jaxsan._engine.metric import Metric
from jaxsan._jax import placement, programs, trees
from jaxsan._jax.control import TRACED
from jaxsan._jax.trees import PyTree
from jaxsan._problems.base import Problem
from jaxsan._problems.local_model import local_model
from jaxsan._problems.sums import second_derivatives

T = TypeVar("T")


def without_derivatives(inputs: T) -> T:
    return jax.tree.map(lambda x: lax.stop_gradient(x) if checks.is_traced(x) else x, inputs)


@jax.custom_jvp
def with_derivatives(run: Run, problem: Problem) -> Run:
    """`run`, with the derivatives of its `params` and `value` in all that `problem` holds.

    The solver's own numbers and the start are left out: the minimum does not depend on them.
    """
    return run


@functools.partial(with_derivatives.defjvp, symbolic_zeros=True)
@placement.with_standard_arithmetic
def _derivatives(primals: tuple[Run, Problem], tangents: Any) -> tuple[Run, Run]:
    run, problem = with_derivatives(*primals), primals[1]  # Again, for those of higher order.
    params, status = run.verdict.params, run.verdict.status
    found = (status == Status.CONVERGED) | (status == Status.PRECISION_LIMIT)
    if not checks.is_traced(found) and not found:
        message = (
            f"solve found no minimum, so its derivatives are NaN. {Status(int(status)).message}"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)

    if second_derivatives.may_be_missing(problem.part_shapes()):
        _check_second_derivatives(problem, params)
    leaves, structure = jax.tree.flatten(problem)
    changes = enumerate(jax.tree.leaves(tangents[1]))
    moving = {i: t for i, t in changes if not isinstance(t, SymbolicZero)}

    def at(moved: dict[int, jax.Array]) -> PyTree:
        given = [moved.get(i, x) for i, x in enumerate(leaves)]
        return _objective(jax.tree.unflatten(structure, given), params)

    _, (d_value, d_grad, d_bounds) = jax.jvp(at, ({i: leaves[i] for i in moving},), (moving,))
    d_params = _solve_hessian(problem, params, d_grad)
    d_params = d_params if d_bounds is None else trees.subtract(d_params, d_bounds)

    # With no minimum every derivative is NaN, also where a kink or a bound would make it zero.
    total = sum(jnp.sum(t) for t in moving.values() if t.dtype != jax.dtypes.float0)
    fault = total * jnp.where(found, 0.0, jnp.nan)
    tangent = jax.tree.map(functools.partial(refused_tangent, d_value), run)
    verdict = tangent.verdict._replace(
        params=jax.tree.map(lambda x: fault.astype(x.dtype) - x, d_params),
        value=(fault + d_value).astype(run.verdict.value.dtype),
    )
    return run, tangent._replace(verdict=verdict)


def _check_second_derivatives(problem: Problem, params: PyTree) -> None:
    def twice(problem: Problem, params: PyTree) -> PyTree:
        return jax.vjp(problem.grad, params)[1](params)

    try:
        jax.eval_shape(twice, problem, params)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            "The derivative of a solution needs the second derivatives of fun, and JAX cannot "
            "differentiate the backward rule of a custom_vjp in it. With diffrax, pass "
            "adjoint=diffrax.DirectAdjoint(). The fit itself and covariance need only gradients."
        ) from error


@programs.jit
def _objective(problem: Problem, params: PyTree) -> tuple[jax.Array, PyTree, PyTree | None]:
    """f, ∇f, and if there are bounds the parameters, of which those on a bound move with it."""
    params = problem.inside(params)
    return problem.value(params), problem.grad(params), problem.get_bounds() and params


@programs.jit
def _solve_hessian(problem: Problem, params: PyTree, rhs: PyTree) -> PyTree:
    layout = trees.Layout.of(params)
    fixed, point = without_derivatives((problem, params))

    def at_minimum(part: Problem, w: jax.Array) -> Metric:
        return inspection.metric_at_minimum(local_model(TRACED, part, layout), w)

    def off_null_space(v: jax.Array) -> jax.Array:
        return fixed.on_devices(
            lambda part, v: local_model(TRACED, part, layout).off_null_space(v), v
        )

    solve = functools.partial(
        inspection.solve_exactly,
        TRACED,
        fixed.on_devices(at_minimum, layout.flat(jnp, point)),
        off_null_space,
    )

    def grad(w: jax.Array) -> jax.Array:
        return layout.flat(jnp, problem.grad(layout.tree(w)))

    if second_derivatives.may_be_missing(problem.part_shapes()):
        # H is symmetric, so reverse mode serves too.
        pull_back = jax.vjp(grad, layout.flat(jnp, params))[1]

        def times(v: jax.Array) -> jax.Array:
            return pull_back(v)[0]
    else:
        times = jax.linearize(grad, layout.flat(jnp, params))[1]
    solve = placement.with_standard_arithmetic(solve)
    return layout.tree(lax.custom_linear_solve(times, layout.flat(jnp, rhs), solve, symmetric=True))
