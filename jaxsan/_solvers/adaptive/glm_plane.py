"""The safeguard on a GLM: f in a plane of two directions, from their products with X."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsan import _trees
from jaxsan._backend import inner_loop
from jaxsan._batching import if_any
from jaxsan._problems.glm import GLM
from jaxsan._solvers.adaptive import safeguard
from jaxsan._solvers.adaptive.state import Anchor

_ACCURACY = 1e-4  # Of the decrease, which puts the move within about 1% of the best.


class Direction(NamedTuple):
    """A change of w, and that of the margins."""

    params: jax.Array
    margins: jax.Array


Plane = tuple[Direction, Direction]


def search(
    problem: GLM,
    anchor: Anchor,
    margins: jax.Array,
    slopes: jax.Array,
    plane: Plane,
    wanted: jax.Array,
) -> tuple[Direction, safeguard.Outcome, jax.Array]:
    """The best move from the anchor, how it was found, and whether the proposal was finite."""
    directions, moves = zip(*plane, strict=True)
    # The slope along the proposal is finite only if all its entries are.
    of_penalty = _penalty_in_plane(problem, anchor.params, directions)
    usable = jnp.isfinite(of_penalty(jnp.zeros(2, problem.dtype))[2])

    def expand(a: jax.Array) -> jax.Array:
        return problem.device_mean(loss_in_plane(problem, margins, moves, a)) + of_penalty(a)

    def rounding_of(a: jax.Array) -> jax.Array:
        # Each direction's margins have errors of their own, which remain where the two cancel.
        squares = (a[0] * directions[0]) ** 2 + (a[1] * directions[1]) ** 2
        errors = jnp.abs(slopes) * jnp.sqrt(problem.multiply(squares, True))
        return problem.device_mean(jnp.sum(errors)) / len(errors)

    outcome = safeguard.search(expand, anchor.value, usable & wanted, _ACCURACY)
    outcome = safeguard.unless_rounding(outcome, expand, rounding_of)
    a = outcome.coefficients
    move = jnp.where(usable, _combine(a, directions), 0)
    move_margins = jnp.where((a[0] != 0) | (a[1] != 0), _combine(a, moves), 0)

    def recompute(old: jax.Array, needed: jax.Array) -> jax.Array:
        return jnp.where(needed, problem.multiply(move), old)

    # The old margins' error comes along, times a[1]. If it could grow, the search would come to
    # descend along it, and so lead away from the minimum.
    return Direction(move, if_any(jnp.abs(a[1]) > 1, recompute, move_margins)), outcome, usable


def slopes_and_curvatures(
    problem: GLM, params: jax.Array, margins: jax.Array, plane: Plane
) -> tuple[jax.Array, ...]:
    """Of f at `params`: the slopes along the two directions, and then the curvatures."""
    zero, (directions, moves) = jnp.zeros(2, problem.dtype), zip(*plane, strict=True)
    of_penalty = _penalty_in_plane(problem, params, directions)(zero)
    _, _, g1, g2, h11, _, h22 = loss_in_plane(problem, margins, moves, zero) + of_penalty
    return g1, g2, h11, h22


def _combine(a: jax.Array, vectors: tuple[jax.Array, ...]) -> jax.Array:
    return a[0] * vectors[0] + a[1] * vectors[1]


@inner_loop
def loss_in_plane(problem: GLM, margins: jax.Array, moves: Any, a: jax.Array) -> jax.Array:
    """The mean loss in the plane, as `safeguard.search` takes it. It does not read X."""
    loss, y, (u, v) = problem.loss, problem.targets, moves
    t = margins + _combine(a, moves)
    value, slope = problem.weighted(loss.value(t, y)), problem.weighted(loss.slope(t, y))
    hu, hv = (problem.weighted(loss.curvature_times(t, y, x)) for x in moves)
    size = jnp.sum(jnp.abs(value)) + jnp.sum(jnp.abs(slope * t))
    sums = [jnp.sum(x) for x in (value, size, slope * u, slope * v, hu * u, hu * v, hv * v)]
    return jnp.stack(sums) / problem.num_examples


def _penalty_in_plane(
    problem: GLM, params: jax.Array, directions: tuple[jax.Array, ...]
) -> Callable[[jax.Array], jax.Array]:
    """The same for the penalty. A quadratic one reads the parameters once, not at every trial."""
    u, v = directions

    def sums(w: jax.Array) -> tuple[jax.Array, ...]:
        slope, h = problem.penalty_grad(w), problem.penalty_curvature(w)
        terms = (slope * u, slope * v, h * u * u, h * u * v, h * v * v)
        return _trees.sums(problem.penalty_terms(w), *terms)

    def anywhere(a: jax.Array) -> jax.Array:
        value, *rest = sums(params + _combine(a, directions))
        return jnp.stack([value, jnp.abs(value), *rest])

    if not problem.penalty.is_quadratic:
        return anywhere
    start, g1, g2, h11, h12, h22 = sums(params)

    def quadratic(a: jax.Array) -> jax.Array:
        s1, s2 = g1 + h11 * a[0] + h12 * a[1], g2 + h12 * a[0] + h22 * a[1]
        value = start + (a[0] * (g1 + s1) + a[1] * (g2 + s2)) / 2
        return jnp.stack([value, start + jnp.abs(value), s1, s2, h11, h12, h22])

    return quadratic
