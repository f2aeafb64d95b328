"""Metrics W that do not depend on the draw, each as a function (x, v) ↦ W⁻¹v."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxsan._core import checks
from jaxsan._jax.trees import PyTree
from jaxsan._problems import closures
from jaxsan._snrvm.system import as_pytree


def as_inverse(metric: Any, inverse_metric: Any) -> Any:
    """A callable pytree, or None for the identity."""
    if metric is None:
        return None if inverse_metric is None else as_pytree("inverse_metric", inverse_metric)
    if inverse_metric is not None:
        raise ValueError("metric and inverse_metric are both given; pass one of them.")
    if callable(metric):
        raise TypeError("metric is a function; pass an array, or W⁻¹v as inverse_metric(x, v).")
    array = checks.finite("metric", checks.real_array("metric", metric) * 1.0)
    if array.ndim == 1:
        factor = checks.require("metric", array, lambda w: w > 0, "a diagonal must be positive")
    elif array.ndim == 2 and array.shape[0] == array.shape[1]:
        factor = _cholesky(array)
    else:
        raise ValueError(
            f"metric has shape {array.shape}; pass a diagonal (p,) or a (p, p) matrix."
        )
    return jax.tree_util.Partial(_solve, jnp.asarray(factor))


def with_snapshots(inverse: Any, x: PyTree) -> Any:
    """A result of `as_inverse`, as it behaves at this moment."""
    if inverse is None or getattr(inverse, "func", None) is _solve:
        return inverse
    return closures.snapshot_of_pytree(inverse, x, x)


def _cholesky(matrix: Any) -> Any:
    slack = jnp.finfo(jax.dtypes.canonicalize_dtype(matrix.dtype)).eps ** 0.5 * abs(matrix).max()
    needs = "the matrix must be symmetric"
    matrix = checks.require("metric", matrix, lambda w: abs(w - w.T) <= slack, needs)
    if checks.is_traced(matrix):
        return jnp.linalg.cholesky(matrix)
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError("metric is not positive definite; add a multiple of I to it.") from None


def _solve(factor: jax.Array, x: PyTree, v: PyTree) -> PyTree:
    vector, unravel = ravel_pytree(v)
    if len(factor) != vector.size:
        raise ValueError(f"metric has shape {factor.shape}, and x has {vector.size} entries.")
    factor = factor.astype(vector.dtype)
    if factor.ndim == 1:
        return unravel(vector / factor)
    return unravel(jax.scipy.linalg.cho_solve((factor, True), vector))
