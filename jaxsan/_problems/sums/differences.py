"""Hessian products from differences of the gradient, for when JAX's own are not finite.

That happens where f and ∇f are sound: the second derivative of x¹·² at x = 0 is infinite, and JAX
multiplies it by a zero.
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
from jaxsan._jax.control import FALSE, Array, integer


def length(xp: ModuleType, w: Array, v: Array) -> Array:
    """The multiple of v at which a central difference errs as much by its length as by rounding."""
    largest = xp.max(xp.abs(v) / xp.where(w == 0, 1, xp.abs(w)))
    return float(np.finfo(w.dtype).eps) ** (1 / 3) / xp.where(largest > 0, largest, 1)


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
    step = length(xp, w, v)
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
    steps = jax.vmap(lambda v: length(jnp, w, v))(vs)[:, None]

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
