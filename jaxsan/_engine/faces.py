"""Minimises a Newton model plus the kinks of a penalty, and leaves coordinates exactly on them.

A face is a box in which the kinked part is linear, such as the coefficients of fixed signs under an
L1 term. Each round takes a Newton step in the coordinates that are free on the face, and projects
it onto the box.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsan._engine.model import Kinks, Point
from jaxsan._engine.newton import MOST_PRODUCTS, Times, least_damping, newton_step
from jaxsan._jax.control import Array, Control

_ROUNDS, _HALVINGS = 50, 5
_FIRST_ENTRANTS = 32  # Later, as many coordinates may enter a face as are free on it.
_RTOL = 0.01


class _Round(NamedTuple):
    params: Array
    grad: Array  # Of the model's smooth part.
    may_enter: Array
    number: Array
    products: Array


class _Trial(NamedTuple):
    length: Array
    move: Array
    image: Array
    number: Array
    is_good: Array


def minimise(
    control: Control,
    kinks: Kinks,
    times: Times,
    solver_on: Callable[[Array], Callable[[Array], Array]],
    point: Point,
    start: Array,
    roots: Array,
) -> tuple[Array, Array]:
    """The minimum of the model at `point`, nearly, from `start`. Also the products that it took.

    Args:
        times: Applies the model's Hessian.
        solver_on: For a mask of free coordinates, applies the inverse of a metric on those.
        roots: Those of the Hessian's diagonal.
    """
    xp, number = control.xp, start.dtype.type

    def is_on_kink(w: Array) -> Array:
        return xp.equal(*kinks.face(w, 0 * w))

    def entrants(w: Array, grad: Array) -> Array:
        """The coordinates that are pulled off their kinks the hardest."""
        is_held = is_on_kink(w)
        pulls = xp.where(is_held & (roots > 0), xp.abs(kinks.subgradient(w, grad)) / roots, 0)
        room = xp.minimum(xp.maximum((~is_held).sum(dtype=np.int32), _FIRST_ENTRANTS), len(w))
        return (pulls > 0) & (pulls >= xp.sort(pulls)[len(w) - room])

    def turn(s: _Round) -> _Round:
        w = s.params
        pulls = xp.where(s.may_enter | ~is_on_kink(w), kinks.subgradient(w, s.grad), 0)
        low, high = kinks.face(w, pulls)
        solve = solver_on(low < high)
        options = {"damping": number(least_damping(np.finfo(w.dtype).eps)), "rtol": number(_RTOL)}
        newton = newton_step(control, times, solve, -pulls, most_products=MOST_PRODUCTS, **options)
        step, edge = newton.step, xp.where(newton.step > 0, high, low)
        # How far along the step each coordinate reaches the edge of the face, where it stays.
        reach = xp.where(step != 0, (edge - w) / step, np.inf)
        first = xp.minimum(reach.min(), 1)
        safe_change = control.dot(pulls, step) * first * (1 - first / 2)

        def attempt(t: _Trial) -> _Trial:
            length = control.select(t.number < _HALVINGS, xp.maximum(t.length / 2, first), first)
            move = xp.where(reach <= length, edge - w, length * step)
            image = times(move)[0]
            is_good = ~(length > first) | (control.dot(move, pulls + image / 2) < safe_change)
            return _Trial(length, move, image, t.number + 1, is_good)

        untried = _Trial(number(2), step, step, np.int32(0), np.False_)
        end = control.loop(lambda t: ~t.is_good, attempt, untried)
        is_stopped, grad = reach <= end.length, s.grad + end.image
        w, is_blocked = xp.where(is_stopped, edge, w + end.move), is_stopped.any()
        # Coordinates enter only at a face's minimum. Otherwise they could come and go for ever.
        may_enter = control.select(is_blocked, (low < high) & ~is_stopped, entrants(w, grad))
        goes_on = (is_blocked | may_enter.any()) & xp.isfinite(safe_change)
        rounds = control.select(goes_on, s.number + 1, np.int32(_ROUNDS))
        return _Round(w, grad, may_enter, rounds, s.products + newton.products + end.number)

    grad = point.smooth_grad + times(start - point.params)[0]
    first = _Round(start, grad, entrants(start, grad), np.int32(0), np.int32(1))
    end = control.loop(lambda s: s.number < _ROUNDS, turn, first)
    return end.params, end.products
