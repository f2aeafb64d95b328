"""The two matrices of a covariance: the Hessian H, and the spread S of the rows' gradients.

Each can be had in a basis B, as BᵀH B, from products with B's columns. On correlated columns that
loses half as many digits as forming H first.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxsan._jax import forward, trees
from jaxsan._jax.control import HOST, TRACED, Array, Control
from jaxsan._jax.linalg import per_row
from jaxsan._jax.trees import PyTree
from jaxsan._problems.base import Problem
from jaxsan._problems.linear.margins import Margins
from jaxsan._problems.linear.passes import weighted
from jaxsan._problems.linear.problem import GLM
from jaxsan._problems.sums import differences
from jaxsan._problems.sums.problem import FiniteSum

_BATCH_ENTRIES = 2**23  # Of rows × columns of a matrix that are computed at once.


@dataclasses.dataclass(frozen=True)
class Options:
    """Those of `covariance`, and whether H is to come from differences of the gradient."""

    kind: str
    by_frequency: bool
    by_differences: bool = False


def _places(part: Problem) -> int:
    """The rows of all parts, with their padding. The weights sum to this."""
    return part.num_examples * (lax.axis_size(part.axes) if part.axes else 1)


def _shares(part: Problem, weights: Array, total: Array, options: Options) -> Array:
    """S is the mean of shares_i g_i g_iᵀ."""
    return weights / total if options.by_frequency else weights**2 / _places(part)


def _images(control: Control, times: Callable[[Array], Array], basis: Array, rows: int) -> Array:
    """The products with the columns of `basis`, as rows."""
    if control is HOST:
        return np.stack([times(v) for v in basis.T])
    batch = min(len(basis), max(1, _BATCH_ENTRIES // (rows * min(len(basis), 16))))
    return lax.map(times, basis.T, batch_size=batch)


class OfLinear:
    """Of a `glm` at w, or of one device's part of it. `total` is the sum of the sample weights."""

    def __init__(
        self, control: Control, part: GLM, w: Array, total: Array, options: Options
    ) -> None:
        self.control, self._w, self._total, self._options = control, w, total, options
        self._rows = rows = Margins(control, part)
        t, self._ridges = rows.at(w), rows.penalty.curvature(w).ravel()
        self._weights = control.xp.ones(rows.n, w.dtype) if rows.weights is None else rows.weights
        self._terms = rows.terms(t)
        self._has_dispersion = options.kind == "model" and part.loss.has_dispersion
        if self._has_dispersion:  # The expected Hessian is that where the targets are their means.
            expected = Margins(control, dataclasses.replace(part, targets=part.loss.mean(t)))
            self._terms = self._terms._replace(curvatures=expected.terms(t).curvatures)

    def hessian(self) -> Array:
        rows, (_, curvatures, p) = self._rows, self._terms
        couplings = None if p is None else (p, -rows.weighted(p))
        return rows.outer(rows.weighted(curvatures), couplings) + self.control.xp.diag(self._ridges)

    def hessian_in(self, basis: Array) -> Array:
        rows = self._rows
        of_loss = self._in(basis, lambda moves: rows.weighted(rows.bent(self._terms, moves)))
        return of_loss + basis.T @ (self._ridges[:, None] * basis)

    def spread_in(self, basis: Array, is_delicate: bool) -> Array:
        """Unless the matter `is_delicate`, S is formed first, which is several times as fast."""
        rows, xp, slopes = self._rows, self.control.xp, self._terms.slopes
        shares = _shares(rows.problem, self._weights, self._total, self._options)
        shared, within = weighted(slopes, shares), 0 * shares
        if self._options.by_frequency:
            counts = self._weights * (self._total / _places(rows.problem))
            within = shares * rows.loss.variance_within(rows.targets, counts)

        def times(moves: Array) -> Array:
            along = rows.over_classes(weighted(slopes * moves, shares))
            return weighted(slopes, along) + per_row(within, moves) * moves

        if is_delicate:
            spread = self._in(basis, times)
        else:
            own = weighted(slopes * slopes, shares) + per_row(within, slopes)
            spread = (
                basis.T @ rows.outer(own, (slopes, shared) if slopes.ndim > 1 else None) @ basis
            )
        mean, cross = (rows.pulled_back(x).ravel() @ basis for x in (rows.weighted(slopes), shared))
        # The same about the mean gradient, which is minus the penalty's.
        return spread + xp.outer(mean, rows.mean(shares) * mean - cross) - xp.outer(cross, mean)

    def _in(self, basis: Array, of_moves: Callable[[Array], Array]) -> Array:
        def times(v: Array) -> Array:
            moves = self._rows.passes.multiply(v.reshape(self._w.shape))
            return self._rows.pulled_back(of_moves(moves)).ravel()

        return _images(self.control, times, basis, self._rows.n) @ basis

    def model_factor(self, variances: Array) -> tuple[Array, Array]:
        """What multiplies H⁻¹, whose diagonal is given, and the rows that the fit leaves spare."""
        rows, (slopes, curvatures, _), dtype = self._rows, self._terms, self._w.dtype
        if not self._has_dispersion:
            return 1 / self._total, dtype.type(1)
        present = _places(rows.problem) * rows.mean((self._weights != 0).astype(dtype))
        fitted = self.control.xp.sum((variances != 0) - variances * self._ridges)
        spare = ((self._total if self._options.by_frequency else present) - fitted).astype(dtype)
        return rows.mean(rows.weighted(slopes**2 / curvatures)) / spare, spare

    def determined(self, sizes: Array) -> tuple[Array, Array]:
        """The projection onto the directions that the data determine, and sizes to scale them by.

        Zeros that an L1 term holds are left out, and so are shifts of all classes that f ignores.
        """
        xp, w, kinks = self.control.xp, self._w, self._rows.penalty.kinks
        is_free = xp.ones(w.size, bool)
        if kinks is not None:
            is_free = xp.less(*kinks.face(w.ravel(), 0 * sizes))
        projection = xp.diag(is_free.astype(w.dtype))
        if w.ndim == 1:
            return projection, sizes
        classes = w.shape[1]
        is_ignored = xp.all((is_free & (self._ridges == 0)).reshape(w.shape), axis=1)
        shifts = xp.kron(xp.diag(is_ignored / classes), xp.ones((classes, classes)))
        # One scale for a row's classes, so that scaling keeps their sum at zero.
        sizes = xp.repeat(sizes.reshape(w.shape).mean(axis=1), classes)
        return projection - shifts.astype(w.dtype), sizes


class OfSum:
    """The same of a `finite_sum`."""

    control = TRACED

    def __init__(self, part: FiniteSum, params: PyTree, total: Array, options: Options) -> None:
        self._part, self._total, self._options = part, total, options
        self._w, self._unravel = ravel_pytree(params)

    def _grad(self, part: FiniteSum, w: Array) -> Array:
        return trees.flat(part.evaluate(self._unravel(w))[1])

    def hessian(self) -> Array:
        return self.hessian_in(jnp.eye(len(self._w), dtype=self._w.dtype))

    def hessian_in(self, basis: Array) -> Array:
        part, w = self._part, self._w

        def times(v: Array) -> Array:
            if self._options.by_differences:
                return differences.product(lambda w: self._grad(part, w), jnp, w, v)
            return jax.jvp(lambda w: self._grad(part, w), (w,), (v,))[1]

        return _images(TRACED, times, basis, part.num_examples) @ basis

    def spread_in(self, basis: Array, is_delicate: bool) -> Array:
        w, part = self._w, dataclasses.replace(self._part, penalty=None)
        weights = jnp.ones(part.num_examples, w.dtype) if part.weights is None else part.weights
        shares = _shares(part, weights, self._total, self._options)
        mean, divisors = self._grad(part, w), jnp.where(weights == 0, 1, weights)

        def centred(x: Array) -> Array:
            return part.row_values(self._unravel(x)) / divisors - jnp.sum(mean * x)

        terms, pull_back = jax.vjp(centred, w)

        def times(v: Array) -> Array:
            slopes = forward.jvp(centred, w, v)[1]
            return pull_back((shares * slopes / len(terms)).astype(terms.dtype))[0]

        return part.device_mean(_images(TRACED, times, basis, len(terms))) @ basis

    def model_factor(self, variances: Array) -> tuple[Array, Array]:
        return 1 / self._total, variances.dtype.type(1)

    def determined(self, sizes: Array) -> tuple[Array, Array]:
        return jnp.eye(len(sizes), dtype=sizes.dtype), sizes
