"""Looks for a direction along which f curves downwards.

Gradients never leave a saddle that a symmetric start, such as all zeros, has led to. Nor does
Newton's step, which keeps the same symmetry.
"""

from typing import NamedTuple

from jaxsan._engine.accuracy import Examination
from jaxsan._engine.metric import Metric, eigenpairs, ridge
from jaxsan._engine.model import Function, LinearMap, Point
from jaxsan._engine.plan import lanczos_steps
from jaxsan._jax import hashing
from jaxsan._jax.control import FALSE, Array, integer


class Bend(NamedTuple):
    """If it `is_found`, H has a curvature of −1 along `direction`."""

    is_found: Array
    direction: Array


def negative_curvature(
    model: Function, point: Point, metric: Metric, solve: LinearMap, examination: Examination
) -> tuple[Bend | None, Array]:
    """Also the products that it took. `solve` applies the inverse of the metric."""
    control = model.control
    if metric.spectrum is not None:
        is_indefinite = metric.spectrum.lowest < -ridge(model.product_eps)
        return Bend(is_indefinite, metric.least_eigenvector(control)), integer(0)
    if model.has_margins:
        return None, integer(0)
    is_at_rest = examination.is_at_rest
    nothing = Bend(FALSE, 0 * point.params)
    found = control.when(is_at_rest, lambda: _by_lanczos(model, point, metric, solve), nothing)
    return found, is_at_rest * integer(lanczos_steps(model.num_params))


class _Lanczos(NamedTuple):
    """The rows of `basis` are orthonormal in the metric M. `table` holds H on them."""

    basis: Array
    table: Array
    residual: Array  # M times the next row, up to its length.
    previous: Array  # M times the last row.
    number: Array


def _by_lanczos(model: Function, point: Point, metric: Metric, solve: LinearMap) -> Bend:
    """The least eigenvector of H on a few directions, which follow from a random one."""
    control, xp, p = model.control, model.control.xp, model.num_params
    count, multiply = lanczos_steps(p), model.hessian_at(point.params, None)

    def step(s: _Lanczos) -> _Lanczos:
        v = solve(s.residual)
        length = xp.sqrt(control.dot(v, s.residual))
        v, own = (xp.where(length > 0, x / length, 0) for x in (v, s.residual))
        basis, product = control.with_row(s.basis, s.number, v), multiply(v)
        table = control.with_row(s.table, s.number, control.dot(basis, product))
        residual = product - control.dot(v, product) * own - length * s.previous
        return _Lanczos(basis, table, residual, own, s.number + 1)

    start = metric.sqrt_diagonal * hashing.fixed_signs(1, p, model.dtype)[0]
    basis, table = (xp.zeros((count, k), model.dtype) for k in (p, count))
    first = _Lanczos(basis, table, start, 0 * start, integer(0))
    end = control.loop(lambda s: s.number < count, step, first)
    values, vectors = eigenpairs(control, end.table + xp.tril(end.table, -1).T)
    direction = control.dot(vectors[0], end.basis) / xp.sqrt(abs(values[0]))
    return Bend(values[0] < -ridge(model.product_eps) * values[-1], direction)
