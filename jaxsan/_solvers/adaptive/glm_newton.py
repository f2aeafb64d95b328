"""A Newton step on all rows of a GLM by conjugate gradients, to follow the row steps.

With several classes or many correlated columns it gains far more than they do. But it costs many
epochs, so it is bought only once they have proved slow.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax

from jaxsan import _metric
from jaxsan._hashing import random_signs
from jaxsan._problems import hessian
from jaxsan._problems.glm import GLM
from jaxsan._problems.matrices import Dense
from jaxsan._solvers.adaptive import metrics

PATIENCE = 8
"""The epochs of row steps alone. They cost about as much as one of these steps."""

_RANK, _LARGEST_METRICS = 128, 2**25
_RTOL = 0.02
LEAST_CURVATURE = 1e-3  # Of the secant that stands in where the loss is nearly straight.


def may_follow_rows(problem: GLM, metric: metrics.Metric) -> bool:
    """Only with more than a diagonal to precondition it: on sparse text, row steps gain more.

    Not on a shard, where every product would be a round of communication.
    """
    d, has_classes = problem.matrix.shape[1], bool(problem.loss.margin_shape)
    if isinstance(metric, metrics.Full):
        pays = has_classes and _numbers_a_column(problem) >= d
    else:
        is_wide = isinstance(problem.matrix, Dense) and d > metrics.FULL_LIMIT
        pays = is_wide and _numbers_a_column(problem) >= _metric.PROBES
    return pays and not problem.axes


def _numbers_a_column(problem: GLM) -> int:
    """What the metric of one class may hold."""
    return _LARGEST_METRICS // math.prod(problem.params_shape)


def step(
    problem: GLM, metric: metrics.Metric, margins: jax.Array, penalty: jax.Array, grad: jax.Array
) -> jax.Array:
    """By conjugate gradients, with a metric for each class. `penalty` is ∇²R."""
    (n, d), loss, y = problem.matrix.shape, problem.loss, problem.targets
    curvatures = jnp.abs(problem.weighted(loss.curvature(margins, y))) / n
    extra = LEAST_CURVATURE * loss.secant(margins, y, problem.weighted(loss.slope(margins, y))) / n
    _, curvature_times = jax.linearize(lambda v: loss.curvature_times(margins, y, v), margins)

    def centred(x: jax.Array) -> jax.Array:  # No prediction sees a shift of all classes alike.
        return x - jnp.mean(x, axis=1, keepdims=True) if loss.margin_shape else x

    def times(v: jax.Array) -> jax.Array:
        v = centred(v)
        moves = (
            problem.matrix.matvec(v) if isinstance(problem.matrix, Dense) else problem.multiply(v)
        )
        terms = problem.weighted(curvature_times(moves)) / n + extra * moves
        return centred(problem.combine(terms) + penalty * v)

    columns = (curvatures + extra).reshape(n, -1).T, penalty.reshape(d, -1).T
    each = lax.map(lambda x: _metric_of_class(problem, metric, *x), columns)
    preconditioner = hessian.Preconditioner(_metric.PerClass(each), jnp.zeros(d, bool), _RTOL)
    return centred(hessian.newton_step(times, centred(grad), preconditioner))


def _metric_of_class(
    problem: GLM, metric: metrics.Metric, weights: jax.Array, penalty: jax.Array
) -> _metric.Metric:
    """For Σ weights_i a_i a_iᵀ + diag(penalty)."""
    if isinstance(metric, metrics.Full):
        return _metric.Explicit(problem.inverse_root(problem.gram(weights) + jnp.diag(penalty)))

    def times(vs: jax.Array) -> jax.Array:
        terms = weights[:, None] * problem.matrix.matvec(vs.T)
        return problem.matrix.rmatvec(terms).T + penalty * vs

    rank = min(_RANK, problem.num_examples + 1, _numbers_a_column(problem))
    seed, shape = jnp.arange(2, dtype=jnp.uint32), (_metric.PROBES + rank, len(penalty))
    signs = random_signs(seed, 10, shape, problem.dtype)
    return _metric.low_rank(times, signs, jnp.zeros_like(penalty))[0]
