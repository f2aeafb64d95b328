"""The proximal Newton step of any function with kinks, and its metric on a face.

With few parameters the model's Hessian is a matrix, which the secants correct, and a step costs no
pass. With many, an epoch's first step uses f's own Hessian by products, which undoes correlation.
The others are projected quasi-Newton steps, which are far cheaper where f is not convex.
"""

import functools
from collections.abc import Callable

import numpy as np

from jaxsan._engine import faces, metric
from jaxsan._engine.metric import Metric
from jaxsan._engine.model import Bend, Function, Kinks, Point
from jaxsan._engine.newton import MOST_PRODUCTS
from jaxsan._engine.secants import Secants
from jaxsan._jax.control import Array, Control


def step(
    model: Function, point: Point, learned: Metric, secants: Secants, is_thorough: Array
) -> tuple[Array, Array]:
    """The minimum of the model, and the passes that it cost."""
    control, kinks, w = model.control, model.kinks, point.params
    assert kinks is not None
    # A held parameter may have an infinite slope, as a square root has at zero.
    largest = np.finfo(model.dtype).max ** 0.5
    point = point._replace(smooth_grad=control.xp.clip(point.smooth_grad, -largest, largest))
    if learned.hessian is not None:
        return _by_matrix(model, kinks, point, learned, secants), np.float32(0)
    by_products = functools.partial(_by_products, model, kinks, point, learned)
    if kinks.bend(w, point.grad, learned.roots) is not None:  # No projection takes a group to zero.
        return by_products()
    target = control.when(
        ~is_thorough, lambda: _by_secants(control, kinks, point, learned, secants), w
    )
    is_downhill = control.dot(point.grad, target - w) < 0
    return control.when(~is_downhill, by_products, (target, np.float32(0)))


def _by_secants(
    control: Control, kinks: Kinks, point: Point, learned: Metric, secants: Secants
) -> Array:
    xp, w = control.xp, point.params
    low, high = kinks.face(w, point.grad)
    scales = diagonal_scales(control, learned.roots, low < high, None)
    stretch = secants.stretch(control, lambda v: scales * (scales * v))
    move = secants.solve(control, lambda v: stretch * scales * (scales * v), -point.grad)
    return xp.minimum(xp.maximum(w + move, low), high)


def _by_products(
    model: Function, kinks: Kinks, point: Point, learned: Metric
) -> tuple[Array, Array]:
    def solver_on(is_free: Array, bend: Bend | None) -> Callable[[Array], Array]:
        scales = diagonal_scales(model.control, learned.roots, is_free, bend)
        return lambda v: scales * (scales * v)

    w, times = point.params, model.hessian_at(point.params, None)
    target, products = faces.minimise(
        model.control, kinks, times, solver_on, point, w, learned.roots, int(MOST_PRODUCTS)
    )
    return target, products.astype(np.float32)


def _by_matrix(
    model: Function, kinks: Kinks, point: Point, learned: Metric, secants: Secants
) -> Array:
    control, xp, w = model.control, model.control.xp, point.params
    is_free = xp.less(*kinks.face(w, point.grad))
    own = metric.full(control, _without(control, learned.hessian, is_free), _floor(point))
    root = own.vectors / xp.sqrt(own.factors)[:, None] * xp.where(own.scales > 0, 1 / own.scales, 0)
    root = secants.applied_to(control, root, is_free)
    matrix = _without(control, control.dot(root.T, root), is_free)

    def solver_on(is_free: Array, bend: Bend | None) -> Callable[[Array], Array]:
        bent = matrix if bend is None else matrix + bend.blocks(1)[0]
        bent = xp.where(is_free[:, None] & is_free, bent, xp.eye(len(w), dtype=w.dtype))
        inverse = control.inverse_root(bent[None], is_free)[0] * is_free
        return lambda v: control.dot(control.dot(inverse, v), inverse)

    def by_root(v: Array) -> tuple[Array, Array]:
        return control.dot(control.dot(root, v), root), model.dtype.type(0)

    roots = xp.sqrt(matrix.diagonal())
    return faces.minimise(control, kinks, by_root, solver_on, point, w, roots)[0]


def full(model: Function, hessian: Array, point: Point) -> tuple[Metric, Array]:
    """The metric of H on the face of `point`, and the mask of what is free there.

    At a minimum H need only be positive on the face, so the others are cut loose from it.
    """
    control, xp, kinks, w = model.control, model.control.xp, model.kinks, point.params
    assert kinks is not None
    is_free, floor = xp.less(*kinks.face(w, point.grad)), _floor(point)
    if point.smooth_grad is not None:  # Nothing presses these to their bounds, as at a saddle.
        nudge = xp.full_like(w, np.finfo(w.dtype).tiny ** 0.5)
        is_loose = (kinks.subgradient(w, nudge) != 0) | (kinks.subgradient(w, -nudge) != 0)
        is_free |= is_loose & (point.smooth_grad == 0)
    roots = xp.sqrt(xp.maximum(xp.abs(hessian.diagonal()), floor))
    bend = kinks.bend(w, point.grad, roots)
    bent = hessian if bend is None else hessian + bend.blocks(1)[0]
    learned = metric.full(control, _without(control, bent, is_free), floor)
    roots = learned.roots if bend is None else roots
    return learned._replace(roots=roots, hessian=hessian), is_free


def on_face(model: Function, learned: Metric, point: Point) -> Metric:
    control, kinks, w = model.control, model.kinks, point.params
    assert kinks is not None
    if learned.hessian is not None:
        new, is_free = full(model, learned.hessian, point)
        return new._replace(scales=new.scales * is_free, health=learned.health)
    is_free = control.xp.less(*kinks.face(w, point.grad))
    bend = kinks.bend(w, point.grad, learned.roots)
    return learned._replace(scales=diagonal_scales(control, learned.roots, is_free, bend))


def _floor(point: Point) -> Array:
    return metric.floor_at(point.params, point.grad)


def _without(control: Control, matrix: Array, is_free: Array) -> Array:
    """Of the other rows and columns, only the size of the diagonal is left."""
    xp = control.xp
    return xp.where(is_free[:, None] & is_free, matrix, xp.diag(xp.abs(matrix.diagonal())))


def diagonal_scales(control: Control, roots: Array, is_free: Array, bend: Bend | None) -> Array:
    """Those of a diagonal metric on a face."""
    xp = control.xp
    roots = roots if bend is None else xp.hypot(roots, xp.sqrt(bend.diagonal()))
    return xp.where(is_free & (roots > 0), 1 / roots, 0)
