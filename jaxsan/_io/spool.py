"""A LibSVM file that is too large for memory, parsed once into a temporary file of arrays.

Parsing takes many times as long as a pass, and standard input cannot be read twice.
"""

import contextlib
import itertools
import os
import tempfile
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np
import scipy.sparse

from jaxsan._io import libsvm

_BLOCKS_IN_A_BATCH = 16  # Some two megabytes of text.


class Spool(NamedTuple):
    """`file` holds the arrays of `num_batches` batches, one after another."""

    file: IO[bytes]
    num_batches: int
    num_rows: int
    index_base: int
    width: int

    def batches(self) -> Iterator[tuple[scipy.sparse.csr_array, np.ndarray]]:
        """X and y, as `read_libsvm` gives them. One read must end before the next begins."""
        self.file.seek(0)
        for _ in range(self.num_batches):
            rows = libsvm.Rows(*(np.load(self.file) for _ in libsvm.Rows._fields))
            yield libsvm.as_matrix(rows, self.index_base, self.width), rows.labels


@contextlib.contextmanager
def spooled_libsvm(
    path: str | os.PathLike[str], *, index_base: int | None = None, width: int | None = None
) -> Iterator[Spool]:
    """The arguments are those of `read_libsvm`."""
    survey, count, num_rows = libsvm.Survey(libsvm.source_name(path), index_base, width), 0, 0
    blocks = (survey.add(x) for x in libsvm.read_rows(path, index_base or 0, True) if x.labels.size)
    with tempfile.TemporaryFile(buffering=0) as file:
        while batch := list(itertools.islice(blocks, _BLOCKS_IN_A_BATCH)):
            _write(file, rows := libsvm.joined(batch))
            count, num_rows = count + 1, num_rows + len(rows.labels)
        yield Spool(file, count, num_rows, *survey.conclude())


def _write(file: IO[bytes], rows: libsvm.Rows) -> None:
    try:
        for array in rows:
            np.save(file, array)
    except OSError as error:
        raise OSError(
            f"the parsed rows could not be written to {tempfile.gettempdir()} ({error}); set "
            "TMPDIR to a folder with room for 12 bytes an entry."
        ) from None
