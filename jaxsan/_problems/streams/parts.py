"""The local models of one chunk of a stream. They are those of rows in memory, and tell more."""

from typing import Any

import numpy as np

from jaxsan._engine.metric import Metric
from jaxsan._jax.control import HOST, Array
from jaxsan._jax.trees import Layout
from jaxsan._problems.linear import accuracy
from jaxsan._problems.linear.hessian import hessian_matrix
from jaxsan._problems.linear.model import LinearModel
from jaxsan._problems.sums.host_model import HostModel


class LinearPart(LinearModel):
    def hessian(self, params: Array) -> Array:
        ridges = self.penalty.curvature(params.reshape(self._shape))
        return hessian_matrix(self._rows, self._terms(params, 0.0), ridges)

    def products(self, params: Array, vs: Array) -> Array:
        """∇²f times each row of `vs`."""
        times = self.hessian_at(params, None)
        return np.stack([times(v)[0] for v in vs])

    def noise(self, params: Array, v: Array) -> Array:
        """The mean size of the terms' slopes along v."""
        rows, slopes = self._rows, self._terms(params, 0.0).slopes
        moves = rows.passes.multiply(v.reshape(self._shape))
        return rows.mean(abs(rows.weighted(rows.over_classes(slopes * moves))))

    def diagonal(self, params: Array) -> Metric:
        """It undoes the columns' scales, and unless some may be held still, their centres."""
        family = self._metrics(params, self._terms(params, 0.0)).diagonal()
        return family.on_face(None if self.kinks is None else np.ones(len(params), bool), None)

    def judge(self, params: Array, step: Array, stiffness: Array) -> tuple[Array, Array]:
        w, step = params.reshape(self._shape), step.reshape(self._shape)
        return accuracy.of_step(self._rows, w, step, stiffness)


class SumPart(HostModel):
    """A row of its Hessian, or a product, ends in the sketch that `multiply_many` adds."""

    def hessian(self, params: Array) -> Array:
        return self.products(params, np.eye(self.num_params, dtype=self.dtype))

    def products(self, params: Array, vs: Array) -> Array:
        def padded(numbers: Array) -> Array:
            return np.pad(vs, ((0, len(numbers) - len(vs)), (0, 0)))

        return self.multiply_many(params, padded, len(vs), None, len(vs))  # type: ignore[arg-type]

    def noise(self, params: Array, v: Array) -> Array:
        return self.hessian_at(params, None)(v)[1]


Part = LinearPart | SumPart


def model_of(part: Any, layout: Layout) -> Part:
    return LinearPart(HOST, part) if part.has_margins else SumPart(part, layout)
