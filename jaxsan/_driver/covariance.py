"""`covariance`: how much the fitted parameters would vary over new samples of the data."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxsan import _checks, _forward, _memory, _placement, _trees
from jaxsan._linalg import matmul
from jaxsan._problems import modules
from jaxsan._problems.base import Problem, check_problem
from jaxsan._problems.glm import GLM
from jaxsan._trees import PyTree

_KINDS = ("sandwich", "model")
_BATCH_ENTRIES = 2**23  # Of rows × columns of a matrix that are computed at once.
_MATRICES = 6  # About how many of the result's size are held.


class _Estimate(NamedTuple):
    """The matrix, and the least eigenvalue of the scaled Hessian over the largest."""

    matrix: jax.Array
    conditioning: jax.Array
    weakest_direction: jax.Array
    spare_rows: jax.Array


@_placement.beside_problem
def _estimate_beside(problem: Problem, params: PyTree, *options: Any) -> _Estimate:
    params = problem.as_params(params)
    if not _checks.is_traced(params):
        _checks.finite("params", _trees.flat(params))
    size, itemsize = _trees.size(params), _trees.dtype(params).itemsize
    _memory.check_fits(
        _MATRICES * size**2 * itemsize,
        f"The covariance of {size:,} parameters",
        "Fit again on the features of interest.",
    )
    return _estimate(problem.as_now(params), modules.without_tracers(params), *options)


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
    options = _checks.option("kind", kind, _KINDS), bool(frequency_weights)
    estimate = _estimate_beside(problem, params, *options)
    if not _checks.is_traced(estimate):
        _check(estimate)
    return estimate.matrix


def _least_conditioning(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps) ** 0.8


def _check(estimate: _Estimate) -> None:
    dtype, found = estimate.matrix.dtype, float(estimate.conditioning)
    if found < -_least_conditioning(dtype):
        raise ValueError(
            "The Hessian has a negative eigenvalue, so params is not a minimum. Pass the params of "
            "a solve that converged; if that was a saddle point, solve from another start."
        )
    if found <= _least_conditioning(dtype):
        sizes = jnp.abs(estimate.weakest_direction)
        places = jnp.flatnonzero(sizes > 0.1 * sizes.max())[:8].tolist()
        raise ValueError(
            f"The Hessian is singular in {dtype}: the data does not determine the parameters at "
            f"{places}, counted from 0. Drop or centre collinear columns, or add a penalty"
            + ", or use float64." * (dtype.itemsize < 8)
            + "." * (dtype.itemsize == 8)
        )
    if estimate.spare_rows <= 0:
        raise ValueError("There are no more rows than parameters, so the dispersion is unknown.")
    if not jnp.isfinite(estimate.matrix).all():
        raise ValueError("The derivatives of the objective are not finite at params.")


@functools.partial(jax.jit, static_argnums=(2, 3))
def _estimate(problem: Problem, params: PyTree, kind: str, by_frequency: bool) -> _Estimate:
    of_part = functools.partial(_of_part, kind=kind, by_frequency=by_frequency)
    return problem.on_devices(of_part, (params, problem.weight_sum()), False, False)


def _of_part(
    part: Any, params: PyTree, total: jax.Array, *, kind: str, by_frequency: bool
) -> _Estimate:
    (w, unravel), n = ravel_pytree(params), part.num_examples
    weights = jnp.ones(n, w.dtype) if part.weights is None else part.weights
    has_dispersion = kind == "model" and part.has_margins and part.loss.has_dispersion
    curved = dataclasses.replace(part, targets=part.predict(params)) if has_dispersion else part

    def hessian_times(v: jax.Array) -> jax.Array:
        return _trees.flat(jax.jvp(curved.evaluate, (params,), (unravel(v),))[1][1])

    inverse, conditioning, weakest = _inverse(part, params, _matrix_of(hessian_times, w, n))
    places = n * (lax.axis_size(part.axes) if part.axes else 1)  # The weights sum to this.
    spare = jnp.ones((), w.dtype)
    if kind == "sandwich":
        shares = weights / total if by_frequency else weights**2 / places
        meat = _spread_of_gradients(part, params, weights, shares)
        matrix = matmul(inverse, matmul(meat, inverse))
    elif has_dispersion:
        rows = total if by_frequency else places * part.device_mean(jnp.mean(weights != 0))
        is_fitted = jnp.diagonal(inverse) != 0
        shrinkage = jnp.diagonal(inverse) * part.penalty_curvature(params)
        spare = (rows - jnp.sum(is_fitted - shrinkage)).astype(w.dtype)
        matrix = inverse * _mean_pearson(part, params) / spare
    else:
        matrix = inverse / total
    is_sound = (conditioning > _least_conditioning(w.dtype)) & (spare > 0)
    matrix = jnp.where(is_sound, (matrix + matrix.T) / 2, jnp.nan).astype(w.dtype)
    return _Estimate(matrix, conditioning, weakest, spare)


def _matrix_of(times: Callable[[jax.Array], jax.Array], like: jax.Array, rows: int) -> jax.Array:
    batch = min(len(like), max(1, _BATCH_ENTRIES // (rows * min(len(like), 16))))
    return lax.map(times, jnp.eye(len(like), dtype=like.dtype), batch_size=batch)


def _inverse(part: Any, params: PyTree, hessian: jax.Array) -> tuple[jax.Array, ...]:
    """H⁻¹ within the directions that count, H's conditioning there, and its weakest direction."""
    counted = jnp.eye(len(hessian), dtype=hessian.dtype)  # The projection onto them.
    sizes = jnp.abs(jnp.diagonal(hessian))
    if part.has_margins:
        counted, sizes = _counted(part, params, sizes)
    scales = jnp.where(sizes > 0, lax.rsqrt(sizes), 1)
    scaled = matmul(counted, matmul(scales[:, None] * hessian * scales, counted))
    values, vectors = jnp.linalg.eigh(scaled + jnp.eye(len(scales), dtype=scales.dtype) - counted)
    root = scales[:, None] * matmul(counted, vectors)
    return matmul(root / values, root.T), values[0] / jnp.maximum(values[-1], 1), vectors[:, 0]


def _counted(part: GLM, params: Any, sizes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Without zeros that an L1 term holds, and shifts of all classes that f ignores."""
    face = part.face(params, jnp.zeros_like(params)).reshape(len(params), -1)
    counted, classes = jnp.diag(face.ravel().astype(part.dtype)), face.shape[1]
    if classes == 1:
        return counted, sizes
    is_free = jnp.all(face & (part.penalty_curvature(params) == 0), axis=1)
    shifts = jnp.kron(jnp.diag(is_free / classes), jnp.ones((classes, classes)))
    # One scale for a row's classes, so that scaling keeps their sum at zero.
    sizes = jnp.repeat(sizes.reshape(face.shape).mean(axis=1), classes)
    return counted - shifts.astype(part.dtype), sizes


def _spread_of_gradients(
    part: Any, params: PyTree, weights: jax.Array, shares: jax.Array
) -> jax.Array:
    """The mean of shares_i g_i g_iᵀ."""
    (w, unravel), penalty = ravel_pytree(params), part.get_penalty()
    if penalty is not None:
        none = _trees.zeros_like(penalty.strength)
        part = part.with_penalty(dataclasses.replace(penalty, strength=none))
    mean, divisors = _trees.flat(part.evaluate(params)[1]), jnp.where(weights == 0, 1, weights)

    def centred(x: jax.Array) -> jax.Array:
        return part.row_values(unravel(x)) / divisors - jnp.sum(mean * x)

    terms, pull_back = jax.vjp(centred, w)

    def times(v: jax.Array) -> jax.Array:
        slopes = _forward.jvp(centred, w, v)[1]
        return pull_back((shares * slopes / len(terms)).astype(terms.dtype))[0]

    return part.device_mean(_matrix_of(times, w, len(terms)))


def _mean_pearson(part: GLM, params: Any) -> jax.Array:
    """The weighted mean of (y − μ)² / variance(μ)."""
    loss, t = part.loss, part.margins(params)
    terms = loss.slope(t, part.targets) ** 2 / loss.curvature(t, loss.mean(t))
    return part.device_mean(jnp.mean(part.weighted(terms)))
