"""A linear model near a point, in terms of its rows' margins t = a·w + offset."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxsan._jax.control import FALSE, TRACED, TRUE, Array, Control
from jaxsan._jax.linalg import per_row
from jaxsan._problems.linear.passes import Compiled, weighted
from jaxsan._problems.linear.problem import GLM


class Terms(NamedTuple):
    """φ' and φ'' for each margin. The `probabilities` of any classes couple them."""

    slopes: Array
    curvatures: Array
    probabilities: Array | None


class Margins:
    """The rows of one part of a problem, in NumPy or in JAX. Its means are over all the parts."""

    def __init__(self, control: Control, problem: GLM) -> None:
        self.control, self.problem, self.n = control, problem, problem.num_examples
        self.loss, self.penalty = problem.loss, problem.column_penalty(control.xp)
        self.weights = None if problem.weights is None else control.xp.asarray(problem.weights)
        self.eps = float(np.finfo(problem.dtype).eps)
        self._last: tuple[Array, Array] | None = None

    @functools.cached_property
    def passes(self) -> Any:
        """`Passes`, or a twin of them. A fit that has a Gram matrix may never need any."""
        problem = self.problem
        if problem.backend == "native":
            return problem.kernel(self.control.xp)
        return problem.passes() if self.control is TRACED else Compiled(problem.passes())

    @property
    def targets(self) -> Array:
        return self.control.xp.asarray(self.problem.targets)

    def has_free_feature(self) -> Array:
        """Whether some coefficient may be able to grow for ever at no cost."""
        return FALSE if self.problem.penalises_all else self.penalty.has_free_feature()

    def sweep(self, w: Array) -> tuple[Array, Array]:
        """The mean loss beside the mean of its size, and its gradient."""
        self._last = None
        means, grad, t = self.passes.sweep(w)
        self._last = None if self.control is TRACED else (w, t)
        return self.problem.device_mean((means, grad))

    def at(self, w: Array) -> Array:
        """The margins. In Python, those of the last sweep are at hand."""
        if self._last is not None and self._last[0].tobytes() == w.tobytes():
            return self._last[1]
        t, offsets = self.passes.multiply(w), self.problem.offsets
        return t if offsets is None else t + self.control.xp.asarray(offsets)

    def terms(self, t: Array, secant_share: float = 0.0) -> Terms:
        """With no weights. The curvatures are at least that share of the loss's secants."""
        if self.loss.is_quadratic:
            return Terms(t - self.targets, self.curvatures(t), None)
        return Terms(*self.passes.terms(t, secant_share))

    def curvatures(self, t: Array, secant_share: float = 0.0) -> Array:
        """Those of `terms`. Least squares has the same everywhere, so a batch shares them."""
        if self.loss.is_quadratic:
            return self.control.xp.ones(self.n, t.dtype)
        return self.terms(t, secant_share).curvatures

    def least_curvatures(self, t: Array, shift: Array) -> Array:
        """For each margin, the smaller of the curvatures before and after a shift."""
        here = self.curvatures(t)
        if self.loss.is_quadratic:
            return here
        return self.control.xp.minimum(here, self.curvatures(t + shift))

    def weighted(self, terms: Array) -> Array:
        if self.weights is None:
            return terms
        plain = per_row(self.weights, terms) * terms
        is_finite = self.control.surely(self.control.xp.isfinite(plain.sum()))
        return plain if is_finite else weighted(terms, self.weights)

    def hessian_times(self, terms: Terms, moves: Array) -> Array:
        """Each row's Hessian in its margins times its moves, with no weights."""
        _, curvatures, p = terms
        if p is None:
            return curvatures * moves
        return (curvatures + p * p) * moves - p * self.over_classes(p * moves)[:, None]

    def pulled_back(self, terms: Array) -> Array:
        """The mean of a_i · terms_i."""
        return self.problem.device_mean(self.passes.combine(terms)) / self.n

    def moments(self, weights: Array) -> tuple[Array, Array]:
        """The means of weights_i a_i and of weights_i a_i ∘ a_i."""
        first, second = self.passes.moments(weights)
        return self.problem.device_mean((first / self.n, second / self.n))

    def outer(self, own: Array, coupled: tuple[Array, Array] | None) -> Array:
        """The mean of a_i a_iᵀ ⊗ C_i, as a matrix on the flat parameters.

        The diagonal of C_i is `own[i]`, and the rest is that of u_i v_iᵀ for `coupled` = (u, v).
        """
        xp, own = self.control.xp, own.reshape(self.n, -1)
        d, k = self.problem.matrix.shape[1], own.shape[1]

        def with_class(c: Array) -> Array:
            weights = own
            if coupled is not None:
                weights = xp.where(xp.arange(k) == c, own, coupled[0][:, c, None] * coupled[1])
            return self.passes.gram(weights)

        classes = xp.arange(k)
        blocks = np.stack([*map(with_class, classes)]) if xp is np else lax.map(with_class, classes)
        return self.problem.device_mean(blocks).transpose(2, 0, 3, 1).reshape(d * k, -1) / self.n

    def over_classes(self, x: Array) -> Array:
        """The sum of each row. A product, since NumPy is slow to add up short rows."""
        return x if x.ndim == 1 else x @ self.control.xp.ones(x.shape[1], x.dtype)

    def centred(self, x: Array) -> Array:
        """No prediction sees a shift of all classes alike."""
        return x if x.ndim == 1 else x - self.over_classes(x)[:, None] / x.shape[1]

    def means(self, *terms: Array) -> list[Array]:
        """Of each, over the rows, of the sum over any classes."""
        return self.problem.device_mean([x / self.n for x in self.control.sums(*terms)])

    def mean(self, terms: Array) -> Array:
        return self.means(terms)[0]

    def class_means(self, terms: Array) -> Array:
        """Over the rows, for each class."""
        return self.mean(terms) if terms.ndim == 1 else self.problem.device_mean(terms.mean(axis=0))

    def is_present(self, like: Array) -> Array:
        return TRUE if self.weights is None else per_row(self.weights != 0, like)

    def for_any(self, holds: Array, axis: int | None = None) -> Array:
        """Whether it holds for some row that has a weight."""
        holds = holds if self.weights is None else holds & self.is_present(holds)
        found = self.control.sums(holds)[0] if axis is None else holds.any(axis=axis)
        return self.problem.device_max(found)

    def for_all(self, holds: Array) -> Array:
        return ~self.for_any(~holds)
