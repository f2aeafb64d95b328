"""The strongest penalty of a default grid, beyond which little or nothing of the fit is left."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsan._core import checks
from jaxsan._engine.local_model import LocalModel
from jaxsan._engine.model import Point
from jaxsan._jax import programs
from jaxsan._jax.control import HOST, TRACED, Array, Control, integer
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._problems.base import Problem
from jaxsan._problems.local_model import local_model
from jaxsan._problems.penalties import ElasticNet, Penalty, sum_of
from jaxsan._solvers.adaptive.solver import adaptive_san, is_on_host

SPARSE_RANGE, SMOOTH_RANGE = 1e-3, 1e-4  # The default grid's last strength over its first.
_OVER_CURVATURE = 10  # A smooth penalty this much stiffer than the loss leaves little of the fit.
_HALVINGS = 60


class _Bracket(NamedTuple):
    low: Array
    high: Array
    halvings: Array


def measured(problem: Problem, params: PyTree, compute: Callable[[LocalModel, Point], Any]) -> Any:
    """`compute` on the problem's local model, and its point at `params`."""
    if not is_on_host(problem, params):
        return _traced_at(problem, params, compute)
    with programs.on_host():
        return _of_part(HOST, compute, adaptive_san()._bind(problem), params)


@functools.partial(programs.jit, static_argnums=2)
def _traced_at(problem: Problem, params: PyTree, compute: Callable[..., Any]) -> Any:
    return problem.on_devices(functools.partial(_of_part, TRACED, compute), params)


def _of_part(control: Control, compute: Callable[..., Any], part: Problem, params: PyTree) -> Any:
    layout = Layout.of(params)
    model = local_model(control, part, layout)
    return compute(model, model.evaluate(layout.flat(control.xp, params), None))


def nonsmooth_part(penalty: Penalty) -> tuple[Penalty, Array]:
    """The terms that set coefficients to zero, and whether they can: not at an `l1_ratio` of 0."""
    terms = [x for x in penalty.terms if not x.is_smooth]
    is_exact: Any = np.True_
    for k, term in enumerate(terms):
        if isinstance(term, ElasticNet):
            ratio = term.l1_ratio if checks.is_traced(term.l1_ratio) else np.asarray(term.l1_ratio)
            terms[k] = dataclasses.replace(term, l1_ratio=ratio + SPARSE_RANGE * (ratio == 0))
            is_exact = ratio > 0
    return sum_of(terms), is_exact


def emptied(unit: Any, point: Point) -> Array:
    """The parameters, with zeros where the kinks press on them."""
    return unit.control.xp.where(unit.nonsmooth.least_slopes(point.params) > 0, 0, point.params)


def zeroing_strength(unit: Any, null: Point) -> Array:
    """From the model at a strength of 1, and the fit of its free parameters alone."""
    control, xp, nonsmooth, w = unit.control, unit.control.xp, unit.nonsmooth, null.params
    slopes = nonsmooth.least_slopes(w)
    pulls = nonsmooth._replace(thresholds=None, groups=None).subgradient(w, null.smooth_grad)
    top = xp.max(xp.abs(pulls) / xp.where(slopes > 0, slopes, np.inf))

    def halve(s: _Bracket) -> _Bracket:
        middle = (s.low + s.high) / 2
        moves = xp.any((nonsmooth.subgradient(w, pulls / middle) != 0) & (slopes > 0) & (w == 0))
        s = control.select(moves, s._replace(low=middle), s._replace(high=middle))
        return s._replace(halvings=s.halvings + 1)

    # The members of a group share its threshold, so that is too high.
    if nonsmooth.groups is not None:
        first = _Bracket(0 * top, top, integer(0))
        top = control.loop(lambda s: s.halvings < _HALVINGS, halve, first).high
    return xp.where(top > 0, top, 1).astype(unit.dtype)


def stiff_strength(bare: LocalModel, point: Point) -> Any:
    """From the loss's curvature along its gradient."""
    direction = point.grad / point.grad_norm
    of_loss = bare.control.dot(direction, bare.hessian_at(point.params, None)(direction))
    top = _OVER_CURVATURE * abs(of_loss)
    return bare.control.xp.where((top > 0) & (top < np.inf), top, 1).astype(bare.dtype)
