"""The Newton step, by conjugate gradients. SAN's block step, the stop and derivatives all take it.

It solves (ρM + H) d = r, where M is the metric and also preconditions the iterations. On all rows,
with r = −∇f and next to no ρ, that is Newton's step. On a block of rows it is SAN's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsan._jax.control import Array, Control

Times = Callable[[Array], tuple[Array, Array]]
"""Maps v to H v, and to the mean size of the terms' slopes along v."""

ROUNDING = 4
"""A gradient entry counts as rounding error within this many epsilons of its scale."""

FINEST = 1e-12
"""Numbers that agree to this count as equal, whatever the precision."""

MOST_PRODUCTS = np.int32(100)
"""For a step that need not be exact."""

MOST_PRODUCTS_TO_JUDGE = np.int32(1000)
"""For the step by which a linear model is judged. Nearly collinear columns are the last that
conjugate gradients find, so a step that was cut short may be far too small."""


def least_damping(eps: float) -> float:
    """The ρ of a Newton step. It keeps the step finite along directions that f does not see."""
    return max(ROUNDING * eps, FINEST) ** 2 / eps**0.8


class NewtonStep(NamedTuple):
    """d, and what further products say.

    Attributes:
        step: d.
        image: H d.
        noise: The mean size of the terms' slopes along d.
        extent: vᵀH v for the vector v that was to be measured.
        products: How many products were taken.
        is_solved, is_indefinite: Whether they reached `rtol`, and whether they met a direction
            along which H does not curve upward.
    """

    step: Array
    image: Array
    noise: Array
    extent: Array
    products: Array
    is_solved: Array
    is_indefinite: Array


class _Iterate(NamedTuple):
    found: NewtonStep
    residual: Array
    direction: Array
    stiff: Array  # M·direction.
    size: Array  # Of the residual, squared, in M⁻¹.
    checks: Array  # The products made since the system was solved, or −1 until then.


def newton_step(
    control: Control,
    multiply: Times,
    solve: Callable[[Array], Array],
    residual: Array,
    *,
    damping: Array,
    rtol: Array,
    most_products: Array,
    is_checked: Array = np.False_,
    measured: Array | None = None,
    rounding: Callable[[Array], Array] | None = None,
) -> NewtonStep:
    """`multiply` applies H, and `solve` applies M⁻¹.

    The iterations end with `rtol` of the residual left, or at negative curvature, which counts by
    its size. `image`, `noise` and `extent` mean nothing unless the step `is_checked`. `rounding`
    gives the rounding error of the residual's slope along a direction.
    """
    dot, xp, guess = control.dot, control.xp, solve(residual)
    first_size, zero = dot(residual, guess), residual.dtype.type(0)
    most_checks = control.select(is_checked, np.int32(1 + (measured is not None)), np.int32(0))

    def iterate(s: _Iterate) -> _Iterate:
        step, has_ended = s.found.step, s.checks >= 0
        v = control.select(has_ended, step, s.direction)
        if measured is not None:
            v = control.select(s.checks == 0, measured, v)
        image, noise = multiply(v)
        curvature = dot(v, image)
        stiffness = damping * dot(s.direction, s.stiff) + xp.abs(curvature)
        moves = ~has_ended & (stiffness > 0) & (stiffness < np.inf)
        length = control.select(moves, s.size / stiffness, zero)
        if rounding is not None:
            # Solving for rounding error would lead far along the directions that f does not see.
            is_noise = s.size <= rounding(s.direction)
            length = control.select(is_noise, xp.minimum(length, 1), length)
            moves &= ~is_noise
        extent = control.select(s.checks == 0, curvature, s.found.extent)

        left = s.residual - length * (damping * s.stiff + image)
        solved = solve(left)
        size = dot(left, solved)
        ending = size <= rtol**2 * first_size, (curvature <= 0) & (s.size > 0)
        step, products = step + length * s.direction, s.found.products + 1
        found = NewtonStep(step, image, noise, extent, products, *ending)
        goes_on = (
            moves & (curvature > 0) & (size > rtol**2 * first_size) & (products < most_products)
        )
        keep = size / s.size
        directions = solved + keep * s.direction, left + keep * s.stiff
        direction, stiff = control.select(goes_on, directions, (s.direction, s.stiff))
        return _Iterate(found, left, direction, stiff, size, s.checks + ~goes_on)

    found = NewtonStep(0 * residual, residual, zero, zero, np.int32(0), np.False_, np.False_)
    checks = control.select(most_products > 0, np.int32(-1), most_checks)
    start = _Iterate(found, residual, guess, residual, first_size, checks)
    return control.loop(lambda s: s.checks < most_checks, iterate, start).found
