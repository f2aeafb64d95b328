"""The covariance from H and S: by eigenvectors, or for a part of many by conjugate gradients."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsan._analysis.information import Information, Options, images
from jaxsan._engine import inspection
from jaxsan._engine.model import with_group_hessian
from jaxsan._engine.plan import MOST_FOR_HESSIAN
from jaxsan._jax import hashing
from jaxsan._jax.control import HOST, Array, Control, integer
from jaxsan._problems.local_model import local_model

_ROUNDING_ERROR = 1e-5  # More of it, as a share of a variance, is worth a second look at the rows.

# Of a function that is not linear, each row of H costs a pass.
_MOST_PRODUCTS_FOR_HESSIAN = 128

# The effective number of parameters is a trace. It is estimated from so many probes.
_PROBES = 8


class Estimate(NamedTuple):
    """The covariance of the chosen parameters. The masks are of those.

    Attributes:
        matrix: It is NaN where a mask holds, and everywhere if it is not sound.
        conditioning: The least eigenvalue of the scaled Hessian over the largest, or about that.
            Those of collinear parameters are left out.
        is_undetermined: The collinear parameters.
        is_degenerate: Those whose noise a sandwich cannot see.
        spare_rows: Those that the fit leaves for a factor that must be estimated.
        num_rows, num_clusters: Those that have a weight. Without clusters, the second is None.
        num_nested: The effects that are nested in the clusters.
    """

    matrix: Array
    conditioning: Array
    is_undetermined: Array
    is_degenerate: Array
    spare_rows: Array
    num_rows: Array
    num_clusters: Array | None
    num_nested: Array


class _Inverse(NamedTuple):
    """The chosen columns of H⁻¹, as `basis @ mixture`. If H is singular, they are of a g-inverse.

    Attributes:
        is_delicate: Whether forming S first would lose too many digits.
        rank: Maps a mask of parameters to how many others the data determines beside them.
        shrinkage: The trace of H⁻¹ times the penalty's Hessian.
    """

    basis: Array
    mixture: Array
    conditioning: Array
    is_undetermined: Array
    is_delicate: bool
    rank: Callable[[Array], Array]
    shrinkage: Callable[[], Array]


def least_conditioning(dtype: np.dtype, options: Options) -> float:
    """Differences have only two thirds of the digits."""
    return float(np.finfo(dtype).eps) ** (0.5 if options.by_differences else 0.8)


def estimate(of: Information, subset: Array | None) -> Estimate:
    xp, p, is_linear = of.control.xp, len(of.w), of.curved.part_shapes().has_margins
    places = xp.arange(p, dtype=np.int32) if subset is None else subset
    is_small = p <= (MOST_FOR_HESSIAN if is_linear else _MOST_PRODUCTS_FOR_HESSIAN)
    inverse = (_by_eigenvectors if subset is None or is_small else _by_solves)(of, places)
    basis, mixture, none = inverse.basis, inverse.mixture, xp.zeros(p, bool)

    def sandwich() -> Array:
        if mixture.shape[1] < basis.shape[1]:
            return of.spread_in(basis @ mixture, True)
        return mixture.T @ of.spread_in(basis, inverse.is_delicate) @ mixture

    is_degenerate, clusters, nested = none[places], None, integer(0)
    if of.options.kind == "model":
        factor, spare = of.model_factor(lambda: inverse.rank(none) - inverse.shrinkage())
        matrix = basis[places] @ mixture
    else:
        clusters = of.num_clusters() if of.is_clustered else None
        nesting, matrix = of.nesting(clusters), sandwich()
        factor = spare = of.w.dtype.type(1)
        is_degenerate, nested = nesting.is_degenerate[places], nesting.is_effect.sum()
        if clusters is not None:  # CR1. As in Stata and fixest, nested effects do not count.
            n = of.num_observations()
            spare = n - inverse.rank(nesting.is_effect) - nesting.constants
            factor = clusters / (clusters - 1) * (n - 1) / spare

    is_sound = (inverse.conditioning > least_conditioning(of.w.dtype, of.options)) & (spare > 0)
    is_told = is_sound & ~inverse.is_undetermined & ~is_degenerate & (places < p)
    matrix = xp.where(is_told[:, None] & is_told, factor * (matrix + matrix.T) / 2, np.nan)
    masks = inverse.is_undetermined, is_degenerate & ~inverse.is_undetermined
    matrix, rows = matrix.astype(of.w.dtype), of.num_rows()
    return Estimate(matrix, inverse.conditioning, *masks, spare, rows, clusters, nested)


def _by_eigenvectors(of: Information, places: Array) -> _Inverse:
    """It finds a basis B with BᵀH B = I, so that H⁻¹ = B Bᵀ, and nothing large cancels."""
    control, xp, hessian = of.control, of.control.xp, of.hessian()
    hessian = xp.where(of.is_free[:, None] & of.is_free, hessian, 0)
    eps, identity = np.finfo(hessian.dtype).eps, xp.eye(len(hessian), dtype=hessian.dtype)
    projection, sizes = of.determined(xp.abs(hessian.diagonal()))
    scales = 1 / xp.sqrt(xp.where(sizes > 0, sizes, 1))
    scaled = projection @ (scales[:, None] * hessian * scales) @ projection
    values, vectors = _eigenpairs(control, scaled + (identity - projection))
    lengths, largest = xp.sqrt(xp.abs(values) + eps * eps), xp.maximum(values[-1], 1)

    # A parameter is collinear if the null space would add to its variance, even at its stiffest.
    floor = least_conditioning(hessian.dtype, of.options) * largest
    is_null = xp.abs(values) <= floor
    null, kept = vectors * is_null, vectors * ~is_null
    is_undetermined = (null**2).sum(axis=1) > floor * ((kept / lengths) ** 2).sum(axis=1)
    if hessian.dtype.itemsize < 8:  # Float32 cannot tell collinear columns from correlated ones.
        is_null, null, kept = is_null & False, 0 * null, vectors
    basis = scales[:, None] * (projection @ kept) / lengths
    conditioning = xp.where(is_null, largest, values).min() / largest

    # A trace cannot ask, and so goes by the precision.
    is_delicate = bool(eps > _ROUNDING_ERROR * (conditioning if control is HOST else 1e-3))
    if is_delicate:
        ignored = vectors.T @ (identity - projection) @ vectors + identity * is_null
        factors, turn = _eigenpairs(control, of.hessian_in(basis) + ignored)
        # Each direction's curvature, over its squared length in the scaled parameters.
        spans = xp.where(is_null, 1, lengths)[:, None]
        curvatures = factors / xp.sum((turn / spans) ** 2, axis=0)
        basis, conditioning = basis @ turn / xp.sqrt(xp.abs(factors)), curvatures.min() / largest
    if hessian.dtype.itemsize < 8:  # So it names them only if it has failed.
        is_undetermined &= conditioning <= floor / largest

    def rank(is_given: Array) -> Array:
        def collinear() -> Array:
            others = null * ~is_given[:, None]
            return (xp.linalg.eigvalsh(others.T @ others) > eps**0.5).sum(dtype=values.dtype)

        count = xp.sum(projection.diagonal() * ~is_given)
        return count - control.when(is_null.any(), collinear, values.dtype.type(0))

    def shrinkage() -> Array:
        return xp.sum(images(control, of.of_penalty, basis, len(basis)) * basis.T)

    found = conditioning, is_undetermined[places], is_delicate, rank, shrinkage
    return _Inverse(basis, basis[places].T, *found)


def _eigenpairs(control: Control, matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues are NaN if the matrix is not finite, which NumPy would refuse."""
    xp = control.xp
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(matrix), matrix + matrix.T, 0) / 2)
    return values + 0 * matrix.sum(), vectors


def _by_solves(of: Information, places: Array) -> _Inverse:
    """It cannot tell how many of the other parameters are collinear, and so counts them all."""
    control, xp, w, rows = of.control, of.control.xp, of.w, of.curved.num_examples
    model, every = local_model(control, of.curved, of.layout), xp.arange(len(w), dtype=np.int32)
    learned, times = inspection.metric_at_minimum(model, w), model.hessian_at(w, None)
    times = with_group_hessian(times, of.group_hessian)
    solve = functools.partial(
        inspection.solve_exactly,
        control,
        learned,
        lambda v: model.off_null_space(xp.where(of.is_free, v, 0)),
        times,
    )
    columns = images(control, solve, (every[:, None] == places).astype(w.dtype), rows).T
    # One over the factor by which the other parameters inflate a variance. It is NaN if unsolved.
    shares = 1 / (columns[places, xp.arange(len(places))] * learned.sqrt_diagonal[places] ** 2)
    shares = xp.where(of.is_free[places], xp.where(xp.abs(shares) < np.inf, shares, 0), 1)
    is_undetermined = xp.abs(shares) <= least_conditioning(w.dtype, of.options)

    counts = of.is_free.astype(w.dtype)
    if len(model.shapes[0]) == 2 and of.curved.part_shapes().has_margins:
        # Less the shifts of all classes that f ignores.
        counts *= 1 - (1 - model.off_null_space(xp.ones_like(w))) / model.shapes[0][1]

    def shrinkage() -> Array:
        signs = hashing.fixed_signs(1, len(w), w.dtype)[0]
        vs = (every[:, None] % _PROBES == xp.arange(_PROBES)) * (signs * of.is_free)[:, None]
        return xp.sum(images(control, lambda v: solve(of.of_penalty(v)), vs, rows) * vs.T)

    return _Inverse(
        basis=xp.where(is_undetermined, 0, columns),
        mixture=xp.eye(len(places), dtype=w.dtype),
        conditioning=xp.where(is_undetermined, 1, shares).min(),
        is_undetermined=is_undetermined,
        is_delicate=True,
        rank=lambda is_given: xp.sum(counts * ~is_given),
        shrinkage=shrinkage,
    )
