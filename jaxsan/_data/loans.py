"""The user's checked arrays, and the copy of them that JAX needs."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from jaxsan._jax.memory import aligned
from jaxsan._jax.programs import THREADS

_BYTES_PER_THREAD = 2**23


@dataclasses.dataclass
class Loan:
    """Arrays that the kernel can read where they lie.

    Attributes:
        arrays: The values, and for CSR also the columns and the starts of the rows.
        has_ones: Whether the matrix has a last column of ones, which is not stored.
        shape: Of the matrix, with that column.
        capacity: The entries that the copy has room for.
    """

    arrays: tuple[np.ndarray, ...]
    has_ones: bool
    shape: tuple[int, int]
    capacity: int

    def copies(self) -> list[jax.Array]:
        """With the column of ones. This may be asked within a trace, or in another precision."""
        arrays = self._dense() if len(self.arrays) == 1 else self._sparse()
        with jax.ensure_compile_time_eval(), jax.enable_x64(arrays[0].dtype == np.float64):
            return jax.device_put(arrays, may_alias=True)

    def _dense(self) -> list[np.ndarray]:
        (X,) = self.arrays
        copy, (n, d) = aligned(self.shape, X.dtype), X.shape

        def fill(rows: slice) -> None:
            copy[rows, :d], copy[rows, d:] = X[rows], 1

        # NumPy releases the GIL, and most of the time goes to touching fresh pages.
        threads = max(1, min(copy.nbytes // _BYTES_PER_THREAD, THREADS))
        shares = [slice(n * i // threads, n * (i + 1) // threads) for i in range(threads)]
        with ThreadPoolExecutor(threads) as pool:
            list((pool.map if threads > 1 else map)(fill, shares))
        return [copy]

    def _sparse(self) -> list[np.ndarray]:
        (data, indices, starts), (n, d) = self.arrays, self.shape
        values, columns = (aligned((self.capacity,), x.dtype) for x in (data, indices))
        starts = starts + self.has_ones * np.arange(n + 1, dtype=np.int32)
        entries = starts[-1]
        values[entries:], columns[entries:] = 0, 0
        places: slice | np.ndarray = slice(None)
        if self.has_ones:
            ones, places = starts[1:] - 1, np.ones(entries, bool)
            values[ones], columns[ones], places[ones] = 1, d - 1, False
        values[:entries][places], columns[:entries][places] = data, indices
        return [values, columns, starts]
