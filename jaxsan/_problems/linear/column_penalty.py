"""A penalty on the parameters of a linear model, with a strength for each column."""

from types import ModuleType
from typing import Any

import jax
import numpy as np

from jaxsan._jax.control import Array
from jaxsan._problems.linear.passes import Compiled
from jaxsan._problems.penalties import Penalty


class ColumnPenalty:
    """R, for parameters of `shape`, in NumPy or in JAX.

    Attributes:
        strengths: Of each column. That of an intercept is zero.
        kinks: The part that is not smooth, on flat parameters, or None.
    """

    def __init__(
        self,
        xp: ModuleType,
        penalty: Penalty,
        shape: tuple[int, ...],
        intercept: bool,
        dtype: np.dtype,
    ) -> None:
        self._xp, self._shape, self._is_quadratic = xp, shape, penalty.is_quadratic
        self._function: Any = penalty
        if xp is np:
            own = jax.tree.map(lambda x: np.asarray(x, dtype), penalty)
            self._function = own if penalty.is_native else Compiled(penalty)
        given = xp.broadcast_to(xp.asarray(penalty.strength, dtype), shape[0] - intercept)
        self.strengths = xp.concatenate([given, xp.zeros(int(intercept), dtype)])
        self._each = self.strengths.reshape(-1, *[1] * len(shape[1:]))
        self.kinks = None
        if not penalty.is_smooth:
            self.kinks = self._function.kinks(xp.broadcast_to(self._each, shape).ravel())
        if self._is_quadratic:
            self._ridges = self._each * self._function.curvature(xp.ones((), dtype))

    def value(self, w: Array) -> Array:
        if self._is_quadratic:
            smooth = self._xp.einsum("i,i", self.grad(w).ravel(), w.ravel()) / 2
        else:
            smooth = self._scaled(self._function.value(w)).sum()
        return smooth if self.kinks is None else smooth + self.kinks.value(w.ravel())

    def grad(self, w: Array) -> Array:
        """Of the smooth part."""
        return self._ridges * w if self._is_quadratic else self._scaled(self._function.slope(w))

    def curvature(self, w: Array) -> Array:
        """The diagonal of the smooth part's Hessian."""
        if self._is_quadratic:
            return self._xp.broadcast_to(self._ridges, self._shape)
        return self._scaled(self._function.curvature(w))

    def stiffness(self, w: Array) -> Array:
        """That, or the slope of ∇R's secant through zero if it is larger: steps may cross zero."""
        if self._is_quadratic:
            return self.curvature(w)
        xp = self._xp
        secant = xp.abs(self.grad(w) / xp.where(w == 0, np.inf, w))
        return xp.maximum(self.curvature(w), xp.where(self.grad(0 * w) == 0, secant, 0))

    def subgradient(self, w: Array, grad: Array) -> Array:
        """The smallest one of f, from the gradient of its smooth part."""
        if self.kinks is None:
            return grad
        return self.kinks.subgradient(w.ravel(), grad.ravel()).reshape(grad.shape)

    def _scaled(self, terms: Array) -> Array:
        """A parameter of strength 0 is free, even where r is not defined."""
        xp = self._xp
        return self._each * xp.where(xp.isfinite(terms) | (self._each != 0), terms, 0)
