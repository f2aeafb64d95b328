"""An active-set method. It minimises a Newton model plus the nonsmooth term.

Around a point, that term is smooth within a box: one of fixed signs under an L1 term, say, or the
one between the bounds. Each round takes a Newton step in the coordinates that are free, and
projects it onto the box. So coordinates end exactly on zeros and bounds.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsan._engine.model import GroupHessian, LinearMap, Nonsmooth, Point, with_group_hessian
from jaxsan._engine.newton import MOST_PRODUCTS, least_damping, newton_step
from jaxsan._jax.control import FALSE, Array, Control, integer

SolverOn = Callable[[Array, GroupHessian | None], LinearMap]
"""For a mask of free coordinates and the Hessian of any groups, applies the inverse of a metric."""

_ROUNDS, _HALVINGS, _MOST_TRIALS = 50, 5, 25
_FIRST_ENTRANTS = 32  # Later, as many coordinates may leave the active set as are free.
_RTOL = 0.01
_DECREASE = 0.1  # With groups, a step must bring this share of what its slope promises.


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


def move_to(control: Control, nonsmooth: Nonsmooth, w: Array, target: Array) -> Array:
    """target − w, but a little more towards a bound, so that rounding cannot stop short of it."""
    if nonsmooth.bounds is None:
        return target - w
    is_on_bound = (target <= nonsmooth.bounds[0]) | (target >= nonsmooth.bounds[1])
    return (target - w) * control.xp.where(is_on_bound, 1 + 4 * np.finfo(w.dtype).eps, 1)


def minimise(
    control: Control,
    nonsmooth: Nonsmooth,
    multiply: LinearMap,
    solver_on: SolverOn,
    point: Point,
    start: Array,
    sqrt_diagonal: Array,
    budget: int = _ROUNDS * MOST_PRODUCTS,
) -> tuple[Array, Array]:
    """The minimum of the model at `point`, nearly, from `start`. Also the products that it took.

    Args:
        multiply: Applies the model's Hessian.
        sqrt_diagonal: Of that Hessian.
        budget: The products after which no further round begins.
    """
    xp, dot, number = control.xp, control.dot, start.dtype.type

    def is_on_kink(w: Array) -> Array:
        return xp.equal(*nonsmooth.smooth_box(w, 0 * w))

    def entrants(w: Array, grad: Array) -> Array:
        """The coordinates that are pulled off their kinks the hardest."""
        is_held = is_on_kink(w)
        pulls = xp.where(
            is_held & (sqrt_diagonal > 0), xp.abs(nonsmooth.subgradient(w, grad)) / sqrt_diagonal, 0
        )
        pulls = nonsmooth.together(pulls)
        count = xp.minimum(xp.maximum((~is_held).sum(dtype=np.int32), _FIRST_ENTRANTS), len(w))
        return is_held & (pulls > 0) & (pulls >= xp.sort(pulls)[len(w) - count])

    def turn(s: _Round) -> _Round:
        w, may_move = s.params, s.may_enter | ~is_on_kink(s.params)
        pulls = xp.where(may_move, nonsmooth.subgradient(w, xp.where(may_move, s.grad, 0)), 0)
        low, high = (xp.where(may_move, x, w) for x in nonsmooth.smooth_box(w, pulls))
        of_groups = nonsmooth.group_hessian(w, pulls, sqrt_diagonal)
        newton = newton_step(
            control,
            with_group_hessian(multiply, of_groups),
            solver_on(low < high, of_groups),
            -pulls,
            damping=number(least_damping(np.finfo(w.dtype).eps)),
            rtol=number(_RTOL),
            most_products=MOST_PRODUCTS,
        )
        end, new, is_stopped = _projected(
            control, multiply, of_groups, w, pulls, newton.step, (low, high)
        )
        # Where the Hessian is indefinite, a lower model may lie uphill from the point itself.
        is_kept = end.is_good & ((dot(point.grad, new - point.params) < 0) | (end.length == 0))
        w, grad = control.select(is_kept, (new, s.grad + end.image), (w, s.grad))
        # Coordinates are freed only at the minimum in a box, or they could come and go for ever.
        is_blocked, gain = is_stopped.any(), s.gain - end.change
        may_enter = control.select(is_blocked, (low < high) & ~is_stopped, entrants(w, grad))
        goes_on, products = is_blocked | may_enter.any(), s.products + newton.products + end.number
        if of_groups is not None:  # The norms are not quadratic, so one step is not enough.
            goes_on |= -dot(pulls, newton.step) > _RTOL * gain
        goes_on &= is_kept & (products < budget)
        rounds = control.select(goes_on, s.number + 1, integer(_ROUNDS))
        return _Round(w, grad, may_enter, rounds, products, gain)

    grad, products = point.smooth, integer(0)
    if start is not point.params:
        grad, products = grad + multiply(start - point.params), products + 1
    first = _Round(start, grad, entrants(start, grad), integer(0), products, number(0))
    end = control.loop(lambda s: s.number < _ROUNDS, turn, first)
    return end.params, end.products


def _projected(
    control: Control,
    multiply: LinearMap,
    of_groups: GroupHessian | None,
    w: Array,
    pulls: Array,
    step: Array,
    box: tuple[Array, Array],
) -> tuple[_Trial, Array, Array]:
    """Searches along `step`, projected onto the box. Also the end, and what stopped on a kink."""
    xp, dot, (low, high) = control.xp, control.dot, box
    edge = xp.where(step > 0, high, low)
    # How far along the step each coordinate reaches the edge of the box, where it stays.
    reach = xp.where(step != 0, (edge - w) / step, np.inf)
    vanishes = None if of_groups is None else of_groups.reach(step, *box)
    if vanishes is not None:
        vanishes = xp.where((low < high) | (w != 0), vanishes, np.inf)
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
        image = multiply(move)
        change = dot(move, pulls) + xp.abs(dot(move, image)) / 2
        if of_groups is None:
            # Up to the first edge the model falls, so a longer step must do better.
            is_good = ~(length > first) | (change < slope * first * (1 - first / 2))
        else:
            change += of_groups.excess(move)
            is_good = (change < _DECREASE * slope * xp.minimum(length, first)) | (length == 0)
        return _Trial(length, move, image, change, t.number + 1, is_good & xp.isfinite(change))

    untried = _Trial(w.dtype.type(2), step, step, slope, integer(0), FALSE)
    most = control.select(xp.isfinite(slope), integer(_MOST_TRIALS), integer(1))
    end = control.loop(lambda t: ~t.is_good & (t.number < most), attempt, untried)
    is_stopped, ends = stops(end.length)
    new = xp.minimum(xp.maximum(w + end.move, low), high)
    return end, xp.where(is_stopped, ends, new), is_stopped
