"""`covariance`: how much the fitted parameters would vary over new samples of the data."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from jaxsan._analysis import inversion
from jaxsan._analysis.clusters import numbered
from jaxsan._analysis.information import OfLinear, OfSum, Options, Sample
from jaxsan._analysis.inversion import Estimate
from jaxsan._analysis.of_stream import OfStream
from jaxsan._core import checks
from jaxsan._data import casts
from jaxsan._jax import memory, placement, programs, trees
from jaxsan._jax.control import HOST, TRACED, Array, Control
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._native.library import device_obstacle
from jaxsan._problems import modules, names, shard
from jaxsan._problems.base import Problem, check_problem
from jaxsan._problems.streams.problem import Streamed
from jaxsan._problems.sums.second_derivatives import may_be_missing
from jaxsan._solvers.adaptive.solver import adaptive_san, is_on_host

_KINDS = ("sandwich", "model")
_MATRICES = 6  # About how many of the size of the result, or of its columns of H⁻¹, are held.


@placement.with_standard_arithmetic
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
      and k free parameters that are not collinear. That is CR1. As in Stata and fixest, effects
      that are nested in the clusters count as one intercept. Only what has a weight is counted.
      Sharded rows can be clustered within one process, and not across several.
    - `"model"` is φ H⁻¹ / S, and needs the loss to be the negative log-likelihood of the data. For
      the built-in losses H is its expected value. For the squared, Gamma and Tweedie losses, φ is
      Pearson's estimate of the dispersion, and otherwise it is 1. That estimate uses the penalty's
      effective number of parameters, which with a `subset` may come from random probes.

    None accounts for the bias that a penalty causes. Coefficients that are on a bound, or that a
    penalty has set to zero, count as known and have zero rows and columns. So does the reference
    level of a factor. Where f ignores a shift of all classes alike, the result is that of
    parameters which sum to zero over the classes.

    A parameter's row and column are NaN if it is collinear with others, or if a sandwich cannot see
    its noise because it rests on one row or cluster. An eager call warns of those, and on the CPU
    it computes in float64 where float32 would not do.

    Args:
        problem: A `glm` or a `finite_sum`, which may be sharded or streamed.
        params: Its minimum, from `solve`.
        kind: `"sandwich"` or `"model"`.
        frequency_weights: Whether a weight of 2 stands for two rows that were observed. By default
            it stands for one row, of twice the precision or importance. If true, a logistic
            row with a proportion of 0.3 and a weight of 10 stands for three ones and seven zeros,
            provided that all rows have whole numbers of successes, to two decimals.
        clusters: A label for each row, such as a number, a name, a date or a tuple.
        subset: Indices into the flattened parameters, or a mask of them. Only those rows and
            columns are computed, each in about the time of a fit and in memory that grows with p.

    Returns:
        A (p, p) array, in the order of `jax.flatten_util.ravel_pytree(params)`, or the part of it
        that `subset` picks.

    Raises:
        ValueError: H has a negative eigenvalue, or determines none of the parameters that are
            asked for. Under `jit` the result is NaN, as it is in float32 for any singular H.

    Examples:
        >>> import numpy as np, jaxsan
        >>> y = np.array([1.0, 2.0, 3.0, 6.0])
        >>> problem = jaxsan.glm(np.ones((4, 1)), y, loss="squared", penalty=jaxsan.l2(0))
        >>> variance = jaxsan.covariance(problem, jaxsan.solve(problem).params, "model")[0, 0]
        >>> print(f"{variance:.4f} {y.var(ddof=1) / 4:.4f}")
        1.1667 1.1667
    """
    found = estimate(
        problem, params, kind, frequency_weights=frequency_weights, clusters=clusters, subset=subset
    )
    if checks.is_traced(found):
        return found.matrix
    if np.any(found.is_undetermined | found.is_degenerate):
        every = names.of_params(problem, problem.as_params(params))
        chosen = every if subset is None else [every[k] for k in places_of(subset, len(every))]
        warnings.warn(" ".join(reasons_for_nan(found, chosen)), RuntimeWarning, stacklevel=3)
    if found.matrix.dtype == (dtype := trees.dtype(problem.as_params(params))):
        return found.matrix
    return jax.device_put(np.asarray(found.matrix).astype(dtype), placement.home(found.matrix))


def estimate(
    problem: Problem,
    params: PyTree,
    kind: str = "sandwich",
    *,
    frequency_weights: bool = False,
    clusters: npt.ArrayLike | None = None,
    subset: npt.ArrayLike | None = None,
) -> Estimate:
    """`covariance` with all that was found on the way, and without its warning.

    Its matrix is in the precision in which it was computed.
    """
    check_problem(problem)
    options = Options(checks.option("kind", kind, _KINDS), bool(frequency_weights))
    if not problem.part_shapes().has_margins:
        traced = problem.with_snapshots(problem.as_params(params)).part_shapes()
        options = dataclasses.replace(options, by_differences=may_be_missing(traced))
    if clusters is not None and kind != "sandwich":
        raise ValueError('clusters needs kind="sandwich"; the model takes its rows as independent.')
    if clusters is not None and isinstance(problem, Streamed) and problem.source.is_joined:
        raise ValueError("clusters cannot be matched with rows that several processes stream.")
    numbers = None if clusters is None else numbered(clusters, problem)
    if numbers is not None and problem.is_sharded:
        numbers = shard.dealt(problem, numbers, "clusters")
    if checks.is_traced((problem, params, clusters, subset)) or placement.is_under_jit():
        found = _estimate_beside(problem, params, options, numbers, subset)
        if checks.is_traced(clusters):  # A missing label cannot raise.
            is_missing = jnp.isnan(jnp.asarray(clusters)).any()
            found = found._replace(matrix=jnp.where(is_missing, np.nan, found.matrix))
        return found
    return _eagerly(problem, problem.as_params(params), options, numbers, subset)


def _eagerly(
    problem: Problem,
    params: PyTree,
    options: Options,
    clusters: Array | None,
    subset: npt.ArrayLike | None,
) -> Estimate:
    """Where a first attempt fails for want of digits or of second derivatives, it makes another."""
    dtype, is_linear = trees.dtype(params), problem.part_shapes().has_margins
    can_widen = dtype.itemsize < 8 and device_obstacle(problem) is None

    def as_given() -> Estimate:
        return _estimate_beside(problem, params, options, clusters, subset)

    def in_float64() -> Estimate:
        with jax.enable_x64(True):
            wide = problem.widened(), casts.widened(params)
            return _estimate_beside(*wide, options, clusters, subset)

    # A linear model is quicker in float64 than with the care that float32 needs.
    found = in_float64() if can_widen and is_linear and not problem.is_sharded else as_given()
    if checks.is_traced(found):  # The user's function has closed over a tracer.
        return found
    if np.isnan(found.conditioning) and not (is_linear or options.by_differences):
        options = dataclasses.replace(options, by_differences=True)
        found = as_given()
    lacks_digits = options.by_differences or _is_singular(found, options)
    if can_widen and found.matrix.dtype == dtype and lacks_digits:
        with contextlib.suppress(TypeError):  # The user's function may take only float32.
            found = in_float64()
    found = Estimate(found.matrix, *jax.device_get(found[1:]))
    _check(found, options, subset, trees.size(params))
    return found


def _is_singular(found: Estimate, options: Options) -> bool:
    least = inversion.least_conditioning(found.matrix.dtype, options)
    return not float(found.conditioning) > least or bool(np.asarray(found.is_undetermined).any())


def reasons_for_nan(found: Estimate, chosen: Sequence[str]) -> Iterator[str]:
    """In sentences. `chosen` names the parameters of `found`."""
    if found.is_undetermined.any():
        yield (
            "Collinear, so that the data determines neither the estimates nor their errors: "
            f"{names.listed(chosen, found.is_undetermined)}."
        )
    if found.is_degenerate.any():
        unit = "row" if found.num_clusters is None else "cluster"
        yield (
            f"No error is known for {names.listed(chosen, found.is_degenerate)}. Each rests on a "
            f"single {unit}, or is measured from a level that does, and the fit leaves no residual "
            "there for a sandwich to see."
        )


def places_of(subset: npt.ArrayLike, size: int) -> Array:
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
    problem: Problem,
    params: PyTree,
    options: Options,
    clusters: Array | None,
    subset: npt.ArrayLike | None,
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


@functools.partial(programs.jit, static_argnums=0)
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
    return inversion.estimate(of, subset)


def _check(found: Estimate, options: Options, subset: npt.ArrayLike | None, size: int) -> None:
    dtype, is_clustered = found.matrix.dtype, found.num_clusters is not None
    least = inversion.least_conditioning(dtype, options)
    if found.conditioning < -least:
        raise ValueError(
            "The Hessian has a negative eigenvalue, so params is not a minimum. Pass the params of "
            "a solve that converged; if that was a saddle point, solve from another start."
        )
    if found.conditioning <= least or found.is_undetermined.all():
        places = np.arange(size) if subset is None else places_of(subset, size)
        which = places[found.is_undetermined][:8].tolist()
        raise ValueError(
            f"The Hessian is singular in {dtype}: the data does not determine the parameters"
            + f" at {which}, counted from 0" * bool(which)
            + ". Drop or centre collinear columns, or add a penalty"
            + (", or use float64." if dtype.itemsize < 8 else ".")
        )
    if found.num_clusters == 1:
        raise ValueError("Only one cluster has any weight; clustered errors need two or more.")
    if found.spare_rows <= 0:
        unknown = "the clustered errors are" if is_clustered else "the dispersion is"
        raise ValueError(f"There are no more rows than parameters, so {unknown} unknown.")
    is_told = ~(found.is_undetermined | found.is_degenerate)
    if not np.isfinite(np.asarray(found.matrix)[np.ix_(is_told, is_told)]).all():
        raise ValueError("The derivatives of the objective are not finite at params.")
