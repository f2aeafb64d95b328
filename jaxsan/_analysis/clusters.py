"""Numbers the clusters of the rows, whatever their labels are."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsan._core import checks
from jaxsan._data import columns, frames, labels
from jaxsan._jax.control import Array, from_numpy
from jaxsan._problems.base import Problem


def numbered(clusters: Any, problem: Problem) -> Array:
    """Each row's cluster, as a number from 0."""
    n = problem.num_examples
    labels.check_fingerprint("clusters", clusters, problem.get_row_labels())
    if frames.is_frame(clusters) and clusters.shape[1] == 1:
        clusters = frames.read("clusters", clusters)[0].values
    elif isinstance(clusters, list | tuple) and not checks.is_traced(clusters):
        clusters = np.fromiter(clusters, object)  # Or NumPy would make "nan" of a NaN among names.
    if (shape := np.shape(clusters)) != (n,):
        advice = (
            " Two-way clustering is not supported. For one cluster per combination, pass a list "
            "of tuples."
        )
        raise ValueError(
            f"clusters has shape {shape}; it needs a label for each of the {n} rows."
            + advice * (len(shape) == 2 and shape[0] == n)
        )
    if checks.is_traced(clusters):
        return jnp.unique(jnp.asarray(clusters), return_inverse=True, size=n)[1].astype(np.int32)
    numbers = _numbers(clusters)
    if not numbers.any():
        raise ValueError("clusters has only one label; clustered errors need two or more.")
    return from_numpy(numbers)


def _numbers(clusters: Any) -> np.ndarray:
    if columns.is_series(clusters) and columns.is_category(clusters):
        clusters = columns.read("clusters", clusters).values
    if isinstance(clusters, np.ma.MaskedArray):
        columns.refuse_missing("clusters", np.ma.getmaskarray(clusters))
    if columns.is_of(clusters, "polars", "Series"):
        clusters = clusters.rank("dense")  # NumPy has no form for a struct, which holds a pair.
    given = np.asarray(clusters)
    if given.dtype != object:
        columns.refuse_missing("clusters", given != given)
        return np.unique(given, return_inverse=True)[1].astype(np.int32)
    try:
        levels = list(dict.fromkeys(given))
    except TypeError as error:
        raise TypeError(f"clusters must hold labels such as names or tuples: {error}.") from None
    numbers = columns.codes_among(levels, given)
    columns.refuse_missing("clusters", np.array([*map(_is_missing, levels)])[numbers])
    return numbers


def _is_missing(label: object) -> bool:
    """NaN and NaT differ from themselves, and of pandas's NA that is unknown."""
    if isinstance(label, tuple):
        return any(map(_is_missing, label))
    is_same = label == label
    return label is None or not (isinstance(is_same, bool | np.bool_) and is_same)
