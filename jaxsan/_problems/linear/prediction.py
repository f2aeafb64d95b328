"""A linear model's margins on given rows. An eager call computes in NumPy, and compiles nothing."""

import jax
import numpy as np

from jaxsan._core import checks
from jaxsan._core.types import HostMatrix
from jaxsan._data import casts, ingest
from jaxsan._data.matrices import Matrix
from jaxsan._jax import placement
from jaxsan._jax.control import Array, from_numpy


def on_own_rows(matrix: Matrix, params: jax.Array) -> Array:
    if not placement.is_on_host((matrix, params)):
        return matrix.matvec(params)
    return matrix.on_host() @ np.asarray(params)


def on_new_rows(X: HostMatrix, params: jax.Array, intercept: bool) -> Array:
    X, features = ingest.as_2d(X), len(params) - intercept
    if X.shape[1] != features:
        advice = "; leave the intercept's column out" * intercept
        raise ValueError(
            f"X has {X.shape[1]} columns, and this problem has {features} features{advice}."
        )
    w: Array = params
    if checks.is_traced(params) or not placement.is_on_host(X):
        products = ingest.as_matrix(X, False, is_whole=False).matvec(w[:features])
    else:
        w = from_numpy(np.asarray(params))
        products = from_numpy(_on_host(X, w[:features]))
    return products + w[-1] if intercept else products


def _on_host(X: HostMatrix, w: Array) -> np.ndarray:
    """A bad entry spoils its row's product. So a dense X is read again only to name one."""
    if isinstance(X, np.ndarray):
        with np.errstate(all="ignore"):
            products = X @ w
        if casts.is_in_range(products, w.dtype):
            return products
    return ingest.on_host(X) @ w
