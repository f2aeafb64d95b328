"""SAN's step on one batch: roughly the d with (ρM + ∇²f_j) d = α_j − ∇f_j(w).

The metric gives the direction, and a search on the batch gives the curvature along it. That is the
first iteration of conjugate gradients on this equation.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsan._engine.line_search import line_search
from jaxsan._engine.model import LinearMap
from jaxsan._engine.rounding import rounding_at
from jaxsan._jax import trees
from jaxsan._solvers.minibatches.batch import Batch
from jaxsan._solvers.minibatches.state import StepSize

_MEMORY = 8  # Steps, of the running mean of the curvature.
_OUTLIER = 10  # A batch's curvature counts in that mean as at most so many times the mean.
_FLATTEST = 1e-6  # On a flat the mean keeps falling, and this bounds the steps.

# The share of its promised fall that a step must bring. With Armijo's usual share, one row of a
# rare category could drive its coefficient far out onto a flat.
_DECREASE = 0.25


class Move(NamedTuple):
    """Where the step leads, ∇f_j there, and the next step size."""

    params: jax.Array
    grad: jax.Array
    step_size: StepSize
    is_finite: jax.Array


def propose(batch: Batch, w: jax.Array, solve: LinearMap, step_size: StepSize) -> Move:
    """The step from the parameters w, or if they have strayed, half the way back to the anchor."""
    now = batch.iterate
    residual = jnp.where(batch.is_free, batch.alpha - now.grad, 0)
    direction = jnp.where(batch.is_free, solve(residual), 0)

    # Tilted by α_j, the batch has the slope of f, but for the noise of the way from the anchor.
    function = dataclasses.replace(batch.function, tilt=batch.alpha, origin=now.params)
    start = now._replace(grad=now.grad - batch.alpha)
    rounding = rounding_at(function, start, sqrt_diagonal=jnp.zeros_like(w))
    rho = step_size.damping * step_size.curvature
    trial = 1 / (rho + step_size.curvature)
    found = line_search(
        function, start, trial * direction, rounding, may_grow=False, decrease=_DECREASE
    )
    reach, change = trial * found.length, found.point.grad - start.grad
    gain, bend = trees.sums(direction * residual, direction * change)

    # Over a step that gains next to nothing, the change in the gradient is rounding error.
    is_measured = reach * gain > function.eps**1.5 * now.size
    curvature = jnp.where(is_measured, jnp.abs(bend) / (reach * gain), 1)
    share = jnp.where(batch.has_strayed, 0, jnp.minimum(1, 1 / (reach * (rho + curvature))))
    move = jnp.where(batch.has_strayed, (now.params - w) / 2, share * reach * direction)
    excess = jnp.minimum(curvature / step_size.curvature, _OUTLIER) - 1
    mean = jnp.maximum(step_size.curvature * (1 + excess / _MEMORY), _FLATTEST)
    return Move(
        w + move, now.grad + share * change, step_size._replace(curvature=mean), jnp.isfinite(gain)
    )
