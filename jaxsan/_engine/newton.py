"""The Newton step, by conjugate gradients. SAN's block step, the stop and derivatives all take it.

It solves (ρM + H) d = r, where M is the metric and also preconditions the iterations. On all rows,
with r = −∇f and next to no ρ, that is Newton's step. On a block of rows it is SAN's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsan._engine.control import Array, Control


class NewtonStep(NamedTuple):
    """d, and what one more product says of it.

    Attributes:
        step: d.
        image: H d.
        noise: The mean size of the terms' slopes along d.
        products: How many products were taken.
    """

    step: Array
    image: Array
    noise: Array
    products: Array


class _Iterate(NamedTuple):
    found: NewtonStep
    residual: Array
    direction: Array
    stiff: Array  # M·direction.
    size: Array  # Of the residual, squared, in M⁻¹.
    is_solved: Array
    is_done: Array


def newton_step(
    control: Control,
    multiply: Callable[[Array], tuple[Array, Array]],
    solve: Callable[[Array], Array],
    residual: Array,
    guess: Array,
    *,
    damping: Array,
    rtol: Array,
    most_products: Array,
    is_checked: Array,
) -> NewtonStep:
    """`multiply` applies H, and `solve` applies M⁻¹. `guess` is `solve(residual)`.

    The iterations end with `rtol` of the residual left, or at negative curvature, which counts by
    its size. `image` and `noise` mean nothing unless the step `is_checked`.
    """
    dot, xp = control.dot, control.xp
    first_size, zero = dot(residual, guess), residual.dtype.type(0)

    def iterate(s: _Iterate) -> _Iterate:
        step = s.found.step
        image, noise = multiply(control.select(s.is_solved, step, s.direction))
        curvature = dot(s.direction, image)
        stiffness = damping * dot(s.direction, s.stiff) + xp.abs(curvature)
        moves = ~s.is_solved & (stiffness > 0) & (stiffness < np.inf)
        length = control.select(moves, s.size / stiffness, zero)
        found = NewtonStep(step + length * s.direction, image, noise, s.found.products + 1)

        left = s.residual - length * (damping * s.stiff + image)
        solved = solve(left)
        size = dot(left, solved)
        goes_on = moves & (curvature > 0) & (size > rtol**2 * first_size)
        goes_on &= found.products < most_products
        keep = size / s.size
        directions = solved + keep * s.direction, left + keep * s.stiff
        directions = control.select(goes_on, directions, (s.direction, s.stiff))
        is_done = s.is_solved | (~goes_on & ~is_checked)
        return _Iterate(found, left, *directions, size, ~goes_on, is_done)

    found = NewtonStep(0 * residual, residual, zero, np.int32(0))
    start = _Iterate(found, residual, guess, residual, first_size, np.False_, most_products <= 0)
    return control.loop(lambda s: ~s.is_done, iterate, start).found
