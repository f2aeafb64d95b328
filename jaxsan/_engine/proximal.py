"""The proximal Newton step of any function with a nonsmooth term, and its metric.

With few parameters the model's Hessian is a matrix, which the secants correct, and a step costs no
pass. With many, an epoch's first step uses f's own Hessian by products, which undoes correlation.
The others are projected quasi-Newton steps, which are far cheaper where f is not convex.
"""

import functools

import numpy as np

from jaxsan._engine import active_set, metric
from jaxsan._engine.metric import Metric
from jaxsan._engine.model import Function, GroupHessian, LinearMap, Nonsmooth, Point
from jaxsan._engine.newton import MOST_PRODUCTS
from jaxsan._engine.secants import Secants
from jaxsan._jax.control import Array, Control, single


def step(
    model: Function, point: Point, learned: Metric, secants: Secants, is_thorough: Array
) -> tuple[Array, Array]:
    """The minimum of the model, and the passes that it cost."""
    control, nonsmooth, w = model.control, model.nonsmooth, point.params
    assert nonsmooth is not None
    # A held parameter may have an infinite slope, as a square root has at zero.
    largest = np.finfo(model.dtype).max ** 0.5
    point = point._replace(smooth_grad=control.xp.clip(point.smooth, -largest, largest))
    if learned.hessian is not None:
        return _by_matrix(model, nonsmooth, point, learned.hessian, secants), single(0)
    by_products = functools.partial(_by_products, model, nonsmooth, point, learned)
    if nonsmooth.group_hessian(w, point.grad, learned.sqrt_diagonal) is not None:
        return by_products()  # No projection takes a group to zero.
    target = control.when(
        ~is_thorough, lambda: _by_secants(control, nonsmooth, point, learned, secants), w
    )
    is_downhill = control.dot(point.grad, target - w) < 0
    return control.when(~is_downhill, by_products, (target, single(0)))


def _by_secants(
    control: Control, nonsmooth: Nonsmooth, point: Point, learned: Metric, secants: Secants
) -> Array:
    xp, w = control.xp, point.params
    low, high = nonsmooth.smooth_box(w, point.grad)
    scales = diagonal_scales(control, learned.sqrt_diagonal, low < high, None)
    factor = secants.best_factor(control, lambda v: scales * (scales * v))
    move = secants.solve(control, lambda v: factor * scales * (scales * v), -point.grad)
    return xp.minimum(xp.maximum(w + move, low), high)


def _by_products(
    model: Function, nonsmooth: Nonsmooth, point: Point, learned: Metric
) -> tuple[Array, Array]:
    def solver_on(is_free: Array, group_hessian: GroupHessian | None) -> LinearMap:
        scales = diagonal_scales(model.control, learned.sqrt_diagonal, is_free, group_hessian)
        return lambda v: scales * (scales * v)

    w, times = point.params, model.hessian_at(point.params, None)
    target, products = active_set.minimise(
        model.control, nonsmooth, times, solver_on, point, w, learned.sqrt_diagonal, MOST_PRODUCTS
    )
    return target, products.astype(np.float32)


def _by_matrix(
    model: Function, nonsmooth: Nonsmooth, point: Point, hessian: Array, secants: Secants
) -> Array:
    control, xp, w = model.control, model.control.xp, point.params
    is_free = xp.less(*nonsmooth.smooth_box(w, point.grad))
    own = metric.full(
        control, _without(control, hessian, is_free), model.product_eps, _floor(point)
    )
    root = own.vectors / xp.sqrt(own.factors)[:, None] * xp.where(own.scales > 0, 1 / own.scales, 0)
    root = secants.applied_to(control, root, is_free)
    matrix = _without(control, control.dot(root.T, root), is_free)

    def solver_on(is_free: Array, group_hessian: GroupHessian | None) -> LinearMap:
        whole = matrix if group_hessian is None else matrix + group_hessian.blocks(1)[0]
        whole = xp.where(is_free[:, None] & is_free, whole, xp.eye(len(w), dtype=w.dtype))
        inverse = control.inverse_root(whole[None], is_free)[0] * is_free
        return lambda v: control.dot(control.dot(inverse, v), inverse)

    def by_root(v: Array) -> Array:
        return control.dot(control.dot(root, v), root)

    sqrt_diagonal = xp.sqrt(matrix.diagonal())
    return active_set.minimise(control, nonsmooth, by_root, solver_on, point, w, sqrt_diagonal)[0]


def full(model: Function, hessian: Array, point: Point) -> tuple[Metric, Array]:
    """The metric of H on what is free at `point`, and the mask of that.

    At a minimum H need only be positive there, so the active set is cut loose from it.
    """
    control, xp, nonsmooth, w = model.control, model.control.xp, model.nonsmooth, point.params
    assert nonsmooth is not None
    is_free, floor = xp.less(*nonsmooth.smooth_box(w, point.grad)), _floor(point)
    if point.smooth_grad is not None:  # Nothing presses these to their bounds, as at a saddle.
        nudge = xp.full_like(w, np.finfo(w.dtype).tiny ** 0.5)
        is_loose = (nonsmooth.subgradient(w, nudge) != 0) | (nonsmooth.subgradient(w, -nudge) != 0)
        is_free |= is_loose & (point.smooth_grad == 0)
    sqrt_diagonal = xp.sqrt(xp.maximum(xp.abs(hessian.diagonal()), floor))
    group_hessian = nonsmooth.group_hessian(w, point.grad, sqrt_diagonal)
    whole = hessian if group_hessian is None else hessian + group_hessian.blocks(1)[0]
    learned = metric.full(control, _without(control, whole, is_free), model.product_eps, floor, w)
    sqrt_diagonal = learned.sqrt_diagonal if group_hessian is None else sqrt_diagonal
    return learned._replace(sqrt_diagonal=sqrt_diagonal, hessian=hessian), is_free


def restricted(model: Function, learned: Metric, point: Point) -> Metric:
    control, nonsmooth, w = model.control, model.nonsmooth, point.params
    assert nonsmooth is not None
    if learned.hessian is not None:
        new, is_free = full(model, learned.hessian, point)
        spectrum = learned.spectrum
        if spectrum is not None and new.spectrum is not None:
            spectrum = spectrum._replace(lowest=new.spectrum.lowest)
        return new._replace(scales=new.scales * is_free, spectrum=spectrum)
    is_free = control.xp.less(*nonsmooth.smooth_box(w, point.grad))
    group_hessian = nonsmooth.group_hessian(w, point.grad, learned.sqrt_diagonal)
    return learned._replace(
        scales=diagonal_scales(control, learned.sqrt_diagonal, is_free, group_hessian)
    )


def _floor(point: Point) -> Array:
    return metric.floor_at(point.params, point.grad)


def _without(control: Control, matrix: Array, is_free: Array) -> Array:
    """Of the other rows and columns, only the size of the diagonal is left."""
    xp = control.xp
    return xp.where(is_free[:, None] & is_free, matrix, xp.diag(xp.abs(matrix.diagonal())))


def diagonal_scales(
    control: Control, sqrt_diagonal: Array, is_free: Array, group_hessian: GroupHessian | None
) -> Array:
    """Those of a diagonal metric that holds the active set still."""
    xp = control.xp
    sqrt_diagonal = (
        sqrt_diagonal
        if group_hessian is None
        else xp.hypot(sqrt_diagonal, xp.sqrt(group_hessian.diagonal()))
    )
    return xp.where(is_free & (sqrt_diagonal > 0), 1 / sqrt_diagonal, 0)
