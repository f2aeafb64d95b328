"""A penalty and bounds on the parameters of a linear model, which go by its columns."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxsan._jax.control import Array, from_numpy
from jaxsan._jax.linalg import per_row
from jaxsan._problems.bounds import ENDS
from jaxsan._problems.linear.passes import Compiled
from jaxsan._problems.nonsmooth import Nonsmooth
from jaxsan._problems.penalties import Penalty


class ColumnPenalty:
    """R, for parameters of `shape`, in NumPy or in JAX. The methods are of its smooth part.

    That is a function of each entry, plus ½ wᵀP w for each class if it `is_coupled`.

    Attributes:
        strengths: Of each column, over all the terms but P. That of an intercept is zero.
        nonsmooth: The part that is not smooth, on flat parameters, or None.
        bounds: The lower and the upper one of each column, or None.
    """

    def __init__(
        self,
        xp: ModuleType,
        penalty: Penalty,
        bounds: tuple[Array, Array] | None,
        shape: tuple[int, ...],
        intercept: bool,
        dtype: np.dtype,
    ) -> None:
        self._xp, self._shape, self._dtype = xp, shape, dtype
        self._features = shape[0] - intercept
        self.strengths = xp.zeros(shape[0], dtype)
        self._ridges = self._wide(self.strengths)
        self._curved: list[tuple[Array, Any]] = []
        self._matrices: list[Any] = []
        nonsmooth_terms = []
        for term in penalty.terms:
            own = jax.tree.map(xp.asarray, term) if xp is not jnp and term.is_native else term
            if own.get_matrix() is not None:
                self._matrices.append(own)
                continue
            strengths, labels = self._of_columns(own.strength, 0), own.get_groups()
            if labels is not None:
                labels = self._flat(self._of_columns(labels, -1, np.int32))
            if not own.is_smooth:
                nonsmooth_terms.append(
                    (self._flat(strengths * xp.asarray(own.l1_share, dtype)), labels)
                )
            if labels is not None:
                strengths = strengths * (labels.reshape(shape[0], -1) >= 0).any(axis=1)
            self.strengths = self.strengths + strengths
            if own.is_quadratic:
                ridge = xp.asarray(own.curvature(xp.ones((), dtype)), dtype)
                self._ridges = self._ridges + self._wide(strengths * ridge)
            else:
                function: Any = own
                if xp is not jnp and not own.is_native:
                    function = Compiled(own)
                self._curved.append((self._wide(strengths), function))
        self.is_coupled = bool(self._matrices)
        self.is_factored = all(x.factor is not None for x in self._matrices)
        self.bounds = bounds and tuple(map(self._of_columns, bounds, ENDS))
        self.nonsmooth = Nonsmooth.of(
            nonsmooth_terms,
            (self._flat(self.bounds[0]), self._flat(self.bounds[1])) if self.bounds else None,
        )

    def _of_columns(
        self, x: ArrayLike, of_intercept: float, dtype: DTypeLike | None = None
    ) -> Array:
        xp, x = self._xp, self._xp.asarray(x, dtype or self._dtype)
        x = x if x.ndim else xp.full(self._features, x)
        if self._features == self._shape[0]:
            return x
        return xp.concatenate([x, xp.full((1, *x.shape[1:]), of_intercept, x.dtype)])

    def _wide(self, x: Array) -> Array:
        return x if x.ndim == len(self._shape) else x[:, None]

    def _of_classes(self, x: Array) -> Array:
        return x if x.shape == self._shape else self._xp.broadcast_to(self._wide(x), self._shape)

    def _flat(self, x: Array) -> Array:
        return self._of_classes(x).ravel()

    def value(self, w: Array) -> Array:
        total = (self._ridges * w * w).sum() / 2
        for x in self._matrices:
            total = total + self._xp.asarray(x.strength, w.dtype) * x.form(w[: self._features]) / 2
        return total + self._of_curved("value", w).sum() if self._curved else total

    def grad(self, w: Array) -> Array:
        grad = self.times(self._ridges, w)
        return grad + self._of_curved("slope", w) if self._curved else grad

    def curvature(self, w: Array) -> Array:
        """The Hessian without P, which is diagonal."""
        if not self._curved:
            return self._of_classes(self._ridges)
        return self._ridges + self._of_curved("curvature", w)

    def stiffness(self, w: Array) -> Array:
        """That, or the slope of the secant through zero if it is larger: steps may cross zero."""
        if not self._curved:
            return self.curvature(w)
        xp, slopes = self._xp, self._of_curved("slope", w)
        secant = self._ridges + xp.abs(slopes / xp.where(w == 0, np.inf, w))
        is_level = self._of_curved("slope", 0 * w) == 0
        return xp.maximum(self.curvature(w), xp.where(is_level, secant, 0))

    def times(self, curvature: Array, v: Array) -> Array:
        """The Hessian times v, where `curvature` is its part without P."""
        return curvature * v + self.coupled(v) if self.is_coupled else curvature * v

    def coupled(self, v: Array) -> Array:
        """P v."""
        return self._of_matrices(lambda x: x.times(v[: self._features]))

    def coupling_diagonal(self) -> Array:
        if not self.is_coupled:
            return 0 * self.strengths
        return self._of_matrices(lambda x: x.diagonal(self._xp))

    def coupling(self) -> Array:
        """P, as an array with a row and a column for each column of X."""
        rows = self._of_matrices(lambda x: x.dense(self._xp))
        return self._xp.pad(rows, ((0, 0), (0, len(rows) - self._features)))

    def _of_matrices(self, compute: Any) -> Array:
        return self._of_columns(sum(x.strength * compute(x) for x in self._matrices), 0)

    def _of_curved(self, method: str, w: Array) -> Array:
        """A parameter of strength 0 is free, even where r is not defined."""
        xp, total = self._xp, from_numpy(0)
        for strengths, function in self._curved:
            terms = getattr(function, method)(w)
            total = total + strengths * xp.where(xp.isfinite(terms) | (strengths != 0), terms, 0)
        return total

    def is_absent(self) -> Array:
        """The columns that neither a penalty nor a bound touches."""
        is_absent = (self.strengths == 0) & (self.coupling_diagonal() == 0)
        if self.bounds is None:
            return is_absent
        return is_absent & (self.bounds[0] == -np.inf) & (self.bounds[1] == np.inf)

    def may_escape(self) -> Array:
        """The columns whose coefficients may be able to grow for ever at no cost."""
        if self.bounds is None:
            return self.strengths == 0
        return (self.strengths == 0) & (self.bounds[1] - self.bounds[0] == np.inf)

    def has_free_feature(self) -> Array:
        """Whether any of those columns is not the intercept's."""
        return self.may_escape()[: self._features].any()

    def unopposed(self, v: Array) -> Array:
        """The part of the direction v along which coefficients can grow at no cost."""
        xp = self._xp
        v = xp.where(per_row(self.may_escape(), v), v, 0)
        # With classes, a shift of all of them turns any direction away from a bound on one side.
        if self.nonsmooth is not None and v.ndim == 1:
            v = self.nonsmooth.unopposed(v)
        if not self.is_coupled:
            return v
        sizes = per_row(self.coupling_diagonal(), v)
        least = float(np.finfo(v.dtype).eps) ** 0.75 * xp.sum(sizes * v * v)
        return xp.where((sizes > 0) & (xp.sum(v * self.coupled(v)) > least), 0, v)
