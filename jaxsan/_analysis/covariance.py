"""`covariance`: how much the fitted parameters would vary over new samples of the data."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsan._analysis.information import OfLinear, OfSum, Options
from jaxsan._core import checks
from jaxsan._jax import memory, placement, programs, trees
from jaxsan._jax.control import HOST, TRACED, Array, Control
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._problems import modules
from jaxsan._problems.base import Problem, check_problem
from jaxsan._problems.linear.problem import GLM
from jaxsan._solvers.adaptive.solver import adaptive_san, is_on_host

_KINDS = ("sandwich", "model")
_MATRICES = 6  # About how many of the result's size are held.
_ROUNDING_ERROR = 1e-5  # More of it, as a share of a variance, is worth a second look at the rows.


class _Estimate(NamedTuple):
    """The matrix, and the least eigenvalue of the scaled Hessian over the largest."""

    matrix: jax.Array
    conditioning: Array
    weakest_direction: Array
    spare_rows: Array


@placement.beside_problem
def _estimate_beside(problem: Problem, params: PyTree, options: Options) -> _Estimate:
    params = problem.as_params(params)
    if not checks.is_traced(params):
        checks.finite("params", Layout.of(params).flat(np, params))
    size, itemsize = trees.size(params), trees.dtype(params).itemsize
    memory.check_fits(
        _MATRICES * size**2 * itemsize,
        f"The covariance of {size:,} parameters",
        "Fit again on the features of interest.",
    )
    problem, params = problem.with_snapshots(params), modules.without_tracers(params)
    if not (isinstance(problem, GLM) and is_on_host(problem, params)):
        return _traced_estimate(problem, params, options)
    with programs.on_host():
        problem, total = adaptive_san()._bind(problem), np.asarray(problem.weight_sum())
        found = _estimate(OfLinear(HOST, problem, np.asarray(params), total, options), options)
    return found._replace(matrix=jax.device_put(found.matrix, placement.home(problem)))


def covariance(
    problem: Problem, params: PyTree, kind: str = "sandwich", *, frequency_weights: bool = False
) -> jax.Array:
    """The covariance of a fit. The roots of its diagonal are the standard errors.

    Let H = ∇²f, penalty included, let g_i be the gradient of row i's loss less the weighted mean of
    those, and let S = Σ s_i be the sum of the sample weights.

    - `"sandwich"` is H⁻¹ (Σ s_i² g_i g_iᵀ / S²) H⁻¹, known as HC0. It needs only independent rows.
    - `"model"` is φ H⁻¹ / S, and needs the loss to be the negative log-likelihood of the data. For
      the squared, Gamma and Tweedie losses, H is its expected value and φ is Pearson's estimate of
      the dispersion. Otherwise φ = 1.

    Neither accounts for the bias that a penalty causes. With an L1 term, the coefficients that are
    zero count as known, and have zero rows and columns. Where f ignores a shift of all classes
    alike, the result is that of parameters which sum to zero over the classes.

    Args:
        problem: A `glm` or a `finite_sum`, sharded or not.
        params: Its minimum, from `solve`.
        kind: `"sandwich"` or `"model"`.
        frequency_weights: Whether a weight of 2 stands for two rows that were observed. By default
            it stands for one row, of twice the precision or importance. If true, a logistic
            row with a proportion of 0.3 and a weight of 10 stands for three ones and seven zeros.

    Returns:
        A (p, p) array, in the order of `jax.flatten_util.ravel_pytree(params)`.

    Raises:
        ValueError: H is singular or not positive definite. Under `jit` the result is NaN.

    Examples:
        >>> import numpy as np, jaxsan
        >>> y = np.array([1.0, 2.0, 3.0, 6.0])
        >>> problem = jaxsan.glm(np.ones((4, 1)), y, loss="squared", penalty=jaxsan.l2(0))
        >>> variance = jaxsan.covariance(problem, jaxsan.solve(problem).params, "model")[0, 0]
        >>> print(f"{variance:.4f} {y.var(ddof=1) / 4:.4f}")
        1.1667 1.1667
    """
    check_problem(problem)
    options = Options(checks.option("kind", kind, _KINDS), bool(frequency_weights))
    estimate = _estimate_beside(problem, params, options)
    if checks.is_traced(estimate):
        return estimate.matrix
    if np.isnan(estimate.conditioning) and not problem.part_shapes().has_margins:
        options = dataclasses.replace(options, by_differences=True)
        estimate = _estimate_beside(problem, params, options)
    _check(estimate, options)
    return estimate.matrix


def _least_conditioning(dtype: np.dtype, options: Options) -> float:
    """Differences have only two thirds of the digits."""
    return float(np.finfo(dtype).eps) ** (0.5 if options.by_differences else 0.8)


def _check(estimate: _Estimate, options: Options) -> None:
    dtype, found = estimate.matrix.dtype, float(estimate.conditioning)
    if found < -_least_conditioning(dtype, options):
        raise ValueError(
            "The Hessian has a negative eigenvalue, so params is not a minimum. Pass the params of "
            "a solve that converged; if that was a saddle point, solve from another start."
        )
    if found <= _least_conditioning(dtype, options):
        sizes = np.abs(estimate.weakest_direction)
        places = np.flatnonzero(sizes > 0.1 * sizes.max())[:8].tolist()
        raise ValueError(
            f"The Hessian is singular in {dtype}: the data does not determine the parameters at "
            f"{places}, counted from 0. Drop or centre collinear columns, or add a penalty"
            + ", or use float64." * (dtype.itemsize < 8)
            + "." * (dtype.itemsize == 8)
        )
    if estimate.spare_rows <= 0:
        raise ValueError("There are no more rows than parameters, so the dispersion is unknown.")
    if not np.isfinite(estimate.matrix).all():
        raise ValueError("The derivatives of the objective are not finite at params.")


@functools.partial(jax.jit, static_argnums=2)
def _traced_estimate(problem: Problem, params: PyTree, options: Options) -> _Estimate:
    def of_part(part: Any, params: PyTree, total: Array) -> _Estimate:
        if not part.has_margins:
            return _estimate(OfSum(part, params, total, options), options)
        return _estimate(OfLinear(TRACED, part.on_backend("xla"), params, total, options), options)

    return problem.on_devices(of_part, params, problem.weight_sum())


def _estimate(matrices: OfLinear | OfSum, options: Options) -> _Estimate:
    """It works in a basis B with BᵀH B = I, so that H⁻¹ = B Bᵀ, and nothing large cancels."""
    control, xp, hessian = matrices.control, matrices.control.xp, matrices.hessian()
    eps, identity = np.finfo(hessian.dtype).eps, xp.eye(len(hessian), dtype=hessian.dtype)
    projection, sizes = matrices.determined(xp.abs(hessian.diagonal()))
    scales = 1 / xp.sqrt(xp.where(sizes > 0, sizes, 1))
    scaled = projection @ (scales[:, None] * hessian * scales) @ projection
    values, vectors = _eigenpairs(control, scaled + (identity - projection))
    lengths, largest = xp.sqrt(xp.abs(values) + eps * eps), xp.maximum(values[-1], 1)
    basis, conditioning = scales[:, None] * (projection @ vectors) / lengths, values[0] / largest

    # A trace cannot ask, and so goes by the precision.
    is_delicate = eps > _ROUNDING_ERROR * (conditioning if control is HOST else 1e-3)
    if is_delicate:
        ignored = vectors.T @ (identity - projection) @ vectors
        factors, turn = _eigenpairs(control, matrices.hessian_in(basis) + ignored)
        # Each direction's curvature, over its squared length in the scaled parameters.
        curvatures = factors / xp.sum((turn / lengths[:, None]) ** 2, axis=0)
        basis, conditioning = basis @ turn / xp.sqrt(xp.abs(factors)), curvatures.min() / largest

    if options.kind == "sandwich":
        matrix, spare = basis @ matrices.spread_in(basis, is_delicate) @ basis.T, np.float32(1)
    else:
        factor, spare = matrices.model_factor(xp.sum(basis * basis, axis=1))
        matrix = factor * (basis @ basis.T)
    is_sound = (conditioning > _least_conditioning(hessian.dtype, options)) & (spare > 0)
    matrix = xp.where(is_sound, (matrix + matrix.T) / 2, np.nan).astype(hessian.dtype)
    return _Estimate(matrix, conditioning, vectors[:, 0], spare)


def _eigenpairs(control: Control, matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues are NaN if the matrix is not finite, which NumPy would refuse."""
    xp = control.xp
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(matrix), matrix + matrix.T, 0) / 2)
    return values + 0 * matrix.sum(), vectors
