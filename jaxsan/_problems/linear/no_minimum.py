"""Finds a direction along which a built-in loss falls for ever, so that there is no minimum."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsan._engine.newton import MOST_PRODUCTS, least_damping, newton_step
from jaxsan._jax.control import FALSE, TRUE, Array, integer
from jaxsan._jax.linalg import per_row
from jaxsan._problems.linear.margins import Margins

_SATURATED = 0.05  # A slope below this share of the mean one may belong to a row that has escaped.
_ROUNDS = 6


def _falls_along(rows: Margins, moves: Array) -> Array:
    """Whether this change of the margins lowers some row's loss for ever, and raises none."""
    gains, may_grow = rows.loss.gains(moves, rows.targets)
    is_right = rows.control.xp.where(may_grow, gains >= 0, gains == 0)
    return ~rows.for_any(~is_right) & rows.for_any(gains > 0)


def is_separated_by(rows: Margins, w: Array) -> Array:
    """Whether the parameters with no penalty are themselves such a direction."""
    if not rows.loss.can_escape or rows.control.surely(~rows.has_free_feature()):
        return FALSE
    free = rows.penalty.unopposed(w)
    is_free = (free[: rows.problem.num_features] != 0).any()
    return rows.control.when(is_free, lambda: _falls_along(rows, rows.passes.multiply(free)), FALSE)


def is_plain_to_see(rows: Margins, w: Array) -> Array:
    """The cases that need no system solved, and so hold where collinear columns fool `runaway`."""
    xp, found = rows.control.xp, is_separated_by(rows, w)
    if rows.problem.intercept:  # All the rows may pull it one way, as when a class has none.
        zeros = xp.zeros((rows.n, *w.shape[1:]), w.dtype)
        slopes, axis = rows.terms(zeros).slopes, 0 if w.ndim > 1 else None
        way = zeros + rows.for_any(slopes < 0, axis) - rows.for_any(slopes > 0, axis)
        found |= _falls_along(rows, way)
    if w.ndim > 1:  # One class's own free parameters may separate it from the rest.
        moves = rows.centred(rows.passes.multiply(rows.penalty.unopposed(w)))
        is_right = xp.where(rows.loss.gains(moves, rows.targets)[1], moves < 0, moves > 0)
        found |= (~rows.for_any(~is_right, 0)).any()
    return found


def lone_columns(rows: Margins, w: Array) -> Array:
    """The columns that are such a direction each by itself, like a group with no events."""
    control, xp, none = rows.control, rows.control.xp, rows.control.xp.zeros(w.shape, bool)
    if w.ndim > 1:
        return none
    sides, may_grow = rows.loss.gains(xp.ones(rows.n, w.dtype), rows.targets)

    def touches(holds: Array) -> Array:
        return rows.moments((holds & rows.is_present(holds)).astype(w.dtype))[1] > 0

    def find() -> Array:
        # All of a column's rows must want their margins to move one way, and its entries to agree.
        is_lone = is_free & ~touches(~may_grow) & (touches(sides > 0) != touches(sides < 0))
        v = rows.penalty.unopposed(is_lone * xp.sign(rows.pulled_back(rows.weighted(sides))))
        gains, sizes = sides * rows.passes.multiply(v), rows.passes.multiply_squares(v * v)
        return (v != 0) & ~touches(gains < (1 - rows.eps**0.5) * xp.sqrt(sizes))

    is_free = rows.penalty.may_escape() & (rows.penalty.coupling_diagonal() == 0)
    return control.when(is_free[: rows.problem.num_features].any(), find, none)


class _Round(NamedTuple):
    may_grow: Array
    runaway: Array
    number: Array


def runaway(rows: Margins, w: Array, solver_on: Callable[..., Callable[..., Array]]) -> Array:
    """The parameters of such directions, as a mask. It is all false if none is found.

    Beyond `lone_columns`, the candidate is the part of w that only saturated rows see. It is then
    checked on every row. `solver_on(mask, weights)` applies the inverse of a metric on those
    parameters. It must see the saturated rows too, or the candidate would drift along them.
    """
    control, xp, loss, y, t = rows.control, rows.control.xp, rows.loss, rows.targets, rows.at(w)
    slopes, curvatures, _ = rows.terms(t, 1.0)
    is_saturated = (
        xp.abs(slopes) <= _SATURATED * rows.mean(xp.abs(rows.weighted(slopes))) / t[0].size
    )
    may_grow = rows.is_present(t) & loss.gains(t, y)[1] & is_saturated
    is_free, none = per_row(rows.penalty.may_escape(), w), xp.zeros(w.shape, bool)
    lone = lone_columns(rows, w)

    def find() -> Array:
        is_left = TRUE  # The rows that no lone column explains.
        if w.ndim == 1:
            is_left = rows.passes.multiply_squares(lone.astype(w.dtype)) == 0
        moves, nonsmooth = ~none, rows.penalty.nonsmooth
        if nonsmooth is not None:  # Those have no curvature to pull a part of w back to zero.
            moves = is_free & (xp.less(*nonsmooth.smooth_box(w, 0 * w)) if w.ndim == 1 else moves)
        ridges, start = rows.penalty.curvature(w), xp.where(moves, w, 0)
        weights = rows.weighted(rows.over_classes(curvatures))
        weights = per_row(weights + _SATURATED * rows.mean(weights), t) * rows.is_present(t)
        solve = solver_on(moves, xp.broadcast_to(weights, t.shape))
        units = per_row(xp.sqrt(rows.moments((weights > 0).ravel().astype(w.dtype))[1]), w)
        damping = w.dtype.type(least_damping(rows.eps))

        def attempt(s: _Round) -> _Round:
            def times(v: Array) -> Array:
                """The Hessian of a least-squares fit that holds the other rows' gains at zero."""
                gains = loss.gains(rows.passes.multiply(v := v.reshape(w.shape)), y)[0]
                terms = loss.gains_transposed(xp.where(s.may_grow, 0, weights * gains), y)
                return (rows.pulled_back(terms) + rows.penalty.times(ridges, v)).ravel()

            limits = {"damping": damping, "rtol": np.sqrt(damping), "most_products": MOST_PRODUCTS}
            step = newton_step(control, times, solve, -times(start), **limits).step
            v = rows.centred(start + step.reshape(w.shape))
            sizes = xp.abs(v) * units
            v = xp.where(sizes > rows.eps**0.4 * sizes.max(), rows.penalty.unopposed(v), 0)
            gains, terms = loss.gains(rows.passes.multiply(v), y)[0], (v * v).reshape(len(v), -1)
            # Each row is also held to its own terms, or one far outlier would excuse the others.
            own = per_row(xp.sqrt(rows.passes.multiply_squares(terms.max(axis=1))), gains)
            largest = rows.problem.device_max(xp.where(rows.is_present(t), gains, 0).max())
            slack = rows.eps**0.35 * xp.minimum(own, largest)
            is_wrong = (gains < -slack) | (~s.may_grow & (gains > slack))
            does_grow = rows.for_any(is_left & s.may_grow & (gains > xp.maximum(slack, 0.1)))
            again = does_grow & rows.for_any(is_wrong & s.may_grow)
            number = control.select(again, s.number + 1, integer(_ROUNDS))
            found = (v != 0) & does_grow & ~rows.for_any(is_wrong)
            return _Round(s.may_grow & ~is_wrong, found, number)

        first = _Round(may_grow, none, integer(0))
        return control.loop(lambda s: s.number < _ROUNDS, attempt, first).runaway

    return lone | control.when(rows.for_any(may_grow), find, none)
