"""The engine's pieces at a point that a run has reached: for a derivative, or another's stop."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxsan._engine import descent, epoch, stop
from jaxsan._engine.local_model import LocalModel
from jaxsan._engine.metric import Metric
from jaxsan._engine.model import Point, Rows
from jaxsan._engine.newton import newton_step
from jaxsan._engine.plan import plan
from jaxsan._engine.scaling import Scaling
from jaxsan._jax.control import Array, Control

_SEED = np.arange(2, dtype=np.uint32)
_MOST_PRODUCTS = 10_000


def examine(model: LocalModel, params: Array, start_size: Array) -> epoch.Outcome:
    """An epoch that takes no step, and so only judges `params`, as if the gradient were small."""
    zero, goal = model.dtype.type(0), stop.Goal(model.dtype.type(np.inf), start_size)
    anchor, no = Point(params, zero, 0 * params, zero, zero), np.False_
    request = epoch.Request(anchor, no, anchor.grad, no, zero, np.int32(0), np.True_)
    is_linear, record = model.columns is not None, epoch.first_record(model.dtype)
    memory = descent.empty_memory(model.control, model.num_params, model.dtype, is_linear)
    chosen = dataclasses.replace(plan(model), blocks=0, laps=0)
    return epoch.epoch(model, chosen, goal, _SEED, request, record, memory)[0]


def metric_at_minimum(model: LocalModel, params: Array) -> Metric:
    """With kinks, it holds still the parameters that sit on one."""
    chosen, scaling = plan(model), Scaling(model.control.xp.ones_like(params), np.True_, np.True_)
    # At a minimum the gradient is too small to put a floor under the curvature.
    zero, rows = model.dtype.type(0), Rows(np.int32(model.num_rows), _SEED)
    point = Point(params, zero, 0 * params, zero, zero)
    learned = model.learn(chosen, chosen.at_one_point(), point, scaling, np.False_, rows)[0]
    return model.on_face(learned, point)


def solve_exactly(
    control: Control,
    learned: Metric,
    seen: Callable[[Array], Array],
    multiply: Callable[[Array], Array],
    rhs: Array,
) -> Array:
    """For `lax.custom_linear_solve` in the Hessian. The solution is NaN if none is found."""
    xp, zero = control.xp, rhs.dtype.type(0)
    eps, tiny = float(np.finfo(rhs.dtype).eps), np.finfo(rhs.dtype).tiny
    scales = xp.where((learned.scales != 0) & (learned.roots > 0), 1 / learned.roots, 0)
    rhs = xp.where(learned.scales != 0, seen(rhs), 0)  # The others are held still.
    # At unit size, the squares of a tiny right-hand side cannot underflow.
    unit = xp.maximum(xp.abs(scales * rhs).max(), tiny)
    rhs = rhs / unit
    found = newton_step(
        control,
        lambda v: (seen(multiply(v)), zero),
        lambda v: seen(learned.solve(control, v)),
        rhs,
        damping=zero,
        rtol=eps**0.75,
        most_products=np.int32(min(100 + 20 * len(rhs), _MOST_PRODUCTS)),
        is_checked=np.True_,
    )
    is_solved = xp.abs(scales * (found.image - rhs)).max() <= eps ** (1 / 3)
    return xp.where(is_solved, unit * found.step, np.nan)
