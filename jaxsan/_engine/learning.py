"""Learns a metric for any function, from its Hessian products.

With few parameters that is the Hessian itself. With many, products with random signs first find
the scales of the parameters, and a sketch may then find the largest curvatures.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxsan._engine import metric as metrics
from jaxsan._engine import proximal, scaling, symmetry
from jaxsan._engine.metric import Learned, Metric
from jaxsan._engine.model import Function, Point, Rows
from jaxsan._engine.plan import Plan, Stage
from jaxsan._engine.scaling import PROBES, Scaling
from jaxsan._jax import hashing
from jaxsan._jax.control import TRUE, Array, integer, single

_MOST_ROUNDS = 8  # Of equilibration. Each halves the digits by which the scales are off.
_PRODUCTS_A_PASS = 32  # So many products of a sketch are taken on one reading of a row.


class _Source(NamedTuple):
    """Where the products come from.

    Attributes:
        point: Where H is taken.
        floor: What is added to its diagonal.
        rows: A block, or None for all the rows.
        sample: A sample of at most as many, or None for all the rows.
        seed: Of the random signs.
    """

    point: Point
    floor: Array
    rows: Rows | None
    sample: Rows | None
    seed: Array


def learn(
    model: Function,
    plan: Plan,
    stage: Stage,
    point: Point,
    known: Scaling,
    is_first: Array,
    seed: Array,
    block: Rows | None,
) -> Learned:
    control, sample = model.control, None
    if plan.takes_samples:
        count = stage.sample if block is None else control.xp.minimum(stage.sample, block.count)
        sample = Rows(control.common(count), seed)
    source = _Source(point, metrics.floor_at(point.params, point.grad), block, sample, seed)
    if plan.is_always_full:
        return _full(model, plan, source, known, is_first)

    known, passes = control.when(
        stage.balances, lambda: _equilibrated(model, source, known, is_first), (known, single(0))
    )
    scales = scaling.in_use(model, known)
    found = metrics.diagonal(control, scales, 1 / known.scales, plan.metric_shape), single(0)
    for rank in () if plan.is_nonsmooth else plan.ranks:
        build = functools.partial(_of_rank, model, plan, source, scales, rank)
        found = control.when(stage.rank == rank, build, found)
    metric, metric_passes = found
    return Learned(metric, known, passes + metric_passes)


def _full(model: Function, plan: Plan, source: _Source, known: Scaling, is_first: Array) -> Learned:
    control, point = model.control, source.point
    hessian, slopes, passes = _hessian(model, source)
    if plan.keeps_hessian:
        metric, _ = proximal.full(model, hessian, point)
    else:
        metric = metrics.full(control, hessian, model.product_eps, source.floor, point.params)
    if model.has_margins:  # A stream of a linear model, whose own test needs no eigenvalues.
        metric = metric._replace(spectrum=None)
    if not model.sketch_size:
        return Learned(metric, known, passes)
    metric, rank = symmetry.judged(model, metric, slopes, known.rank, is_first)
    return Learned(metric, known._replace(rank=rank), passes)


def _hessian(model: Function, source: _Source) -> tuple[Array, Array, Array]:
    """H on the sample, the sketch of the terms' slopes that comes with it, and the passes."""
    control, xp, p, w = model.control, model.control.xp, model.num_params, source.point.params
    table, passes = _products(model, source, xp.eye(p, dtype=model.dtype))
    hessian, slopes = table[:, :p], table[:, p:]
    if source.sample is None:
        return hessian, slopes, passes

    # A sample misses rare parameters, such as the effects of small groups, which then seem coupled
    # to no other. One product gives them their curvature from all the rows.
    is_diagonal = xp.eye(p, dtype=bool)
    is_isolated = xp.all((hessian == 0) | is_diagonal, axis=0)

    def mended() -> tuple[Array, Array]:
        product = _finite(model, model.hessian_at(w, source.rows)(is_isolated.astype(model.dtype)))
        found = xp.where(is_isolated & is_diagonal, xp.abs(product), hessian)
        return found, passes + _share(model, source.rows)

    is_partial = _share(model, source.sample) < _share(model, source.rows)
    hessian, passes = control.when(is_partial & is_isolated.any(), mended, (hessian, passes))
    return hessian, slopes, passes


def _of_rank(
    model: Function, plan: Plan, source: _Source, scales: Array, rank: int
) -> tuple[Metric, Array]:
    """A Nyström approximation, or with full rank the Hessian itself. Also its passes."""
    control = model.control
    if rank == model.num_params:
        hessian, _, passes = _hessian(model, source)
        return metrics.full(control, hessian, model.product_eps, source.floor), passes
    signs = _signs(model, source, rank)
    table, passes = _products(model, source, scales * signs)
    found = metrics.nystroem(control, scales, signs, _scaled(source, scales, signs, table))
    return metrics.padded(control, found, plan.metric_shape), passes


class _Round(NamedTuple):
    scaling: Scaling
    number: Array
    goes_on: Array


def _equilibrated(
    model: Function, source: _Source, known: Scaling, is_first: Array
) -> tuple[Scaling, Array]:
    """Scales with which the rows of H are of like size, and the passes that they cost."""
    signs, w = _signs(model, source, PROBES), source.point.params

    def next_round(s: _Round) -> _Round:
        scales = s.scaling.scales
        multiply = model.hessian_at(w, source.rows)
        table = model.control.map_rows(multiply, scales * signs)
        products = _scaled(source, scales, signs, _finite(model, table))
        new, is_uneven = scaling.rebalanced(model, s.scaling, signs, products, is_first)
        return _Round(new, s.number + 1, is_uneven & (s.number + 1 < _MOST_ROUNDS))

    end = model.control.loop(lambda s: s.goes_on, next_round, _Round(known, integer(0), TRUE))
    return end.scaling, PROBES * end.number.astype(np.float32) * _share(model, source.rows)


def _products(model: Function, source: _Source, vectors: Array) -> tuple[Array, Array]:
    """Those with each row of `vectors` on the sample, and their passes."""
    table = model.multiply_many(source.point.params, vectors, source.sample)
    readings = math.ceil(len(vectors) / _PRODUCTS_A_PASS)
    return _finite(model, table), readings * _share(model, source.sample)


def _signs(model: Function, source: _Source, count: int) -> Array:
    rows, columns = (model.control.xp.arange(k, dtype=np.int32) for k in (count, model.num_params))
    return hashing.sign_rows(source.seed, rows, columns, model.dtype)


def _scaled(source: _Source, scales: Array, signs: Array, products: Array) -> Array:
    """The products of the scaled H with `signs`, from those of H with `scales * signs`."""
    return scales * (products[:, : len(scales)] + source.floor * scales * signs)


def _finite(model: Function, products: Array) -> Array:
    return model.control.xp.where(model.control.xp.isfinite(products), products, 0)


def _share(model: Function, rows: Rows | None) -> Array:
    return single(1) if rows is None else rows.count.astype(np.float32) / model.num_rows
