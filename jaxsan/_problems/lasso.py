"""Minimises a GLM's Newton model plus its L1 term, with exact zeros.

The kernel's coordinate descent usually settles it. Where that is missing or crawls, as on nearly
collinear columns, Newton steps follow on a face: a set of coefficients with fixed signs, on which
the L1 term is linear.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsan._backend import inner_loop
from jaxsan._batching import if_any
from jaxsan._problems import columns, hessian
from jaxsan._problems.glm import GLM
from jaxsan._problems.penalties import least_subgradient

_ROUNDS, _HALVINGS = 50, 5
_FIRST_ENTRANTS = 32  # Later, as many coefficients may enter a face as are on it.
_RTOL = 0.01


class Model(NamedTuple):
    """The smooth part of f near a point.

    Attributes:
        params, grad, margins: The point, and the smooth part's gradient and the margins there.
        curvatures: Each margin's weighted φ'', plus `extra`.
        extra: What bounds the step where the loss is nearly straight.
        noise: (mean |φ'|)² / mean φ'', the scale against which a decrease of f is small.
    """

    params: jax.Array
    grad: jax.Array
    margins: jax.Array
    curvatures: jax.Array
    extra: jax.Array
    noise: jax.Array


def model_at(
    problem: GLM, params: jax.Array, grad: jax.Array, margins: jax.Array, floor: Any
) -> Model:
    """`floor` is the share of the loss's secant below which no curvature may fall."""
    loss, y = problem.loss, problem.targets
    exact, slopes = loss.curvature(margins, y), loss.slope(margins, y)
    extra = problem.weighted(jnp.maximum(floor * loss.secant(margins, y, slopes) - exact, 0))
    curvatures = problem.weighted(exact) + extra
    slope, curvature = jnp.mean(jnp.abs(problem.weighted(slopes))), jnp.mean(curvatures)
    return Model(params, grad, margins, curvatures, extra, slope * (slope / curvature))


def minimise(problem: GLM, model: Model, is_slow: jax.Array) -> jax.Array:
    """The model's minimum, nearly. In a run that `is_slow`, descent only seems to settle."""
    point, is_settled = model.params, jnp.zeros((), bool)
    if not problem.axes:  # A coordinate's step needs all the rows.
        point, is_settled = descend(problem, model)

    def finish(point: jax.Array, needed: jax.Array) -> jax.Array:
        return jnp.where(needed, _by_faces(problem, model, point), point)

    return if_any(is_slow | ~is_settled, finish, point)


@inner_loop
def descend(problem: GLM, model: Model) -> tuple[jax.Array, jax.Array]:
    """A better point, and whether it will do. XLA is too slow at single coordinates to try."""
    return model.params, jnp.zeros((), bool)


def _by_faces(problem: GLM, model: Model, point: jax.Array) -> jax.Array:
    n, thresholds = problem.num_examples, problem.thresholds(point)
    ridge, is_held = problem.penalty_curvature(point), thresholds > 0
    matrices = columns.class_matrices(problem, point, model.curvatures)
    _, of_loss = jax.linearize(
        lambda v: problem.loss.curvature_times(model.margins, problem.targets, v), model.margins
    )

    def times(v: jax.Array) -> jax.Array:
        moves = problem.multiply(v)
        terms = problem.weighted(of_loss(moves)) + model.extra * moves
        return problem.device_mean(problem.combine(terms)) / n + ridge * v

    def turn(carry: Any) -> Any:
        point, grad, allowed, rounds = carry
        pulls = least_subgradient(grad, point, thresholds)
        face = (point != 0) | ~is_held | (allowed & (pulls != 0))
        signs = jnp.where(point != 0, jnp.sign(point), -jnp.sign(pulls))
        step = hessian.newton_step(times, pulls, columns.on_face(problem, matrices, face, _RTOL))
        # How far along the step each coefficient reaches zero, where it stays.
        reach = jnp.where(is_held & (signs * step < 0), -point / step, jnp.inf)
        first = jnp.minimum(jnp.min(reach), 1)
        safe_change = jnp.sum(pulls * step) * first * (1 - first / 2)

        def attempt(search: Any) -> Any:
            length, _, _, trials = search
            length = jnp.where(trials < _HALVINGS, jnp.maximum(length / 2, first), first)
            move = jnp.where(reach <= length, -point, length * step)
            product = times(move)
            is_good = (length <= first) | (jnp.sum(move * (pulls + product / 2)) < safe_change)
            return length, move, product, jnp.where(is_good, _HALVINGS + 1, trials + 1)

        start = (jnp.full_like(first, 2), step, step, jnp.int32(0))
        length, move, product, _ = lax.while_loop(lambda s: s[3] <= _HALVINGS, attempt, start)
        point, grad, is_blocked = point + move, grad + product, jnp.any(reach <= length)
        # Coefficients enter only at a face's minimum. Otherwise they could come and go for ever.
        entrants = _entrants(point, grad, thresholds)
        allowed = jnp.where(is_blocked, face & (reach > length), entrants)
        goes_on = (is_blocked | jnp.any(entrants)) & jnp.isfinite(safe_change)
        return point, grad, allowed, jnp.where(goes_on, rounds + 1, _ROUNDS)

    grad = model.grad + times(point - model.params)
    start = (point, grad, _entrants(point, grad, thresholds), jnp.int32(0))
    return lax.while_loop(lambda carry: carry[3] < _ROUNDS, turn, start)[0]


def _entrants(point: jax.Array, grad: jax.Array, thresholds: jax.Array) -> jax.Array:
    """The zero coefficients whose slopes pass their thresholds by most."""
    is_outside = (point == 0) & (thresholds > 0) & (jnp.abs(grad) > thresholds)
    excess = jnp.where(is_outside, jnp.abs(grad) / jnp.where(is_outside, thresholds, 1), 0)
    room = jnp.clip(jnp.sum(point != 0, dtype=jnp.int32), _FIRST_ENTRANTS, point.size)
    return is_outside & (excess >= jnp.sort(excess.ravel())[point.size - room])
