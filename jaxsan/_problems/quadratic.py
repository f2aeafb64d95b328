"""The quadratic penalty ½ wᵀP w.

P is often singular, as that of a spline is. Rounding in P w would then make up a slope along the
directions that P leaves free, and could make the penalty negative. So products go through a
Cholesky factor L with P = L Lᵀ, wherever one is cheap to have: ‖Lᵀw‖² is never negative, and the
rounding of L (Lᵀw) stays in the directions that P holds.
"""

import dataclasses
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from jaxsan._core import checks
from jaxsan._core.node import static
from jaxsan._core.types import HostMatrix
from jaxsan._data import frames, ingest, jax_sparse, labels
from jaxsan._jax.control import Array
from jaxsan._jax.linalg import per_row, segment_sums
from jaxsan._jax.trees import PyTree
from jaxsan._problems.penalties import Penalty, Structured
from jaxsan._stored import stored

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_TO_FACTOR = 2048  # Rows of a dense matrix.
# The factor of a sparse matrix may have so many entries, or so many times the matrix's own.
_SMALL_FACTOR, _MOST_FILL = 2**16, 8

# What is added to a singular matrix, as a share of its diagonal, until it has a factor. The last
# allows for the rounding of float32, in which it may have been computed.
_SHIFTS = (0, 1e-15, 1e-13, 1e-11, 1e-9, 1e-7, 1e-6, 1e-5)


@stored
class Quadratic(Structured):
    """Made by `quadratic`. Its methods leave the strength out.

    Attributes:
        entries: The symmetric matrix P, or if it is sparse, its stored entries.
        places: The rows and the columns of those, or None.
        factor: The same pair for L, or None.
        names: Of the columns of P, if it was a DataFrame.
    """

    entries: Any
    places: Any
    size: int = static()
    factor: tuple[Any, Any] | None = None
    names: frames.Names | None = static(default=None)

    title, is_native = "a quadratic penalty", True

    def get_matrix(self) -> "Quadratic":
        return self

    def times(self, v: Array) -> Array:
        """P v, where v may have a column for each class."""
        if self.factor is None:
            return self._product(self.entries, self.places, v)
        return self._product(*self.factor, self._product(*self.factor, v, transposed=True))

    def form(self, v: Array) -> Array:
        """vᵀP v, added up over any classes. It is never negative."""
        if self.factor is not None:
            roots = self._product(*self.factor, v, transposed=True)
            return (roots * roots).sum()
        total = (v * self.times(v)).sum()
        if isinstance(total, jax.Array):  # Its derivatives must stay those of the plain sum.
            return total - jax.lax.stop_gradient(jnp.minimum(total, 0))
        return np.maximum(total, 0)

    def _product(self, entries: Array, places: Any, v: Array, transposed: bool = False) -> Array:
        xp = jnp if isinstance(v, jax.Array) else np
        entries = xp.asarray(entries, v.dtype)
        if places is None:
            return (entries.T if transposed else entries) @ v
        rows, columns = map(xp.asarray, places[::-1] if transposed else places)
        return segment_sums(per_row(entries, v) * v[columns], rows, self.size)

    def diagonal(self, xp: ModuleType) -> Array:
        entries = xp.asarray(self.entries)
        if self.places is None:
            return entries.diagonal()
        rows, columns = map(xp.asarray, self.places)
        return segment_sums(entries * (rows == columns), rows, self.size)

    def dense(self, xp: ModuleType) -> Array:
        entries = xp.asarray(self.entries)
        if self.places is None:
            return entries
        rows, columns = map(xp.asarray, self.places)
        return segment_sums(entries, rows * self.size + columns, self.size**2).reshape(
            self.size, -1
        )

    def in_order(self, places: list[int] | None) -> "Quadratic":
        """With no names, and its columns in this order. Only a dense matrix has names."""
        if places is None:
            return dataclasses.replace(self, names=None)
        factor = self.factor and (self.factor[0][places], None)
        return Quadratic(self.strength, self.entries[places][:, places], None, self.size, factor)

    def check_size(self, size: int, things: str) -> None:
        if self.size != size:
            raise ValueError(
                f"The matrix of the quadratic penalty is {self.size} × {self.size}, and there are "
                f"{size} {things}. Pad it with zeros for those that it leaves free."
            )


def quadratic(strength: PyTree, matrix: npt.ArrayLike) -> Penalty:
    """The penalty ½ · strength · wᵀP w, as for smoothing splines and random effects.

    Args:
        strength: A scalar, at least 0.
        matrix: P, dense or sparse. It must be positive semidefinite, and may be singular. Only its
            symmetric part counts. For a `glm` it has a row for each feature, with none for the
            intercept, and acts on each class. A DataFrame is matched with X by its names. For a
            `finite_sum` it has a row for each parameter, in the order of
            `jax.flatten_util.ravel_pytree`.

    Examples:
        >>> import numpy as np, jaxsan
        >>> steps = np.diff(np.eye(3), axis=0)
        >>> penalty = jaxsan.quadratic(1 / 3, steps.T @ steps)
        >>> problem = jaxsan.glm(np.eye(3), [0.0, 4.0, 0.0], loss="squared", penalty=penalty)
        >>> print(jaxsan.solve(problem).params.round(3))
        [1. 2. 1.]
    """
    strength = checks.non_negative("strength", checks.real_array("strength", strength) * 1.0)
    if strength.ndim:
        raise ValueError(
            f"strength has shape {strength.shape}; a quadratic penalty takes a scalar."
        )
    given: Any = matrix
    names, rows = frames.names_of(given), tuple(given.index) if hasattr(given, "iloc") else None
    if names and rows and not labels.go_by_position(rows, names):
        given = given.iloc[labels.places_among("matrix.T", rows, names)]
    if jax_sparse.is_jax_sparse(given):
        given = given.todense() if checks.is_traced(given) else jax_sparse.to_scipy(given, float)
    is_sparse = ingest.is_sparse(given)
    given = given if is_sparse else checks.finite("matrix", checks.real_array("matrix", given))
    if given.ndim != 2 or given.shape[0] != given.shape[1] or not given.shape[0]:
        raise ValueError(f"matrix has shape {given.shape}; it must be square, and not empty.")
    given = (ingest.checked_csr(given, "matrix") if is_sparse else given).astype(float)
    given = (given + given.T) / 2
    factor = None if checks.is_traced(given) else _checked_factor(given)
    if not is_sparse:
        return Quadratic(strength, given, None, len(given), factor, names)
    given = given.tocoo()
    places = given.row.astype(np.int32), given.col.astype(np.int32)
    return Quadratic(strength, given.data, places, given.shape[0], factor)


def _checked_factor(matrix: HostMatrix) -> tuple[np.ndarray, Any] | None:
    """L, or None if it would be dear. A matrix that is not semidefinite is refused."""
    import scipy.sparse

    entries = scipy.sparse.coo_array(matrix)
    if not np.isfinite(entries.data).all():
        raise ValueError("matrix has NaN or inf entries; remove or replace them.")
    sqrt_diagonal = np.sqrt(np.maximum(diagonal := entries.diagonal(), 0))
    noise = 1e-14 * diagonal.max()  # An entry that small may be the rounding error of a zero.
    limits = (1 + _SHIFTS[-1]) * sqrt_diagonal[entries.row] * sqrt_diagonal[entries.col] + noise
    is_sound, used = np.all(abs(entries.data) <= limits), np.flatnonzero(sqrt_diagonal)
    if is_sound and len(used):
        block = entries.tocsr()[used][:, used]
        factorise = _dense_factor if isinstance(matrix, np.ndarray) else _banded_factor
        if (factor := factorise(block, used, len(sqrt_diagonal))) is not None:
            return factor
        if len(used) <= _MOST_TO_FACTOR:
            shifted = block.toarray() + np.diag(_SHIFTS[-1] * diagonal[used] + noise)
            is_sound = (
                np.linalg.eigvalsh(shifted / sqrt_diagonal[used] / sqrt_diagonal[used, None])[0] > 0
            )
    if not is_sound:
        raise ValueError(
            "matrix has a negative eigenvalue, so the penalty has no lower bound. To penalise "
            "differences D w, pass D.T @ D."
        )
    return None


def _dense_factor(
    block: "csr_array", used: np.ndarray, size: int
) -> tuple[np.ndarray, None] | None:
    """`block` has the rows and the columns of P that are `used`, of `size` in all."""
    import scipy.linalg

    if size > _MOST_TO_FACTOR:
        return None
    block, factor = block.toarray(), np.zeros((size, size))
    for shift in _SHIFTS:
        lower, failure = scipy.linalg.lapack.dpotrf(block + np.diag(shift * block.diagonal()), True)
        if not failure:
            factor[np.ix_(used, used)] = lower
            return factor, None
    return None


def _banded_factor(
    block: "csr_array", used: np.ndarray, size: int
) -> tuple[np.ndarray, Any] | None:
    """The same for a sparse P, in an order that keeps its entries near the diagonal."""
    import scipy.linalg
    import scipy.sparse.csgraph

    order = scipy.sparse.csgraph.reverse_cuthill_mckee(block, symmetric_mode=True)
    lower = scipy.sparse.tril(block[order][:, order], format="coo")
    shape = int((lower.row - lower.col).max()) + 1, len(used)
    if shape[0] * shape[1] > max(_SMALL_FACTOR, _MOST_FILL * block.nnz):
        return None
    band = np.zeros(shape)  # As LAPACK stores it: row k holds the kth diagonal below the main one.
    band[lower.row - lower.col, lower.col] = lower.data
    depths, columns = np.nonzero(np.add.outer(*map(np.arange, shape)) < len(used))
    places = tuple(used[order][x].astype(np.int32) for x in (columns + depths, columns))
    for shift in _SHIFTS:
        found, failure = scipy.linalg.lapack.dpbtrf(np.r_[band[:1] * (1 + shift), band[1:]], True)
        if not failure:
            return found[depths, columns], places
    return None
