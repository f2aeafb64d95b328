"""`covariance`: how much the fitted parameters would vary over new samples of the data."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike

from jaxsan._core import checks
from jaxsan._jax import forward, memory, placement, programs, trees
from jaxsan._jax.control import HOST, TRACED, Array, Control
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._problems import modules
from jaxsan._problems.base import Problem, check_problem
from jaxsan._problems.linear.margins import Margins
from jaxsan._problems.linear.passes import weighted
from jaxsan._problems.linear.problem import GLM
from jaxsan._problems.sums.problem import FiniteSum
from jaxsan._solvers.adaptive.solver import adaptive_san, is_on_host

_KINDS = ("sandwich", "model")
_BATCH_ENTRIES = 2**23  # Of rows × columns of a matrix that are computed at once.
_MATRICES = 6  # About how many of the result's size are held.


class _Estimate(NamedTuple):
    """The matrix, and the least eigenvalue of the scaled Hessian over the largest."""

    matrix: jax.Array
    conditioning: jax.Array
    weakest_direction: jax.Array
    spare_rows: jax.Array


@placement.beside_problem
def _estimate_beside(problem: Problem, params: PyTree, *options: Any) -> _Estimate:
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
        return _traced_estimate(problem, params, *options)
    with programs.on_host():
        problem, total = adaptive_san()._bind(problem), np.asarray(problem.weight_sum())
        found = _of_linear(HOST, problem, np.asarray(params), total, *options)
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
            it stands for one row, of twice the precision or importance.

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
    options = checks.option("kind", kind, _KINDS), bool(frequency_weights)
    estimate = _estimate_beside(problem, params, *options)
    if not checks.is_traced(estimate):
        _check(estimate)
    return estimate.matrix


def _least_conditioning(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps) ** 0.8


def _check(estimate: _Estimate) -> None:
    dtype, found = estimate.matrix.dtype, float(estimate.conditioning)
    if found < -_least_conditioning(dtype):
        raise ValueError(
            "The Hessian has a negative eigenvalue, so params is not a minimum. Pass the params of "
            "a solve that converged; if that was a saddle point, solve from another start."
        )
    if found <= _least_conditioning(dtype):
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


@functools.partial(jax.jit, static_argnums=(2, 3))
def _traced_estimate(problem: Problem, params: PyTree, *options: Any) -> _Estimate:
    def of_part(part: Any, params: PyTree, total: Array) -> _Estimate:
        if part.has_margins:
            return _of_linear(TRACED, part.on_backend("xla"), params, total, *options)
        return _of_sum(part, params, total, *options)

    return problem.on_devices(of_part, params, problem.weight_sum())


def _places(part: Problem) -> int:
    """The rows of all parts, with their padding. The weights sum to this."""
    return part.num_examples * (lax.axis_size(part.axes) if part.axes else 1)


def _shares(part: Problem, weights: Array, total: Array, by_frequency: bool) -> Array:
    """The sandwich's middle is the mean of shares_i g_i g_iᵀ."""
    return weights / total if by_frequency else weights**2 / _places(part)


def _of_linear(
    control: Control, part: GLM, w: Array, total: Array, kind: str, by_frequency: bool
) -> _Estimate:
    xp, rows = control.xp, Margins(control, part)
    t, ridges = rows.at(w), rows.penalty.curvature(w).ravel()
    weights = xp.ones(rows.n, w.dtype) if rows.weights is None else rows.weights
    terms, has_dispersion = rows.terms(t), kind == "model" and part.loss.has_dispersion
    curvatures = terms.curvatures
    if has_dispersion:  # The expected Hessian is the one where the targets are their means.
        expected = dataclasses.replace(part, targets=part.loss.mean(t))
        curvatures = Margins(control, expected).terms(t).curvatures
    couplings = None if terms.chances is None else (terms.chances, -rows.weighted(terms.chances))
    hessian = rows.outer(rows.weighted(curvatures), couplings) + xp.diag(ridges)

    inverse, conditioning, weakest = _inverse(control, hessian, *_determined(rows, w, hessian))
    spare = w.dtype.type(1)
    if kind == "sandwich":
        shares, slopes = _shares(part, weights, total, by_frequency), terms.slopes
        shared = weighted(slopes, shares)
        spread = rows.outer(
            weighted(slopes * slopes, shares), None if t.ndim == 1 else (slopes, shared)
        )
        mean, cross = (rows.pulled_back(x).ravel() for x in (rows.weighted(slopes), shared))
        # The same about the mean gradient, which is minus the penalty's.
        spread += xp.outer(mean, rows.mean(shares) * mean - cross) - xp.outer(cross, mean)
        matrix = inverse @ spread @ inverse
    elif has_dispersion:
        count = total if by_frequency else _places(part) * rows.mean((weights != 0).astype(w.dtype))
        is_fitted, shrinkage = xp.diagonal(inverse) != 0, xp.diagonal(inverse) * ridges
        spare = (count - xp.sum(is_fitted - shrinkage)).astype(w.dtype)
        matrix = inverse * rows.mean(rows.weighted(terms.slopes**2 / curvatures)) / spare
    else:
        matrix = inverse / total
    return _checked(control, matrix, conditioning, weakest, spare)


def _determined(rows: Margins, w: Array, hessian: Array) -> tuple[Array, Array]:
    """The projection onto the directions that the data determine, and the sizes to scale them by.

    Zeros that an L1 term holds are left out, and so are shifts of all classes that f ignores.
    """
    xp, kinks, sizes = rows.control.xp, rows.penalty.kinks, abs(hessian.diagonal())
    is_free = xp.ones(w.size, bool) if kinks is None else xp.less(*kinks.face(w.ravel(), 0 * sizes))
    projection = xp.diag(is_free.astype(w.dtype))
    if w.ndim == 1:
        return projection, sizes
    classes = w.shape[1]
    is_ignored = xp.all(is_free.reshape(w.shape) & (rows.penalty.curvature(w) == 0), axis=1)
    shifts = xp.kron(xp.diag(is_ignored / classes), xp.ones((classes, classes)))
    # One scale for a row's classes, so that scaling keeps their sum at zero.
    return projection - shifts.astype(w.dtype), xp.repeat(
        sizes.reshape(w.shape).mean(axis=1), classes
    )


def _of_sum(
    part: FiniteSum, params: PyTree, total: Array, kind: str, by_frequency: bool
) -> _Estimate:
    (w, unravel), n = ravel_pytree(params), part.num_examples

    def hessian_times(v: jax.Array) -> jax.Array:
        return trees.flat(jax.jvp(part.evaluate, (params,), (unravel(v),))[1][1])

    hessian, everything = _matrix_of(hessian_times, w, n), jnp.eye(len(w), dtype=w.dtype)
    inverse, conditioning, weakest = _inverse(
        TRACED, hessian, everything, jnp.abs(jnp.diagonal(hessian))
    )
    matrix = inverse / total
    if kind == "sandwich":
        weights = jnp.ones(n, w.dtype) if part.weights is None else part.weights
        shares = _shares(part, weights, total, by_frequency)
        matrix = inverse @ _spread_of_gradients(part, params, weights, shares) @ inverse
    return _checked(TRACED, matrix.astype(w.dtype), conditioning, weakest, w.dtype.type(1))


def _checked(
    control: Control, matrix: Array, conditioning: Array, weakest: Array, spare: Array
) -> _Estimate:
    is_sound = (conditioning > _least_conditioning(matrix.dtype)) & (spare > 0)
    matrix = control.xp.where(is_sound, (matrix + matrix.T) / 2, np.nan).astype(matrix.dtype)
    return _Estimate(matrix, conditioning, weakest, spare)


def _matrix_of(times: Callable[[jax.Array], jax.Array], like: jax.Array, rows: int) -> jax.Array:
    batch = min(len(like), max(1, _BATCH_ENTRIES // (rows * min(len(like), 16))))
    return lax.map(times, jnp.eye(len(like), dtype=like.dtype), batch_size=batch)


def _inverse(
    control: Control, hessian: Array, projection: Array, sizes: Array
) -> tuple[Array, ...]:
    """H⁻¹ within the range of `projection`, H's conditioning there, and its weakest direction."""
    xp = control.xp
    scales = 1 / xp.sqrt(xp.where(sizes > 0, sizes, 1))
    scaled = projection @ (scales[:, None] * hessian * scales) @ projection
    scaled += xp.eye(len(scales), dtype=scales.dtype) - projection
    # NumPy refuses a matrix that is not finite.
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(scaled), scaled, 0))
    values += 0 * scaled.sum()
    root = scales[:, None] * (projection @ vectors)
    return (root / values) @ root.T, values[0] / xp.maximum(values[-1], 1), vectors[:, 0]


def _spread_of_gradients(
    part: FiniteSum, params: PyTree, weights: jax.Array, shares: jax.Array
) -> jax.Array:
    """The mean of shares_i g_i g_iᵀ."""
    (w, unravel), part = ravel_pytree(params), dataclasses.replace(part, penalty=None)
    mean, divisors = trees.flat(part.evaluate(params)[1]), jnp.where(weights == 0, 1, weights)

    def centred(x: jax.Array) -> jax.Array:
        return part.row_values(unravel(x)) / divisors - jnp.sum(mean * x)

    terms, pull_back = jax.vjp(centred, w)

    def times(v: jax.Array) -> jax.Array:
        slopes = forward.jvp(centred, w, v)[1]
        return pull_back((shares * slopes / len(terms)).astype(terms.dtype))[0]

    return part.device_mean(_matrix_of(times, w, len(terms)))
