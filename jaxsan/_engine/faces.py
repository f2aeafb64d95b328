"""Minimises a Newton model plus the kinks of a penalty, and leaves coordinates exactly on them.

A face is a box in which the kinked part is smooth, such as the coefficients of fixed signs under an
L1 term, or those that are off their bounds. Each round takes a Newton step in the coordinates that
are free on the face, and projects it onto the box.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsan._engine.model import Bend, Kinks, Point
from jaxsan._engine.newton import MOST_PRODUCTS, Times, least_damping, newton_step
from jaxsan._jax.control import Array, Control

SolverOn = Callable[[Array, Bend | None], Callable[[Array], Array]]
"""For a mask of free coordinates and the bend of their face, applies the inverse of a metric."""

_ROUNDS, _HALVINGS, _MOST_TRIALS = 50, 5, 25
_FIRST_ENTRANTS = 32  # Later, as many coordinates may enter a face as are free on it.
_RTOL = 0.01
_DECREASE = 0.1  # On a bent face, a step must bring this share of what its slope promises.


class _Round(NamedTuple):
    params: Array
    grad: Array  # Of the model's smooth part.
    may_enter: Array
    number: Array
    products: Array
    gain: Array  # The fall of the model so far.


class _Trial(NamedTuple):
    length: Array
    move: Array
    image: Array
    change: Array
    number: Array
    is_good: Array


def with_bend(times: Times, bend: Bend | None) -> Times:
    """The Hessian of f on a face, from that of its smooth part."""

    def bent(v: Array) -> tuple[Array, Array]:
        image, noise = times(v)
        return image + bend.times(v), noise  # type: ignore[union-attr]

    return times if bend is None else bent


def move_to(control: Control, kinks: Kinks, w: Array, target: Array) -> Array:
    """target − w, but a little more towards a bound, so that rounding cannot stop short of it."""
    if kinks.bounds is None:
        return target - w
    is_on_bound = (target <= kinks.bounds[0]) | (target >= kinks.bounds[1])
    return (target - w) * control.xp.where(is_on_bound, 1 + 4 * np.finfo(w.dtype).eps, 1)


def minimise(
    control: Control,
    kinks: Kinks,
    times: Times,
    solver_on: SolverOn,
    point: Point,
    start: Array,
    roots: Array,
    budget: int = _ROUNDS * int(MOST_PRODUCTS),
) -> tuple[Array, Array]:
    """The minimum of the model at `point`, nearly, from `start`. Also the products that it took.

    Args:
        times: Applies the model's Hessian.
        roots: Those of its diagonal.
        budget: The products after which no further round begins.
    """
    xp, dot, number = control.xp, control.dot, start.dtype.type

    def is_on_kink(w: Array) -> Array:
        return xp.equal(*kinks.face(w, 0 * w))

    def entrants(w: Array, grad: Array) -> Array:
        """The coordinates that are pulled off their kinks the hardest."""
        is_held = is_on_kink(w)
        pulls = xp.where(is_held & (roots > 0), xp.abs(kinks.subgradient(w, grad)) / roots, 0)
        pulls = kinks.together(pulls)
        room = xp.minimum(xp.maximum((~is_held).sum(dtype=np.int32), _FIRST_ENTRANTS), len(w))
        return is_held & (pulls > 0) & (pulls >= xp.sort(pulls)[len(w) - room])

    def turn(s: _Round) -> _Round:
        w, may_move = s.params, s.may_enter | ~is_on_kink(s.params)
        pulls = xp.where(may_move, kinks.subgradient(w, xp.where(may_move, s.grad, 0)), 0)
        low, high = (xp.where(may_move, x, w) for x in kinks.face(w, pulls))
        bend = kinks.bend(w, pulls, roots)
        newton = newton_step(
            control,
            with_bend(times, bend),
            solver_on(low < high, bend),
            -pulls,
            damping=number(least_damping(np.finfo(w.dtype).eps)),
            rtol=number(_RTOL),
            most_products=MOST_PRODUCTS,
        )
        end, new, is_stopped = _projected(control, times, bend, w, pulls, newton.step, (low, high))
        # Where the Hessian is indefinite, a lower model may lie uphill from the point itself.
        is_kept = end.is_good & ((dot(point.grad, new - point.params) < 0) | (end.length == 0))
        w, grad = control.select(is_kept, (new, s.grad + end.image), (w, s.grad))
        # Coordinates enter only at a face's minimum. Otherwise they could come and go for ever.
        is_blocked, gain = is_stopped.any(), s.gain - end.change
        may_enter = control.select(is_blocked, (low < high) & ~is_stopped, entrants(w, grad))
        goes_on, products = is_blocked | may_enter.any(), s.products + newton.products + end.number
        if bend is not None:  # One step does not reach the minimum of a bent face.
            goes_on |= -dot(pulls, newton.step) > _RTOL * gain
        goes_on &= is_kept & (products < budget)
        rounds = control.select(goes_on, s.number + 1, np.int32(_ROUNDS))
        return _Round(w, grad, may_enter, rounds, products, gain)

    grad, products = point.smooth_grad, np.int32(0)
    if start is not point.params:
        grad, products = grad + times(start - point.params)[0], products + 1
    first = _Round(start, grad, entrants(start, grad), np.int32(0), products, number(0))
    end = control.loop(lambda s: s.number < _ROUNDS, turn, first)
    return end.params, end.products


def _projected(
    control: Control,
    times: Times,
    bend: Bend | None,
    w: Array,
    pulls: Array,
    step: Array,
    face: tuple[Array, Array],
) -> tuple[_Trial, Array, Array]:
    """Searches along `step`, projected onto the face. Also the end, and what stopped on a kink."""
    xp, dot, edge = control.xp, control.dot, control.xp.where(step > 0, face[1], face[0])
    # How far along the step each coordinate reaches the edge of the face, where it stays.
    reach = xp.where(step != 0, (edge - w) / step, np.inf)
    vanishes = None if bend is None else bend.reach(step, *face)
    if vanishes is not None:
        vanishes = xp.where((face[0] < face[1]) | (w != 0), vanishes, np.inf)
    first = xp.minimum(reach.min(), 1 if vanishes is None else xp.minimum(vanishes.min(), 1))
    slope = dot(pulls, step)

    def stops(length: Array) -> tuple[Array, Array]:
        if vanishes is None:
            return reach <= length, edge
        return xp.minimum(reach, vanishes) <= length, xp.where(vanishes <= length, 0, edge)

    def attempt(t: _Trial) -> _Trial:
        length = control.select(t.number < _HALVINGS, xp.maximum(t.length / 2, first), first)
        length = control.select(t.length > first, length, t.length / 2)
        is_stopped, ends = stops(length)
        move = xp.where(is_stopped, ends - w, length * step)
        image = times(move)[0]
        change = dot(move, pulls) + xp.abs(dot(move, image)) / 2
        if bend is None:  # Up to the first edge the model falls, so a longer step must do better.
            is_good = ~(length > first) | (change < slope * first * (1 - first / 2))
        else:
            change += bend.excess(move)
            is_good = (change < _DECREASE * slope * xp.minimum(length, first)) | (length == 0)
        return _Trial(length, move, image, change, t.number + 1, is_good & xp.isfinite(change))

    untried = _Trial(w.dtype.type(2), step, step, slope, np.int32(0), np.False_)
    most = control.select(xp.isfinite(slope), np.int32(_MOST_TRIALS), np.int32(1))
    end = control.loop(lambda t: ~t.is_good & (t.number < most), attempt, untried)
    is_stopped, ends = stops(end.length)
    new = xp.minimum(xp.maximum(w + end.move, face[0]), face[1])
    return end, xp.where(is_stopped, ends, new), is_stopped
