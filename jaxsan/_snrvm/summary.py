"""The figures of the paper's table of data sets."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxsan._core import checks
from jaxsan._data.ingest import checked_csr

_MAX_SIDE = 4096
_BLOCK_ENTRIES = 2**20


class DataSummary(NamedTuple):
    """A row of the paper's table.

    Attributes:
        num_examples: n.
        num_features: The columns of X.
        max_smoothness: L_max = max ¼‖a_i‖² + λ, the largest curvature of a logistic f_i.
        sparsity: The share of the entries of X that are zero.
        condition_number: The largest singular value of X over its smallest positive one, or
            None if it was not asked for. It is NaN if X is zero.
        rank: How many singular values stand above rounding error, or None likewise.
    """

    num_examples: int
    num_features: int
    max_smoothness: float
    sparsity: float
    condition_number: float | None
    rank: int | None


def _singular_values(X: Any) -> np.ndarray:
    """By QR of one block of rows after another. XᵀX would lose those below √eps of the largest."""
    tall = X if X.shape[0] >= X.shape[1] else X.T
    is_sparse, (n, d) = scipy.sparse.issparse(X), tall.shape
    tall = tall.tocsr() if is_sparse else tall
    factor, step = np.zeros((0, d)), max(2 * d, _BLOCK_ENTRIES // d)
    for start in range(0, n, step):
        block = tall[start : start + step]
        stacked = np.vstack([factor, block.toarray() if is_sparse else block])
        factor = np.asarray(np.linalg.qr(stacked, mode="r"))
    return np.linalg.svd(factor, compute_uv=False)


def data_summary(
    X: Any, strength: float | None = None, intercept: bool = True, condition: bool = True
) -> DataSummary:
    """L_max, sparsity and condition number, as in the paper's table of data sets.

    Args:
        X: The rows, (n, d), with no column of ones: an array or a SciPy sparse matrix.
        strength: The penalty λ in L_max. None means 1/n.
        intercept: Whether L_max counts a column of ones. As in the table, the rest never do.
        condition: Whether to compute the condition number and the rank. That takes
            O(nd · min(n, d)) time, and is refused if both n and d exceed 4,096.

    Examples:
        >>> import jaxsan
        >>> summary = jaxsan.theory.data_summary([[3.0, 0.0], [0.0, 1.0]])
        >>> print(summary.max_smoothness, summary.sparsity, summary.condition_number)
        3.0 0.5 3.0
    """
    is_sparse = scipy.sparse.issparse(X)
    X = X if is_sparse else np.asarray(checks.real_array("X", X))
    if X.ndim != 2 or 0 in X.shape:
        raise ValueError(f"X has shape {X.shape}; it must be (rows, features), and not empty.")
    n, d = X.shape
    if condition and min(n, d) > _MAX_SIDE:
        raise ValueError(
            f"X has shape {X.shape}, and the condition number needs a side of at most "
            f"{_MAX_SIDE:,}. Pass condition=False for the other figures."
        )
    strength = 1 / n if strength is None else strength
    strength = checks.scalar(
        "strength", strength, lambda s: (s >= 0) & (s < np.inf), "it must be >= 0"
    )
    precision = np.finfo(X.dtype if X.dtype == np.float32 else float).eps
    if is_sparse:
        checks.real_array("X", np.zeros(0, X.dtype))
        X = checked_csr(X).astype(float, copy=True)
        X.sum_duplicates()
        entries, squares = checks.finite("X.data", X.data), X.multiply(X).sum(axis=1)
    else:
        entries = X = checks.finite("X", X.astype(float, copy=False))
        squares = np.einsum("ij,ij->i", X, X)
    smoothness = float(squares.max() + bool(intercept)) / 4 + strength
    sparsity = 1 - int(np.count_nonzero(entries)) / (n * d)
    if not condition:
        return DataSummary(n, d, smoothness, sparsity, None, None)
    values = _singular_values(X)
    # Rounding in the factorisation grows with the size, and that of the stored entries does not.
    noise = max(max(n, d) * np.finfo(float).eps * values[0], precision * np.linalg.norm(values))
    values = values[values > noise]
    ratio = float(values[0] / values[-1]) if values.size else float("nan")
    return DataSummary(n, d, smoothness, sparsity, ratio, values.size)
