"""The engine's pieces at a point that something else has reached: another solver, or a fit."""

import numpy as np

from jaxsan._engine import convergence
from jaxsan._engine.accuracy import Goal
from jaxsan._engine.local_model import LocalModel
from jaxsan._engine.metric import Metric
from jaxsan._engine.model import LinearMap, Point
from jaxsan._engine.newton import newton_step
from jaxsan._engine.plan import plan
from jaxsan._engine.progress import Record
from jaxsan._engine.rounding import is_rounding_error, rounding_at
from jaxsan._jax.control import FALSE, Array, Control

_MOST_PRODUCTS = 10_000


def judge(
    model: LocalModel, goal: Goal, point: Point, record: Record, is_last: Array
) -> tuple[Array, Array]:
    """The status that an epoch would give `point`, and the culprits if there is no minimum."""
    control, chosen = model.control, plan(model)
    nothing, is_small = convergence.untested(model, goal, point), point.grad_norm <= goal.tol

    def tested() -> tuple[convergence.Test, Array]:
        metric = model.metric_at(chosen, point, chosen.for_judging())
        rounding = rounding_at(model, point, metric.sqrt_diagonal)
        # With all of `tol`, a slow run would seem to be at the floor just before it converged.
        is_at_floor = is_rounding_error(model, point.grad, rounding, goal.tol / 2, record.is_slow)
        is_level = is_small | is_at_floor
        options = {"is_due": is_level, "may_wait": FALSE, "may_escape": FALSE}
        test = convergence.test(model, chosen, goal, metric, None, point, **options)
        return test, is_level

    may_end = is_small | is_last if goal.start_size is None else FALSE
    test, is_level = control.when(~may_end, tested, (nothing, is_small))
    status = convergence.status(model, goal, record, test, convergence.Signs(is_level, is_last))
    return status, test.culprits


def metric_at_minimum(model: LocalModel, params: Array) -> Metric:
    """It holds still the parameters that sit on a kink or a bound."""
    # At a minimum the gradient is too small to put a floor under the curvature.
    zero = model.number(0)
    point = Point(params, zero, model.control.xp.zeros_like(params), zero, zero)
    return model.restricted(model.metric_at(plan(model), point), point)


def solve_exactly(
    control: Control, metric: Metric, project: LinearMap, multiply: LinearMap, rhs: Array
) -> Array:
    """Solves a system in the Hessian, off the directions that `project` removes, or gives NaN."""
    xp, limits = control.xp, np.finfo(rhs.dtype)
    is_free, eps = metric.scales != 0, float(limits.eps)
    scales = xp.where(is_free & (metric.sqrt_diagonal > 0), 1 / metric.sqrt_diagonal, 0)
    rhs = xp.where(is_free, project(rhs), 0)
    # At unit size, the squares of a tiny right-hand side cannot underflow.
    unit = xp.maximum(xp.abs(scales * rhs).max(), limits.tiny)
    rhs = rhs / unit
    solution = newton_step(
        control,
        lambda v: project(multiply(v)),
        lambda v: project(metric.solve(control, v)),
        rhs,
        damping=0,
        rtol=eps**0.75,
        most_products=min(100 + 20 * len(rhs), _MOST_PRODUCTS),
    ).step
    is_solved = xp.abs(scales * (project(multiply(solution)) - rhs)).max() <= eps ** (1 / 3)
    return xp.where(is_solved, unit * solution, np.nan)
