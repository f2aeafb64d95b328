"""The directions along which a smooth f is searched: the quasi-Newton one, and Newton's."""

import functools
from typing import NamedTuple

from jaxsan._engine.local_model import LocalModel
from jaxsan._engine.metric import Metric
from jaxsan._engine.model import LinearMap, Point, Rows, with_group_hessian
from jaxsan._engine.newton import NewtonStep, newton_step
from jaxsan._engine.plan import Plan
from jaxsan._engine.rounding import Rounding, slope_rounding
from jaxsan._engine.secants import Secants
from jaxsan._jax.control import Array


class Accuracy(NamedTuple):
    """How well a Newton system is solved. These are options of `newton_step`."""

    damping: float
    rtol: float
    most_products: Array | int


def inverse_metric(
    model: LocalModel, plan: Plan, metric: Metric, secants: Secants | None
) -> LinearMap:
    """Applies the inverse of the metric, as any secants correct it."""
    control = model.control

    def solve(v: Array) -> Array:
        return model.off_class_shift(model.solve(metric, model.off_class_shift(v)))

    if secants is None:
        return solve
    if not plan.has_rough_metrics:
        return functools.partial(secants.solve, control, solve)
    factor = control.when(
        metric.is_rough, lambda: secants.best_factor(control, solve), model.number(1)
    )
    return functools.partial(secants.solve, control, lambda v: factor * solve(v))


def quasi_newton(model: LocalModel, point: Point, solve: LinearMap) -> Array:
    """It costs no pass."""
    return model.with_best_shift(point, solve(-point.grad))


def newton(
    model: LocalModel,
    point: Point,
    solve: LinearMap,
    rounding: Rounding,
    accuracy: Accuracy,
    rows: Rows | None = None,
) -> NewtonStep:
    """It costs a pass for each product. With a nonsmooth term, `solve` must fix the active set."""
    multiply, w = model.hessian_at(point.params, rows), point.params
    if model.nonsmooth is not None:
        of_groups = model.nonsmooth.group_hessian(w, point.grad, rounding.sqrt_diagonal)
        multiply = with_group_hessian(multiply, of_groups)
    # A linear model's metric is exact enough not to lead far along directions that f does not see.
    noise = None if model.columns else functools.partial(slope_rounding, model, rounding)
    return newton_step(
        model.control, multiply, solve, -point.grad, rounding=noise, **accuracy._asdict()
    )


def newton_or_quasi_newton(
    model: LocalModel,
    point: Point,
    solve: LinearMap,
    rounding: Rounding,
    accuracy: Accuracy,
    rows: Rows | None = None,
) -> tuple[Array, Array]:
    """Newton's direction if it leads down, and the Hessian products that it took."""
    found = newton(model, point, solve, rounding, accuracy, rows)
    # Along a direction that f does not see, Newton's step may be long, and is then all noise.
    fall = -model.control.dot(point.grad, found.step)
    leads_down = fall > slope_rounding(model, rounding, found.step)
    direction = model.control.when(~leads_down, lambda: solve(-point.grad), found.step)
    return model.with_best_shift(point, direction), found.products
