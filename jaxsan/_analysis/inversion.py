"""The covariance from H and S: all of it by eigenvectors, or a part by conjugate gradients."""

import functools
from typing import NamedTuple

import numpy as np

from jaxsan._analysis.information import Information, Options, images
from jaxsan._engine import faces, inspection
from jaxsan._jax import hashing
from jaxsan._jax.control import HOST, Array, Control
from jaxsan._problems.local_model import local_model

_ROUNDING_ERROR = 1e-5  # More of it, as a share of a variance, is worth a second look at the rows.

# The effective number of parameters is a trace. Beyond so many, it is estimated from a few probes.
_MOST_FOR_TRACE, _PROBES = 64, 8


class Estimate(NamedTuple):
    """The matrix, which is NaN if it is not sound.

    Attributes:
        conditioning: The least eigenvalue of the scaled Hessian over the largest, or about that.
        weakest: Its eigenvector, or anything that is large at the parameters concerned.
        spare_rows: Those that the fit leaves for a factor that must be estimated.
    """

    matrix: Array
    conditioning: Array
    weakest: Array
    spare_rows: Array


def least_conditioning(dtype: np.dtype, options: Options) -> float:
    """Differences have only two thirds of the digits."""
    return float(np.finfo(dtype).eps) ** (0.5 if options.by_differences else 0.8)


def _finished(of: Information, matrix: Array, *findings: Array) -> Estimate:
    conditioning, _, spare = findings
    is_sound = (conditioning > least_conditioning(of.w.dtype, of.options)) & (spare > 0)
    matrix = of.control.xp.where(is_sound, (matrix + matrix.T) / 2, np.nan)
    return Estimate(matrix.astype(of.w.dtype), *findings)


def whole(of: Information) -> Estimate:
    """It works in a basis B with BᵀH B = I, so that H⁻¹ = B Bᵀ, and nothing large cancels."""
    control, xp, hessian = of.control, of.control.xp, of.hessian()
    hessian = xp.where(of.is_free[:, None] & of.is_free, hessian, 0)
    eps, identity = np.finfo(hessian.dtype).eps, xp.eye(len(hessian), dtype=hessian.dtype)
    projection, sizes = of.determined(xp.abs(hessian.diagonal()))
    scales = 1 / xp.sqrt(xp.where(sizes > 0, sizes, 1))
    scaled = projection @ (scales[:, None] * hessian * scales) @ projection
    values, vectors = _eigenpairs(control, scaled + (identity - projection))
    lengths, largest = xp.sqrt(xp.abs(values) + eps * eps), xp.maximum(values[-1], 1)
    basis, conditioning = scales[:, None] * (projection @ vectors) / lengths, values[0] / largest

    # A trace cannot ask, and so goes by the precision.
    is_delicate = eps > _ROUNDING_ERROR * (conditioning if control is HOST else 1e-3)
    if is_delicate:
        ignored = vectors.T @ (identity - projection) @ vectors
        factors, turn = _eigenpairs(control, of.hessian_in(basis) + ignored)
        # Each direction's curvature, over its squared length in the scaled parameters.
        curvatures = factors / xp.sum((turn / lengths[:, None]) ** 2, axis=0)
        basis, conditioning = basis @ turn / xp.sqrt(xp.abs(factors)), curvatures.min() / largest

    def effective() -> Array:
        return count - xp.sum(images(control, of.of_penalty, basis, len(basis)) * basis.T)

    count = xp.trace(projection)
    if of.options.kind == "sandwich":
        factor, spare = of.sandwich_factor(count)
        matrix = basis @ of.spread_in(basis, is_delicate) @ basis.T
    else:
        (factor, spare), matrix = of.model_factor(effective), basis @ basis.T
    return _finished(of, factor * matrix, conditioning, vectors[:, 0], spare)


def _eigenpairs(control: Control, matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues are NaN if the matrix is not finite, which NumPy would refuse."""
    xp = control.xp
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(matrix), matrix + matrix.T, 0) / 2)
    return values + 0 * matrix.sum(), vectors


def part(of: Information, subset: Array) -> Estimate:
    """From those columns of H⁻¹ alone. Other parameters may be collinear among themselves."""
    control, xp, w, rows = of.control, of.control.xp, of.w, of.curved.num_examples
    model, places = local_model(control, of.curved, of.layout), xp.arange(len(w), dtype=np.int32)
    learned, times = inspection.metric_at_minimum(model, w), model.hessian_at(w, None)
    times = faces.with_bend(times, of.bend)
    solve = functools.partial(
        inspection.solve_exactly,
        control,
        learned,
        lambda v: model.seen(xp.where(of.is_free, v, 0)),
        lambda v: times(v)[0],
    )
    units = (places[:, None] == subset).astype(w.dtype)
    columns = images(control, solve, units, rows).T
    # One over the factor by which the other parameters inflate a variance. It is NaN if unsolved.
    shares = 1 / (columns[subset, xp.arange(len(subset))] * learned.roots[subset] ** 2)
    is_known = ~of.is_free[subset] & (subset < len(w))
    shares = xp.where(is_known, 1, xp.where(xp.abs(shares) < np.inf, shares, 0))

    def effective() -> Array:
        probes = len(w) if len(w) <= _MOST_FOR_TRACE else _PROBES
        signs = hashing.sign_rows(np.arange(2, dtype=np.uint32), np.arange(1), places, w.dtype)[0]
        vs = (places[:, None] % probes == xp.arange(probes)) * (signs * of.is_free)[:, None]
        shrunk = images(control, lambda v: solve(of.of_penalty(v)), vs, rows)
        return count - xp.sum(shrunk * vs.T)

    count = of.is_free.sum(dtype=w.dtype)
    if len(model.shapes[0]) == 2 and of.curved.part_shapes().has_margins:
        # Less the shifts of all classes that f ignores.
        count -= xp.sum(of.is_free * (1 - model.seen(xp.ones_like(w)))) / model.shapes[0][1]
    if of.options.kind == "sandwich":
        (factor, spare), matrix = of.sandwich_factor(count), of.spread_in(columns, True)
    else:
        (factor, spare), matrix = of.model_factor(effective), columns[subset]
    is_weak = shares <= least_conditioning(w.dtype, of.options)
    return _finished(of, factor * matrix, shares.min(), units @ is_weak.astype(w.dtype), spare)
