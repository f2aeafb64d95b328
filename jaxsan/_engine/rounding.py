"""How much of f and of its gradient is rounding error, from the Hessian's diagonal alone."""

from typing import NamedTuple

from jaxsan._engine.model import Function, Point
from jaxsan._jax.control import Array, norm

ROUNDING = 4
"""A number counts as rounding error within this many machine epsilons of its scale."""

FINEST = 1e-12
"""Numbers that agree to this count as equal, whatever the precision."""


class Rounding(NamedTuple):
    """What rounding does near a point.

    Adding up the terms of ∇f_k errs by about ε √(H_kk · size), and rounding w itself adds
    ε √(H_kk · stiffness).

    Attributes:
        sqrt_diagonal: √H_kk.
        size: The mean size of the terms of f.
        stiffness: Σ H_kk w_k², which is what f would feel of a change of w by its own size.
        value: The most that f may err by.
    """

    sqrt_diagonal: Array
    size: Array
    stiffness: Array
    value: Array


def rounding_at(model: Function, point: Point, sqrt_diagonal: Array) -> Rounding:
    control, sizes = model.control, sqrt_diagonal * point.params
    stiffness = control.dot(sizes, sizes)
    stiffness = control.select(control.xp.isfinite(stiffness), stiffness, model.number(0))
    of_params = ROUNDING * model.eps * control.xp.sqrt(point.size) * control.xp.sqrt(stiffness)
    of_terms = model.eps**model.sound_digits * point.size
    return Rounding(sqrt_diagonal, point.size, stiffness, of_terms + of_params)


def is_rounding_error(
    model: Function, grad: Array, rounding: Rounding, beyond: Array, is_lenient: Array
) -> Array:
    """Whether the gradient is rounding error, but for a norm of `beyond`.

    On ill-conditioned data a run ends above the estimate, and leniency allows a quarter of the
    digits for that.
    """
    control, xp = model.control, model.control.xp
    eps = control.select(is_lenient, model.number(model.eps**0.75), model.number(model.eps))
    # It goes entry by entry, since the error of a large column must not excuse a small one.
    errors = ROUNDING * eps * xp.sqrt(rounding.size + rounding.stiffness) * rounding.sqrt_diagonal
    return norm(control, xp.maximum(xp.abs(grad) - errors, 0)) <= beyond


def slope_rounding(model: Function, rounding: Rounding, direction: Array) -> Array:
    """What rounding does to ∇f·direction. The errors of the entries partly cancel.

    Rounding w adds nothing along a direction that f does not see, so it is left out.
    """
    length = norm(model.control, rounding.sqrt_diagonal * direction)
    return model.eps * model.control.xp.sqrt(rounding.size) * length


def finest_decrement(model: Function, rounding: Rounding) -> Array:
    """That of a step which changes only the last digit of each parameter."""
    return max(model.eps, FINEST) ** 2 * rounding.stiffness


def is_low_precision(model: Function) -> bool:
    """Whether the mere rounding of w could spoil a fit, as it can in float32."""
    return model.eps > FINEST
