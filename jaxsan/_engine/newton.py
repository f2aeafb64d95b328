"""Newton's system, by preconditioned conjugate gradients.

It solves (ρM + H) d = r, where M is the metric and also preconditions the iterations. On all rows,
with r = −∇f and next to no ρ, that is Newton's step. On a block of rows it is SAN's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsan._engine.model import LinearMap
from jaxsan._engine.rounding import FINEST, ROUNDING
from jaxsan._jax.control import FALSE, TRUE, Array, Control, integer

MOST_PRODUCTS = 100
"""For a step that need not be exact."""


def least_damping(eps: float) -> float:
    """The ρ of a Newton step. It keeps the step finite along directions that f does not see."""
    return max(ROUNDING * eps, FINEST) ** 2 / eps**0.8


class NewtonStep(NamedTuple):
    """d, and how the iterations ended.

    Attributes:
        products: How many Hessian products they took.
        is_solved: Whether they reached their tolerance.
        curvature: vᵀH v for their last direction v. If that is not positive, neither is H.
    """

    step: Array
    products: Array
    is_solved: Array
    curvature: Array


class _Iterate(NamedTuple):
    found: NewtonStep
    residual: Array
    size: Array  # Of the residual, squared, in the norm of M⁻¹.
    direction: Array
    metric_direction: Array  # M times the direction. Only M⁻¹ is at hand, so this is kept up.
    goes_on: Array


def newton_step(
    control: Control,
    multiply: LinearMap,
    solve: LinearMap,
    residual: Array,
    *,
    damping: Array | float,
    rtol: Array | float,
    most_products: Array | int,
    rounding: Callable[[Array], Array] | None = None,
) -> NewtonStep:
    """`multiply` applies H, and `solve` applies M⁻¹.

    The iterations end with `rtol` of the residual left, or at negative curvature, which counts by
    its size. `rounding` gives the rounding error of the residual's slope along a direction.
    """
    dot, xp, first_direction = control.dot, control.xp, solve(residual)
    first_size, zero = dot(residual, first_direction), residual.dtype.type(0)

    def iterate(s: _Iterate) -> _Iterate:
        product = multiply(s.direction)
        curvature = dot(s.direction, product)
        damped = damping * dot(s.direction, s.metric_direction) + xp.abs(curvature)
        moves = (damped > 0) & (damped < np.inf)
        length = control.select(moves, s.size / damped, zero)
        if rounding is not None:
            # Solving for rounding error would lead far along the directions that f does not see.
            is_noise = s.size <= rounding(s.direction)
            length = control.select(is_noise, xp.minimum(length, 1), length)
            moves &= ~is_noise

        left = s.residual - length * (damping * s.metric_direction + product)
        solved = solve(left)
        size = dot(left, solved)
        step, products = s.found.step + length * s.direction, s.found.products + 1
        is_solved, keep = size <= rtol**2 * first_size, size / s.size
        return _Iterate(
            NewtonStep(step, products, is_solved, curvature),
            residual=left,
            size=size,
            direction=solved + keep * s.direction,
            metric_direction=left + keep * s.metric_direction,
            goes_on=moves & (curvature > 0) & (size > 0) & ~is_solved & (products < most_products),
        )

    nothing = NewtonStep(xp.zeros_like(residual), integer(0), FALSE, zero)
    first = _Iterate(nothing, residual, first_size, first_direction, residual, TRUE)
    return control.loop(lambda s: s.goes_on, iterate, first).found
