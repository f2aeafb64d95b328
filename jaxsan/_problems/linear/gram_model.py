"""The local model of least squares in an eager fit, which reads the rows once, for their `Gram`."""

from typing import Any

import numpy as np

from jaxsan._engine.accuracy import TYPICAL_ERROR
from jaxsan._engine.model import LinearMap, Point, Rows
from jaxsan._jax.control import TRUE, Array, Control, from_numpy
from jaxsan._native.data import Data
from jaxsan._problems.linear.gram import Gram
from jaxsan._problems.linear.margins import Terms
from jaxsan._problems.linear.model import LinearModel
from jaxsan._problems.linear.problem import GLM

_NO_TERMS = Terms(from_numpy(np.zeros(0)), from_numpy(np.zeros(0)), None)


class GramModel(LinearModel):
    """Its metrics and proximal steps come from the `Gram`, and if that is exact, all the rest."""

    def __init__(self, control: Control, problem: GLM) -> None:
        super().__init__(control, problem)
        assert isinstance(problem.gram, Gram)
        self._gram = problem.gram

    def _loss(self, w: Array) -> tuple[float, np.ndarray]:
        """Its mean, and the gradient of that."""
        gram = self._gram
        grad = gram.hessian @ w - gram.pulls
        return max((gram.square + (grad - gram.pulls) @ w) / 2, 0), grad

    def evaluate_smooth(self, params: Array, rows: Rows | None) -> Point:
        if not self._gram.is_exact:
            return super().evaluate_smooth(params, rows)
        loss, grad = self._loss(params)
        value = self.number(loss + float(self.penalty.value(params)))
        value = self.number(np.inf) if np.isnan(value) else value
        grad = (grad + self.penalty.grad(params)).astype(self.dtype)
        point = Point.of(self.control, params, value, from_numpy(grad), value)
        # Steps can cancel this gradient exactly, but that of the rows only down to its rounding.
        return point._replace(grad_norm=point.grad_norm + self.number(self._gram.rounding))

    def _terms(self, params: Array, secant_share: float) -> Terms:
        return _NO_TERMS if self._gram.is_exact else super()._terms(params, secant_share)

    def _curvatures(self, params: Array, terms: Terms | None) -> Array:
        return from_numpy(np.ones(self.num_rows, self.dtype))

    def _times(self, params: Array, terms: Terms) -> LinearMap:
        if not self._gram.is_exact:
            return super()._times(params, terms)
        hessian, ridges = self._gram.hessian, self.penalty.curvature(params)
        return lambda v: from_numpy(hessian @ v + self.penalty.times(ridges, v)).astype(self.dtype)

    def _descend(self, point: Point, terms: Terms) -> tuple[Array, Array]:
        def wide(arrays: list[Any]) -> list[Any]:
            return [x if x is None or x.dtype.kind == "i" else np.asarray(x, float) for x in arrays]

        w, grad, ridges, endless = wide(
            [point.params, point.smooth, self.penalty.curvature(point.params), np.array(np.inf)]
        )
        # The kernel takes H in the place of X. It then reads no targets or curvatures of any rows.
        hessian, unread = from_numpy(self._gram.hessian), w
        kernel = Data(np, [hessian], [unread, None, None], len(w), loss=0, parameter=0)
        target, is_settled = kernel.descend(
            w,
            grad,
            (unread, None, ridges),
            wide(self._for_kernel()),
            noise=endless,
            intercept=self._problem.intercept,
            is_hessian=True,
        )
        return target.astype(self.dtype), is_settled

    def bound(self, point: Point) -> tuple[Array, Array]:
        """Newton's step would change the predictions by at most ‖R ∇f‖, in the root mean square."""
        if self._gram.root is None:
            return super().bound(point)
        error = self._gram.root @ np.asarray(point.grad, float)
        is_close = error @ error <= TYPICAL_ERROR**2 * self._loss(point.params)[0]
        return from_numpy(is_close), TRUE
