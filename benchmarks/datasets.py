"""Real data sets from the folder that JAXSAN_DATA names."""

import functools
import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from jaxsan._io.libsvm import read_libsvm
from jaxsan.datasets import _append_ones, _find

# The target of each CSV file, and then the columns that would give it away.
_CSV_COLUMNS = {
    "casp.csv": ["RMSD"],
    "randhie.csv": ["mdvis"],
    "bikeshare.csv": ["bikers", "casual", "registered"],
}


def path(name: str) -> Path:
    folder = os.environ.get("JAXSAN_DATA")
    if not folder:
        raise FileNotFoundError("set JAXSAN_DATA to the folder of real data sets")
    if file := _find(folder, name):
        return file
    raise FileNotFoundError(f"{name} is not in JAXSAN_DATA")


@functools.cache
def load(name: str) -> tuple[Any, np.ndarray]:
    """(X, y), shared between callers and so read-only. X is CSR, or dense for a CSV file.

    Text columns become indicators. A test file, `name.t`, has the columns of its training file.
    """
    if name in _CSV_COLUMNS:
        import pandas

        frame, columns = pandas.read_csv(path(name)), _CSV_COLUMNS[name]
        X = pandas.get_dummies(frame.drop(columns=columns), drop_first=True).to_numpy(float)
        y = frame[columns[0]].to_numpy(float)
    else:
        width = load(name.removesuffix(".t"))[0].shape[1] if name.endswith(".t") else None
        X, y, _ = read_libsvm(path(name), index_base=1, width=width)
    for array in (X.data if scipy.sparse.issparse(X) else X, y):
        array.flags.writeable = False
    return X, y


def binary(y: np.ndarray) -> np.ndarray:
    """+1 for the upper half of the sorted labels, and −1 for the rest."""
    labels = np.unique(y)
    return np.where(y >= labels[len(labels) // 2], 1.0, -1.0)


def paper_setup(name: str, dense: bool = True) -> tuple[Any, np.ndarray]:
    """(X, y) with a last column of ones and labels ±1: `glm(X, y)` is the paper's problem."""
    X, y = load(name)
    X = _append_ones(scipy.sparse.csr_array(X))
    return X.toarray() if dense else X, binary(y)
