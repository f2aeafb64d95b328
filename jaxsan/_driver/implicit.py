"""Derivatives of a solution, by the implicit function theorem.

At the minimum ∇f(w, θ) = 0, so dw = −(∇²f)⁻¹ ∂∇f/∂θ · dθ. That needs only the solution: the
epochs are never differentiated, and nothing is stored for them.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxsan import _checks, _placement, _trees
from jaxsan._driver.loop import Run
from jaxsan._driver.no_derivative import refused_tangent
from jaxsan._problems import hessian
from jaxsan._problems.base import Problem
from jaxsan._status import ConvergenceWarning, Status
from jaxsan._trees import PyTree


def differentiable(solve: Callable[[], Run], problem: Problem) -> Run:
    """`solve()`, with the derivatives of its `params` and `value` in all that `problem` holds."""
    solve_with, inputs = _explicit(solve)
    run = solve_with(lax.stop_gradient(inputs))
    # The solver's own numbers and the start are left out: the minimum does not depend on them.
    objective, theta = _explicit(lambda w: _objective(problem, w), run.verdict.params)
    steer, fixed = _explicit(lambda w: _preconditioner(problem, w), run.verdict.params)
    return _attach(objective, steer, run, theta, lax.stop_gradient(fixed))


# Under jit so that they are traced once, and not by every call that is never differentiated.
_objective = jax.jit(lambda problem, params: (problem.value(params), problem.grad(params)))
_preconditioner = jax.jit(
    lambda problem, params: problem.preconditioner(params, problem.grad(params))
)


def _explicit(fun: Callable[..., Any], *example: Any) -> tuple[Callable[..., Any], list[Any]]:
    """`fun` with the arrays that it closes over as a first argument, and those arrays.

    `jax.closure_convert` would leave out integer and batched tracers, which then leak.
    """
    closed, shapes = jax.make_jaxpr(fun, return_shape=True)(*example)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)

    def converted(arrays: list[Any], *arguments: Any) -> Any:
        outputs = jax.core.eval_jaxpr(jaxpr, arrays, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, outputs)

    return converted, list(closed.consts)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _attach(objective: Any, steer: Any, run: Run, theta: list[Any], fixed: list[Any]) -> Run:
    return run


@functools.partial(_attach.defjvp, symbolic_zeros=True)
@_placement.with_standard_promotion
def _attach_jvp(objective: Any, steer: Any, primals: Any, tangents: Any) -> tuple[Run, Run]:
    _, theta, fixed = primals
    run = _attach(objective, steer, *primals)  # Again, for derivatives of higher order.
    params, status = run.verdict.params, run.verdict.status
    found = (status == Status.CONVERGED) | (status == Status.PRECISION_LIMIT)
    if not _checks.is_traced(found) and not found:
        message = (
            f"solve found no minimum, so its derivatives are NaN. {Status(int(status)).message}"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)

    moving = {i: t for i, t in enumerate(tangents[1]) if not isinstance(t, SymbolicZero)}

    def at(moved: dict[int, Any]) -> Any:
        return objective([moved.get(i, x) for i, x in enumerate(theta)], params)

    _, (d_value, d_grad) = jax.jvp(at, ({i: theta[i] for i in moving},), (moving,))
    preconditioner = steer(fixed, lax.stop_gradient(params))
    d_params = _solve_hessian(lambda w: objective(theta, w)[1], params, d_grad, preconditioner)

    factor = jnp.where(found, 1.0, jnp.nan)
    tangent = jax.tree.map(functools.partial(refused_tangent, d_value), run)
    verdict = tangent.verdict._replace(
        params=_trees.scale(-factor, d_params),
        value=(factor * d_value).astype(run.verdict.value.dtype),
    )
    return run, tangent._replace(verdict=verdict)


def _solve_hessian(
    grad: Callable[[PyTree], PyTree], params: PyTree, rhs: PyTree, preconditioner: Any
) -> PyTree:
    point, unravel = ravel_pytree(params)
    _, times = jax.linearize(lambda w: ravel_pytree(grad(unravel(w)))[0], point)
    solve = _placement.with_standard_promotion(
        functools.partial(hessian.solve, preconditioner=preconditioner)
    )
    return unravel(lax.custom_linear_solve(times, ravel_pytree(rhs)[0], solve, symmetric=True))
