"""The strongest penalty of a default grid, beyond which little or nothing of the fit is left."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsan._engine.local_model import LocalModel
from jaxsan._engine.model import Point
from jaxsan._jax import programs
from jaxsan._jax.control import HOST, TRACED, Control
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._problems.base import Problem
from jaxsan._problems.local_model import local_model
from jaxsan._solvers.adaptive.solver import adaptive_san, is_on_host

SPARSE_RANGE, SMOOTH_RANGE = 1e-3, 1e-4  # The default grid's last strength over its first.
_OVER_CURVATURE = 10  # A smooth penalty this much stiffer than the loss leaves little of the fit.


def measured(problem: Problem, params: PyTree, compute: Callable[[LocalModel, Point], Any]) -> Any:
    """`compute` on the problem's local model, and its point at `params`."""
    if not is_on_host(problem, params):
        return _traced_at(problem, params, compute)
    with programs.on_host():
        return _of_part(HOST, compute, adaptive_san()._bind(problem), params)


@functools.partial(jax.jit, static_argnums=2)
def _traced_at(problem: Problem, params: PyTree, compute: Callable[..., Any]) -> Any:
    return problem.on_devices(functools.partial(_of_part, TRACED, compute), params)


def _of_part(control: Control, compute: Callable[..., Any], part: Problem, params: PyTree) -> Any:
    layout = Layout.of(params)
    model = local_model(control, part, layout)
    return compute(model, model.evaluate(layout.flat(control.xp, params), None))


def zeroing_strength(unit: Any, null: Point) -> tuple[Any, Any]:
    """From a linear model at a strength of 1, and the fit of its free parameters alone.

    Also whether there is such a strength, as there is not with an `l1_ratio` of 0.
    """
    xp, thresholds = unit.control.xp, unit.kinks.thresholds
    is_exact, ridges = xp.any(thresholds > 0), unit.penalty.curvature(null.params).ravel()
    thresholds = xp.where(is_exact, thresholds, SPARSE_RANGE * ridges)
    top = xp.max(xp.abs(null.smooth_grad) / xp.where(thresholds > 0, thresholds, np.inf))
    return xp.where(top > 0, top, 1).astype(unit.dtype), is_exact


def stiff_strength(bare: LocalModel, point: Point) -> Any:
    """From the loss's curvature along its gradient."""
    direction = point.grad / point.grad_norm
    of_loss = bare.control.dot(direction, bare.hessian_at(point.params, None)(direction)[0])
    top = _OVER_CURVATURE * abs(of_loss)
    return bare.control.xp.where((top > 0) & (top < np.inf), top, 1).astype(bare.dtype)
