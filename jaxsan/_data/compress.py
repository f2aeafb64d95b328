"""Stores a large array that is mostly zero, such as a one-hot table, by its non-zero entries."""

from typing import TYPE_CHECKING

import numpy as np

from jaxsan._jax import threads

if TYPE_CHECKING:
    from scipy.sparse import csr_array

FILL_LIMIT = 12
"""An array counts as mostly zero if it has this many places for each non-zero entry."""

_FEWEST_PLACES, _BLOCK_PLACES, _SAMPLE_ROWS = 2**22, 2**18, 256


def compressed(X: np.ndarray) -> "csr_array | None":
    """X as a SciPy CSR matrix, or None if it is small or not mostly zero."""
    n, d = X.shape
    step = max(1, _BLOCK_PLACES // d)
    sample = X[:: max(1, n // min(_SAMPLE_ROWS, step))]
    if X.size < _FEWEST_PLACES or FILL_LIMIT * np.count_nonzero(sample) > sample.size:
        return None
    import scipy.sparse

    def scan(start: int) -> tuple[np.ndarray, ...]:
        block = X[start : start + step]
        places = np.flatnonzero(block != 0)
        rows = places // d
        columns = places - d * rows
        return block[rows, columns], columns.astype(np.int32), np.bincount(rows, None, len(block))

    pieces = zip(*threads.each(scan, range(0, n, step)), strict=True)
    values, columns, lengths = map(np.concatenate, pieces)
    if FILL_LIMIT * len(values) > X.size:
        return None
    values = values.astype(float, copy=False)  # SciPy has no narrow floats.
    return scipy.sparse.csr_array((values, columns, np.r_[0, np.cumsum(lengths)]), shape=X.shape)
