"""Hessian products from central differences of the gradient.

`derivative` serves a function whose second derivatives are not compiled. `products` stands in
where JAX's own are not finite, though f and ∇f are sound: the second derivative of x¹·² at x = 0 is
infinite, and JAX multiplies it by a zero.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsan._engine.model import Nonsmooth
from jaxsan._jax import trees
from jaxsan._jax.control import FALSE, TRUE, Array, Control, integer

_MOST_ATTEMPTS = 3  # At the length of a difference.


class Change(NamedTuple):
    """What happens between two points.

    Attributes:
        grad: The change of ∇f.
        of_terms: That of f's terms, or of anything that is in proportion to it.
        size: The mean size of those terms.
    """

    grad: Array
    of_terms: Array
    size: Array


class _Attempt(NamedTuple):
    slopes: Change
    length: Array  # Of the next.
    number: Array
    goes_on: Array


def derivative(
    control: Control,
    between: Callable[[Array, Array], Change],
    w: Array,
    v: Array,
    eps: float,
    nonsmooth: Nonsmooth | None,
    zeros: Change,
) -> Change:
    """The rate of change along v at w. `zeros` has the shapes of what `between` returns.

    A difference errs least if it spans ε^⅓ of the distance over which f changes by its own size.
    The parameters' own sizes are a first guess at that distance. It is a poor one for a parameter
    that happens to be near zero, or is a position far from it. So the curvature that a difference
    shows is used to check its length.
    """
    xp, span, slack = control.xp, eps ** (1 / 3), eps ** (-1 / 12)
    first = length(xp, w, v, eps)
    # A shorter one is lost in the rounding of w. A longer one might leave the domain of f.
    shortest, longest = first / slack**2, length(xp, xp.maximum(xp.abs(w), 1), v, eps)

    def attempt(s: _Attempt) -> _Attempt:
        found = between(*(_beside(xp, w, x * v, nonsmooth) for x in (-s.length, s.length)))
        slopes = Change(found.grad / (2 * s.length), found.of_terms / (2 * s.length), found.size)
        curvature = xp.abs(control.dot(v, slopes.grad))
        best = xp.clip(span * xp.sqrt(found.size) / xp.sqrt(curvature), shortest, longest)
        is_off = (best > slack * s.length) | (slack * best < s.length)
        slopes = control.select(xp.isfinite(curvature) | (s.number == 0), slopes, s.slopes)
        return _Attempt(slopes, best, s.number + 1, is_off & (s.number + 1 < _MOST_ATTEMPTS))

    return control.loop(
        lambda s: s.goes_on, attempt, _Attempt(zeros, first, integer(0), TRUE)
    ).slopes


def length(xp: ModuleType, w: Array, v: Array, eps: float) -> Array:
    """The multiple of v that changes no parameter by more than ε^⅓ of its size."""
    largest = xp.max(xp.abs(v) / xp.where(w == 0, 1, xp.abs(w)))
    return eps ** (1 / 3) / xp.where(largest > 0, largest, 1)


def _beside(xp: ModuleType, w: Array, move: Array, nonsmooth: Nonsmooth | None) -> Array:
    """w + move. Near a bound, w first gives way, so that there is room on both its sides."""
    if nonsmooth is None or nonsmooth.bounds is None:
        return w + move
    centre = xp.minimum(
        xp.maximum(w, nonsmooth.bounds[0] + abs(move)), nonsmooth.bounds[1] - abs(move)
    )
    return nonsmooth.inside(centre + move)


def product(
    grad_at: Callable[[Array], Array],
    xp: ModuleType,
    w: Array,
    v: Array,
    nonsmooth: Nonsmooth | None,
) -> Array:
    step = length(xp, w, v, float(np.finfo(w.dtype).eps))
    ahead, behind = (grad_at(_beside(xp, w, x * v, nonsmooth)) for x in (step, -step))
    return (ahead - behind) / (2 * step)


class _Turn(NamedTuple):
    number: Array  # The first is −1. Then each vector has two, one on either side of w.
    images: Array
    is_done: Array


def products(
    derivatives: Callable[[Array], tuple[Array, Array]],
    w: Array,
    vs: Array,
    width: int,
    nonsmooth: Nonsmooth | None,
) -> Array:
    """JAX's products if they are finite. One loop serves both, so f is compiled only once.

    `derivatives` maps a point to ∇f, and to a row of `width` for each of `vs`, which begins with
    its product.
    """
    count, p = vs.shape
    steps = jax.vmap(lambda v: length(jnp, w, v, float(np.finfo(w.dtype).eps)))(vs)[:, None]

    def turn(s: _Turn) -> _Turn:
        is_first, is_own = s.number < 0, jnp.arange(count)[:, None] == s.number // 2
        own_steps = jnp.where(s.number % 2 == 0, steps, -steps)
        move = jnp.where(is_own, own_steps * vs, 0).sum(axis=0)
        grad, exact = derivatives(jnp.where(is_first, w, _beside(jnp, w, move, nonsmooth)))
        part = jnp.pad(grad, (0, width - p)) / (2 * own_steps)
        is_product = is_own & (jnp.arange(width) < p)
        images = jnp.where(is_product, jnp.where(s.number % 2 == 0, 0, s.images) + part, s.images)
        is_finite = ~trees.sums(~jnp.isfinite(exact[:, :p]))[0]
        is_done = jnp.where(is_first, is_finite, s.number == 2 * count - 1)
        return _Turn(s.number + 1, jnp.where(is_first, exact, images), is_done)

    first = _Turn(integer(-1), jnp.zeros((count, width), w.dtype), FALSE)
    return lax.while_loop(lambda s: ~s.is_done, turn, first).images
