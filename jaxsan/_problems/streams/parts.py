"""The local models of one chunk of a stream. They are those of rows in memory, and tell more."""

from typing import Any

import numpy as np

from jaxsan._engine.metric import Metric
from jaxsan._jax.control import HOST, Array, from_numpy
from jaxsan._jax.trees import Layout
from jaxsan._problems.linear import accuracy
from jaxsan._problems.linear.hessian import hessian_matrix
from jaxsan._problems.linear.model import LinearModel
from jaxsan._problems.sums.host_model import HostModel


class LinearPart(LinearModel):
    def hessian(self, params: Array) -> Array:
        ridges = self.penalty.curvature(params.reshape(self._shape))
        return hessian_matrix(self._rows, self._terms(params, 0.0), ridges)

    def hessian_times(self, params: Array, vs: Array) -> Array:
        """∇²f times each row of `vs`."""
        times = self.hessian_at(params, None)
        return self.control.xp.stack([times(v) for v in vs])

    def diagonal(self, params: Array) -> Metric:
        """It undoes the columns' scales, and unless some may be held still, their centres."""
        family = self._metrics(params, self._terms(params, 0.0)).diagonal()
        return family.restricted(
            None if self.nonsmooth is None else from_numpy(np.ones(len(params), bool)), None
        )

    def judge(self, params: Array, step: Array, stiffness: Array) -> tuple[Array, Array]:
        w, step = params.reshape(self._shape), step.reshape(self._shape)
        return accuracy.of_step(self._rows, w, step, stiffness)


class SumPart(HostModel):
    """A row of its Hessian, or a product, ends in the sketch that `multiply_many` adds."""

    def hessian(self, params: Array) -> Array:
        return self.hessian_times(params, from_numpy(np.eye(self.num_params, dtype=self.dtype)))

    def hessian_times(self, params: Array, vs: Array) -> Array:
        return self.multiply_many(params, vs, None)


Part = LinearPart | SumPart


def model_of(part: Any, layout: Layout) -> Part:
    return LinearPart(HOST, part) if part.has_margins else SumPart(part, layout)
