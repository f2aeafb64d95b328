"""The Gram matrix of X on its shorter side, which serves every step and strength of an eager fit.

It squares the condition number of X. So each kind is judged, for whether it has the digits.
"""

import dataclasses
import functools

import numpy as np

from jaxsan._jax import linalg, programs
from jaxsan._jax.control import Array, from_numpy

_BLOCK_ENTRIES = 2**19  # Of the columns that are multiplied at once.

# Of the matrix with a unit diagonal. Its rounding then moves the predictions by at most about 1e-7
# of the noise, and f by as small a share of itself.
_LEAST_EIGENVALUE = 1e-7


@dataclasses.dataclass(frozen=True, eq=False)
class Gram:
    """For least squares on a tall X, whose mean loss is ½ wᵀH w − pulls·w + ½ square.

    It is always good for a metric. But f and ∇f may come from it only if no column, and not y
    either, is nearly a sum of the others.

    Attributes:
        means: The weighted mean of v vᵀ in float64, where a row's v is a and then y − offset.
        is_exact: Whether they can stand in for the rows, or None if that has not been judged.
        root: R with RᵀR = (H + the penalty's Hessian)⁻¹, if that is known to be definite.
    """

    means: np.ndarray
    is_exact: bool | None = None
    root: np.ndarray | None = None

    @functools.cached_property
    def hessian(self) -> np.ndarray:
        return self.means[:-1, :-1].copy()

    @property
    def pulls(self) -> np.ndarray:
        return self.means[-1, :-1]

    @property
    def square(self) -> float:
        return self.means[-1, -1]

    @functools.cached_property
    def rounding(self) -> float:
        """About the norm of the error in a gradient."""
        return np.finfo(float).eps * self.hessian.trace() ** 0.5 * self.square**0.5

    def judged(self, ridges: np.ndarray, thresholds: Array | None) -> "Gram":
        """For this Hessian and these L1 strengths of the penalty, and so for any stronger."""
        limits, sizes = np.finfo(ridges.dtype), self.means.diagonal()
        if np.any((sizes > 0) & (sizes < limits.tiny / limits.eps**2)):  # ∇f could underflow.
            return dataclasses.replace(self, is_exact=False)
        root = self._root(ridges)
        is_exact = root is not None
        if not is_exact and thresholds is not None:
            # An L1 term λ keeps |w| under square / λ. Within that, it is as steep as this ridge.
            as_steep = np.square(thresholds, dtype=float) / self.square
            is_exact = self._root(ridges + as_steep) is not None
        return dataclasses.replace(self, is_exact=is_exact, root=root)

    def _root(self, ridges: np.ndarray) -> np.ndarray | None:
        whole = self.means + np.diag(np.append(ridges, 0))
        root = linalg.inverse_root_on_host(whole[None])[0]
        # The trace of the scaled inverse is at least one over the least eigenvalue.
        is_definite = (root * root).sum(axis=0) @ whole.diagonal() < 1 / _LEAST_EIGENVALUE
        return root[:-1, :-1] if is_definite and whole.diagonal().all() else None


@dataclasses.dataclass(frozen=True, eq=False)
class RowGram:
    """For any loss on a wide X with an L2 penalty: X diag(shares)⁻¹ Xᵀ, without the intercept.

    Attributes:
        shares: Each feature's ridge over the largest.
        is_sound: Whether every row keeps its digits beside the largest eigenvalue.
    """

    matrix: np.ndarray
    shares: np.ndarray
    is_sound: bool

    @classmethod
    def of(cls, X: np.ndarray, ridges: np.ndarray) -> "RowGram":
        (n, d), shares = X.shape, ridges / ridges.max()
        scales, width = shares**-0.5, max(n, _BLOCK_ENTRIES // n)

        def of_columns(first: int) -> Array:
            block, own = X[:, first : first + width], scales[first : first + width]
            block = block if (own == 1).all() else block * own
            return from_numpy(block @ block.T)

        matrix = programs.total(of_columns, range(0, d, width)).astype(float)
        # A pivot is what a row adds to those before it.
        pivots = linalg.inverse_root_on_host(matrix[None] / n + ridges.max() * np.eye(n))
        least = least_ridge(matrix / n, X.dtype)
        return cls(matrix, shares, bool(np.min(pivots[0].diagonal() ** -2) > least))


def least_ridge(matrix: np.ndarray, dtype: np.dtype) -> float:
    """Woodbury's identity takes one large term from another. A smaller ridge leaves too little."""
    return float(np.finfo(dtype).eps) ** 0.6 * np.linalg.norm(matrix)
