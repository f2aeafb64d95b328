"""`covariance`: how much the fitted parameters would vary over new samples of the data."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from jaxsan._analysis import inversion
from jaxsan._analysis.information import OfLinear, OfSum, Options, Sample
from jaxsan._analysis.inversion import Estimate
from jaxsan._analysis.of_stream import OfStream
from jaxsan._core import checks
from jaxsan._data import columns
from jaxsan._jax import memory, placement, programs, trees
from jaxsan._jax.control import HOST, TRACED, Array, Control
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._problems import modules, shard
from jaxsan._problems.base import Problem, check_problem
from jaxsan._problems.streams.problem import Streamed
from jaxsan._solvers.adaptive.solver import adaptive_san, is_on_host

_KINDS = ("sandwich", "model")
_MATRICES = 6  # About how many of the size of the result, or of its columns of H⁻¹, are held.


def covariance(
    problem: Problem,
    params: PyTree,
    kind: str = "sandwich",
    *,
    frequency_weights: bool = False,
    clusters: npt.ArrayLike | None = None,
    subset: npt.ArrayLike | None = None,
) -> jax.Array:
    """The covariance of a fit. The roots of its diagonal are the standard errors.

    Let H = ∇²f, penalty included, let g_i be the gradient of row i's loss less the weighted mean of
    those, and let S = Σ s_i be the sum of the sample weights.

    - `"sandwich"` is H⁻¹ (Σ s_i² g_i g_iᵀ / S²) H⁻¹, known as HC0. It needs only independent rows.
    - With `clusters`, the s_i g_i of each cluster are added up first, so only the clusters need be
      independent. The result is multiplied by G/(G − 1) · (n − 1)/(n − k), for G clusters, n rows
      and k free parameters. That is CR1, the default of statsmodels and of Stata's `regress`.
      Sharded rows can be clustered within one process, and not across several.
    - `"model"` is φ H⁻¹ / S, and needs the loss to be the negative log-likelihood of the data. For
      the built-in losses H is its expected value. For the squared, Gamma and Tweedie losses, φ is
      Pearson's estimate of the dispersion, and otherwise it is 1. That estimate uses the penalty's
      effective number of parameters, which with a `subset` may come from random probes.

    None accounts for the bias that a penalty causes. Coefficients that are on a bound, or that a
    penalty has set to zero, count as known and have zero rows and columns. So does the reference
    level of a factor. Where f ignores a shift of all classes alike, the result is that of
    parameters which sum to zero over the classes.

    Args:
        problem: A `glm` or a `finite_sum`, which may be sharded or streamed.
        params: Its minimum, from `solve`.
        kind: `"sandwich"` or `"model"`.
        frequency_weights: Whether a weight of 2 stands for two rows that were observed. By default
            it stands for one row, of twice the precision or importance. If true, a logistic
            row with a proportion of 0.3 and a weight of 10 stands for three ones and seven zeros,
            provided that all rows have whole numbers of successes, to two decimals.
        clusters: A label for each row, such as a number or a name, for the sandwich.
        subset: Indices into the flattened parameters, or a mask of them. Only those rows and
            columns are computed, each in about the time of a fit and in memory that grows with p.

    Returns:
        A (p, p) array, in the order of `jax.flatten_util.ravel_pytree(params)`, or the part of it
        that `subset` picks.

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
    if clusters is not None and kind != "sandwich":
        raise ValueError('clusters needs kind="sandwich"; the model takes its rows as independent.')
    if clusters is not None and isinstance(problem, Streamed) and problem.source.is_joined:
        raise ValueError("clusters cannot be matched with rows that several processes stream.")
    clusters = None if clusters is None else numbered(clusters, problem.num_examples)
    if clusters is not None and problem.is_sharded:
        clusters = shard.dealt(problem, clusters, "clusters")
    estimate = _estimate_beside(problem, params, options, clusters, subset)
    if checks.is_traced(estimate):
        return estimate.matrix
    if np.isnan(estimate.conditioning) and not problem.part_shapes().has_margins:
        options = dataclasses.replace(options, by_differences=True)
        estimate = _estimate_beside(problem, params, options, clusters, subset)
    _check(estimate, options, clusters is not None)
    return estimate.matrix


def numbered(clusters: Any, n: int) -> Array:
    """Each row's cluster, as a number from 0."""
    if np.shape(clusters) != (n,):
        raise ValueError(
            f"clusters has shape {np.shape(clusters)}; it needs a label for each of the {n} rows."
        )
    if checks.is_traced(clusters):
        return jnp.unique(jnp.asarray(clusters), return_inverse=True, size=n)[1].astype(np.int32)
    numbers = columns.numbered("clusters", clusters)
    if not numbers.any():
        raise ValueError("clusters has only one label; clustered errors need two or more.")
    return numbers


def places_of(subset: Any, size: int) -> Array:
    """The indices, none of them negative."""
    if checks.is_traced(subset):
        # One that is out of range picks no parameter, and makes the result NaN.
        subset = jnp.asarray(subset)
        return jnp.where((subset >= -size) & (subset < size), subset % size, size).astype(np.int32)
    if isinstance(subset, slice):
        subset = range(size)[subset]
    given = np.atleast_1d(subset)
    places = np.flatnonzero(given) if given.dtype == bool and given.shape == (size,) else given
    if not places.size:
        raise ValueError("subset is empty; pass the indices of some parameters, or None for all.")
    if places.dtype.kind not in "iu" or places.ndim != 1:
        raise TypeError(
            f"subset is {given.dtype}{list(given.shape)}; pass a vector of indices into the "
            f"flattened parameters, or a mask of all {size}."
        )
    if (is_outside := (places < -size) | (places >= size)).any():
        raise ValueError(
            f"subset has the index {places[is_outside][0]}, and there are {size} parameters."
        )
    return (places.astype(int) % size).astype(np.int32)


@placement.beside_problem
def _estimate_beside(
    problem: Problem, params: PyTree, options: Options, clusters: Array | None, subset: Any
) -> Estimate:
    params = problem.as_params(params)
    if not checks.is_traced(params):
        checks.finite("params", Layout.of(params).flat(np, params))
    size, itemsize = trees.size(params), trees.dtype(params).itemsize
    subset = None if subset is None else places_of(subset, size)
    count = size if subset is None else len(subset)
    memory.check_fits(
        _MATRICES * size * count * itemsize,
        f"The covariance of {count:,} parameters",
        "Pass those of interest as subset.",
    )
    problem, params = problem.with_snapshots(params), modules.without_tracers(params)
    given = params, Sample(problem.weight_sum(), clusters), subset
    # All of a `finite_sum`'s Hessian is quicker to get from one program.
    suits_host = problem.has_margins or problem.is_streamed or subset is not None
    if not (suits_host and is_on_host(problem, params, clusters, subset)):
        return _traced_estimate(options, problem, *given)
    with programs.on_host():
        given = jax.tree.map(np.asarray, given)
        found = _of_part(HOST, options, adaptive_san()._bind(problem), *given)
    return found._replace(matrix=jax.device_put(found.matrix, placement.home(problem)))


@functools.partial(jax.jit, static_argnums=0)
def _traced_estimate(
    options: Options, problem: Problem, params: PyTree, sample: Sample, subset: Array | None
) -> Estimate:
    def of_part(part: Problem, params: PyTree, sample: Sample, subset: Array | None) -> Estimate:
        if part.axes and sample.clusters is not None:
            own = sample.clusters.reshape(-1, part.num_examples)[jax.lax.axis_index(part.axes)]
            sample = sample._replace(clusters=own)
        return _of_part(TRACED, options, part.on_backend("xla"), params, sample, subset)

    return problem.on_devices(of_part, params, sample, subset)


def _of_part(
    control: Control,
    options: Options,
    part: Any,
    params: PyTree,
    sample: Sample,
    subset: Array | None,
) -> Estimate:
    kind = OfStream if part.is_streamed else OfLinear if part.has_margins else OfSum
    of = kind(control, part, params, sample, options)
    return inversion.whole(of) if subset is None else inversion.part(of, subset)


def _check(estimate: Estimate, options: Options, is_clustered: bool) -> None:
    dtype, found = estimate.matrix.dtype, float(estimate.conditioning)
    least = inversion.least_conditioning(dtype, options)
    if found < -least:
        raise ValueError(
            "The Hessian has a negative eigenvalue, so params is not a minimum. Pass the params of "
            "a solve that converged; if that was a saddle point, solve from another start."
        )
    if found <= least:
        sizes = np.abs(estimate.weakest)
        places = np.flatnonzero(sizes > 0.1 * sizes.max())[:8].tolist()
        raise ValueError(
            f"The Hessian is singular in {dtype}: the data does not determine the parameters at "
            f"{places}, counted from 0. Drop or centre collinear columns, or add a penalty"
            + ", or use float64." * (dtype.itemsize < 8)
            + "." * (dtype.itemsize == 8)
        )
    if estimate.spare_rows <= 0:
        unknown = "the clustered errors are" if is_clustered else "the dispersion is"
        raise ValueError(f"There are no more rows than parameters, so {unknown} unknown.")
    if not np.isfinite(estimate.matrix).all():
        cause = "Only one cluster has any weight, or the" if is_clustered else "The"
        raise ValueError(f"{cause} derivatives of the objective are not finite at params.")
