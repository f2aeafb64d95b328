"""The local model of a wide X in an eager fit. It solves Newton's system on the side of the rows.

With the ridges D, and the rows' curvatures over n in C, Woodbury's identity gives

    (D + XᵀC X)⁻¹ = D⁻¹ − D⁻¹XᵀVᵀ V X D⁻¹,    where VᵀV = √C (I + √C X D⁻¹Xᵀ √C)⁻¹ √C.

Only the n × n matrix V changes from step to step. An intercept is eliminated first, which centres
the columns.
"""

import numpy as np

from jaxsan._engine.metric import Learned, Metric
from jaxsan._engine.model import Point, Rows
from jaxsan._engine.plan import Plan, Stage
from jaxsan._engine.scaling import Scaling
from jaxsan._jax import linalg
from jaxsan._jax.control import Array, from_numpy, integer, single
from jaxsan._problems.linear.gram import RowGram, least_ridge
from jaxsan._problems.linear.model import LinearModel


class WideModel(LinearModel):
    """In its metrics, `vectors` is V and `scales` is D⁻¹.

    `factors` has the columns' means, and `rest` is one over the intercept's curvature. With no
    intercept both are zero.
    """

    _constant: Metric | None = None  # That of least squares, which is the same everywhere.

    def learn(
        self,
        plan: Plan,
        stage: Stage,
        point: Point,
        known: Scaling,
        is_first: Array,
        seed: Array,
        block: Rows | None = None,
    ) -> Learned:
        metric = self._constant or self._metric(point)
        self._constant = metric if self.columns.is_quadratic else None
        return Learned(metric, known, single(1))

    def _metric(self, point: Point) -> Metric:
        rows, gram, n = self._rows, self._problem.gram, self.num_rows
        assert isinstance(gram, RowGram)
        curvatures = rows.weighted(self._curvatures(point.params, None))
        (first, second), ridges = rows.moments(curvatures), self.penalty.curvature(point.params)
        roots = np.sqrt(np.asarray(curvatures, float) / n)
        rest = 1 / (roots @ roots) if self._problem.intercept and roots.any() else 0

        def centred(matrix: np.ndarray) -> np.ndarray:
            return matrix - np.outer(matrix @ roots, rest * roots)

        matrix = roots[:, None] * gram.matrix * roots
        ridge = max(ridges.max(), least_ridge(matrix, self.dtype))
        whole = centred(centred(matrix).T) / ridge + np.eye(n)
        vectors = centred(linalg.inverse_root_on_host(whole[None])[0]) * roots
        scales = np.zeros(self.num_params, self.dtype)
        scales[: len(gram.shares)] = 1 / (ridge * gram.shares)
        rest = self.number(rest)
        return Metric(
            scales=from_numpy(scales),
            vectors=from_numpy(vectors),
            factors=first * rest,
            rest=rest,
            rank=integer(n),
            sqrt_diagonal=(second + ridges) ** 0.5,
        )

    def solve(self, metric: Metric, v: Array) -> Array:
        passes, inverse_ridges, means = self._rows.passes, metric.scales, metric.factors
        centred = v - means * v[-1]
        of_rows = metric.vectors @ passes.multiply(inverse_ridges * centred) @ metric.vectors
        found = inverse_ridges * (centred - passes.combine(of_rows.astype(self.dtype)))
        found[-1] += metric.rest * v[-1] - means @ found
        return found
