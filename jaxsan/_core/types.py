"""Names for the kinds of array that several folders take. It imports none of their libraries."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, TypeAlias, TypeVar, Union

import numpy as np
import numpy.typing as npt

if TYPE_CHECKING:
    import jax
    from jax.experimental.sparse import JAXSparse
    from narwhals.typing import IntoDataFrame
    from scipy.sparse import csr_array, sparray, spmatrix

AnyArray: TypeAlias = Union[np.ndarray, "jax.Array"]

SameArray = TypeVar("SameArray", bound=AnyArray)
"""For a function whose result is NumPy's or JAX's as its argument is."""

MatrixLike: TypeAlias = Union[npt.ArrayLike, "sparray", "spmatrix", "JAXSparse", "IntoDataFrame"]
"""A table of features as a user may give it."""

HostMatrix: TypeAlias = Union[np.ndarray, "csr_array"]
"""One that has been checked, and lies in NumPy's memory."""

Strengths: TypeAlias = npt.ArrayLike | Mapping[Hashable, float]
"""One number for all features, or one for each, by position or by name."""
