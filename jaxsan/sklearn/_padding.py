"""Rounds the shape of a data set up, so that data sets of similar shapes share a compilation."""

from typing import Any

import numpy as np
import scipy.sparse

_FEWEST_ROWS, _FEWEST_COLUMNS = 256, 32
_SMALL_ENTRIES = 2**17  # Up to here a fit costs far less than a compilation, padded or not.
_CHEAP_COPY_BYTES = 2**26


def _power_of_two(size: int) -> int:
    return 1 << (size - 1).bit_length()


def _slightly_above(size: int) -> int:
    """Adds less than an eighth, and never passes a power of two."""
    step = max(1, _power_of_two(size) // 16)
    return -(-size // step) * step


def padded(X: Any, intercept: bool) -> Any:
    """An array or CSR matrix X with rows and columns of zeros appended, if that is cheap."""
    n, d = X.shape
    is_sparse = scipy.sparse.issparse(X)
    # The intercept counts, or padding would push d over the limit of the solver's full metric.
    width = d + intercept
    rows, columns = max(_power_of_two(n), _FEWEST_ROWS), max(_power_of_two(width), _FEWEST_COLUMNS)
    if rows * columns <= _SMALL_ENTRIES:
        # Dense, because the number of stored entries is one more size to compile for.
        X = X.toarray() if is_sparse else X
        return np.pad(X, ((0, rows - n), (0, columns - width)))

    rows, columns = _slightly_above(n), _slightly_above(width) - intercept
    if (rows, columns) == (n, d):
        return X
    if is_sparse:
        starts = np.pad(X.indptr, (0, rows - n), mode="edge")
        return type(X)((X.data, X.indices, starts), shape=(rows, columns), copy=False)
    return np.pad(X, ((0, rows - n), (0, columns - d))) if X.nbytes <= _CHEAP_COPY_BYTES else X
