"""The engine's pieces at a point that a run has reached: for a derivative, or another's stop."""

from collections.abc import Callable

import numpy as np

from jaxsan._engine import descent, epoch, learning, stop
from jaxsan._engine.control import Array
from jaxsan._engine.model import LocalModel, Point, Rows
from jaxsan._engine.newton import newton_step
from jaxsan._engine.plan import plan
from jaxsan._engine.scaling import Scaling

_SEED = np.arange(2, dtype=np.uint32)
_MOST_PRODUCTS = 10_000


def examine(model: LocalModel, params: Array, start_size: Array) -> epoch.Outcome:
    """An epoch that takes no step, and so only judges `params`, as if the gradient were small."""
    zero, goal = model.dtype.type(0), stop.Goal(model.dtype.type(np.inf), start_size)
    anchor = Point(params, zero, 0 * params, zero)
    request = epoch.Request(anchor, np.False_, 0 * params, np.int32(0), np.True_)
    memory = descent.empty_memory(model.control, model.num_params, model.dtype)
    record = epoch.first_record(model.dtype)
    return epoch.epoch(model, plan(model)._replace(blocks=0), goal, _SEED, request, record, memory)[
        0
    ]


def hessian_solver(model: LocalModel, params: Array) -> Callable[[Callable, Array], Array]:
    """For `lax.custom_linear_solve` in ∇²f(params). The solution is NaN if none is found."""
    control, xp, chosen = model.control, model.control.xp, plan(model)
    scaling = Scaling(xp.ones_like(params), np.True_, np.True_)
    # At a minimum the gradient is too small to put a floor under the curvature.
    zero, rows = model.dtype.type(0), Rows(np.int32(model.num_rows), _SEED)
    point = Point(params, zero, 0 * params, zero)
    learned = learning.learn(model, chosen, chosen.at_one_point(), point, scaling, np.False_, rows)[
        0
    ]
    eps = float(np.finfo(model.dtype).eps)

    def in_metric(v: Array) -> Array:
        return learned.solve(control, v)

    def solve(multiply: Callable[[Array], Array], rhs: Array) -> Array:
        # At unit size, the squares of a tiny right-hand side cannot underflow.
        unit = xp.maximum(xp.abs(learned.scales * rhs).max(), np.finfo(model.dtype).tiny)
        rhs = rhs / unit
        found = newton_step(
            control,
            lambda v: (multiply(v), zero),
            in_metric,
            rhs,
            in_metric(rhs),
            damping=zero,
            rtol=eps**0.75,
            most_products=np.int32(min(100 + 20 * model.num_params, _MOST_PRODUCTS)),
            is_checked=np.True_,
        )
        is_solved = xp.abs(learned.scales * (found.image - rhs)).max() <= eps ** (1 / 3)
        return xp.where(is_solved, unit * found.step, np.nan)

    return solve
