"""The stopping test, which looks at the full gradient and never at the size of a step.

With no `tol` from the user, a small gradient is not enough: the point must also pass `accuracy`'s
cheap bound, or else an examination by a Newton step.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxsan import _trees
from jaxsan._batching import batch_max, select
from jaxsan._driver import accuracy, no_minimum
from jaxsan._engine import inspection
from jaxsan._engine.control import TRACED
from jaxsan._engine.stop import ROUNDING
from jaxsan._problems.base import Problem
from jaxsan._problems.glm import GLM
from jaxsan._problems.sums.local_model import local_model
from jaxsan._status import Status, code, flag
from jaxsan._trees import PyTree

_DEFAULT_TOL = {64: 1e-6, 32: 1e-5}

# Epochs without a new best gradient norm before rounding is suspected. The estimate of the rounding
# error is on the high side, so only the default in float32, which often needs it, is quick.
_PATIENCE, _PATIENCE_IN_FLOAT32 = 6, 2

# On ill-conditioned data a solver ends above that estimate. After this many epochs without a new
# best, the default allows it a quarter of the digits.
_LONG_PATIENCE = 20

# If the bound misses by less than this, more epochs cost less than a step. With an L1 term the
# bound is looser, and an epoch gains more digits.
_WITHIN_REACH, _WITHIN_REACH_WITH_L1 = 100, 10_000

# Examinations in which the decrement fails to halve, before an acceptable point is taken, and
# before rounding is blamed for one that is not.
_SETTLED, _STUCK = 3, 8

_NAMED_COLUMNS = 8


class DefaultTol(NamedTuple):
    """Asks for the default test, with another tolerance for the gradient in float64."""

    in_float64: Any


class Review(NamedTuple):
    """What the default test carries from epoch to epoch.

    Attributes:
        is_met: Whether the gradient is within the tolerance, or its rounding error.
        is_due: Whether the run waits for `examine`.
        next_epoch: The earliest epoch of the next examination.
        best_decrement, stalls: The record of the examinations, and how many have not improved it.
        start_size: ‖w‖ at the start.
        gradient: ∇f(w).
        runaway: The first columns of a direction with no minimum, padded with −1.
    """

    is_met: jax.Array
    is_due: jax.Array
    next_epoch: jax.Array
    best_decrement: jax.Array
    stalls: jax.Array
    start_size: jax.Array
    gradient: PyTree
    runaway: jax.Array


class Verdict(NamedTuple):
    """The latest finite measurement, and what follows from it. A user's `tol` has no `review`."""

    params: PyTree
    value: jax.Array
    grad_norm: jax.Array
    tol: jax.Array
    status: jax.Array
    best_grad_norm: jax.Array
    stalled_epochs: jax.Array
    judged_epoch: jax.Array
    review: Review | None

    @property
    def can_go_on(self) -> jax.Array:
        running = self.status == Status.RUNNING
        return running if self.review is None else running & ~self.review.is_due


def is_default(tol: Any) -> bool:
    return tol is None or isinstance(tol, DefaultTol)


def tolerance(tol: Any, params: PyTree) -> Any:
    """The gradient norm that `tol` asks for."""
    if not is_default(tol):
        return tol
    bits = max(32, _trees.precision(params).bits)
    return tol.in_float64 if tol is not None and bits == 64 else _DEFAULT_TOL[bits]


def review_of(verdict: Any) -> Review | None:
    """The engine's verdict has none, since its epochs make their own examinations."""
    return getattr(verdict, "review", None)


def undecided(params: PyTree, tol: Any) -> Verdict:
    dtype = _trees.dtype(params)
    inf, zero, review = jnp.array(jnp.inf, dtype), jnp.int32(0), None
    if is_default(tol):
        no, none = jnp.zeros((), bool), jnp.full(_NAMED_COLUMNS, -1, jnp.int32)
        # XLA would work out the norm of a constant start while compiling, which takes seconds.
        size, gradient = _trees.norm(lax.optimization_barrier(params)), _trees.zeros_like(params)
        review = Review(no, no, zero, inf, zero, size, gradient, none)
    tol = jnp.array(tolerance(tol, params), dtype)
    return Verdict(params, inf, inf, tol, code(Status.RUNNING), inf, zero, zero - 1, review)


def checked_norm(params: PyTree, grad: PyTree) -> jax.Array:
    """‖grad‖, or NaN if `params` is not finite. It is one pass over both."""
    return _trees.norm(_trees.add_scaled(grad, 0, params))


def judge(
    problem: Problem,
    old: Verdict,
    measurement: tuple[PyTree, jax.Array, PyTree],
    step_status: jax.Array,
    epochs: jax.Array,
    max_epochs: jax.Array,
) -> Verdict:
    """Decides on (w, f(w), ∇f(w)), measured after `epochs` epochs."""
    (params, value, grad), tol, review = measurement, old.tol, old.review
    value, grad_norm = value.astype(old.value.dtype), checked_norm(params, grad)
    finite = jnp.isfinite(value) & jnp.isfinite(grad_norm)
    improved = grad_norm < 0.9 * old.best_grad_norm
    stalled = jnp.where(improved, 0, old.stalled_epochs + 1)

    invalid = (step_status == Status.INVALID_INPUT) | jnp.isnan(tol) | (~finite & (epochs == 0))
    status = flag(old.status, invalid, Status.INVALID_INPUT)
    status = flag(status, step_status != Status.RUNNING, step_status)
    status = flag(status, ~finite, Status.DIVERGED)

    is_quick = review is not None and _trees.precision(params).bits < 64
    suspected = stalled >= (_PATIENCE_IN_FLOAT32 if is_quick else _PATIENCE)
    # With all of `tol`, a slow solver would seem to be at the floor just before it converged.
    is_lenient = review is not None and stalled >= _LONG_PATIENCE
    needed = suspected & (grad_norm > tol)
    at_floor = _is_rounding_error(problem, params, grad, tol / 2, needed, is_lenient)
    if review is None:
        status = flag(status, grad_norm <= tol, Status.CONVERGED)
        status = flag(status, at_floor, Status.PRECISION_LIMIT)
        status = flag(status, epochs >= max_epochs, Status.MAX_EPOCHS)
    else:
        is_met = (grad_norm <= tol) | at_floor
        miss = _bound(problem, params, grad, is_met)
        # A minimum at zero with no noise has no scale but the start's.
        is_zero = _trees.norm(params) < _trees.precision(params).eps * review.start_size
        status = flag(status, is_met & ((miss <= 1) | is_zero), Status.CONVERGED)
        reach = _WITHIN_REACH_WITH_L1 if problem.has_l1 else _WITHIN_REACH
        is_due = is_met & (epochs >= review.next_epoch) & ((miss > reach) | suspected)
        is_due = (is_due | (epochs >= max_epochs)) & (status == Status.RUNNING)
        review = review._replace(is_met=is_met, is_due=is_due, gradient=grad)

    kept = select(finite | (epochs == 0), (params, value, grad_norm), old[:3])
    best = jnp.where(improved, grad_norm, old.best_grad_norm)
    return Verdict(*kept, tol, status, best, stalled, epochs, review)


def _bound(problem: Problem, params: PyTree, grad: PyTree, needed: jax.Array) -> jax.Array:
    unknown = jnp.array(jnp.inf, _trees.dtype(params))
    if not problem.part_shapes().has_margins:
        return unknown
    return lax.cond(
        batch_max(needed),
        lambda: problem.on_devices(accuracy.bound, (params, grad), False, False),
        lambda: unknown,
    )


def _is_rounding_error(
    problem: Problem,
    params: PyTree,
    grad: PyTree,
    beyond: Any,
    suspected: jax.Array,
    is_lenient: Any,
) -> jax.Array:
    """Whether the gradient is rounding error, but for `beyond`. It costs a pass, if `suspected`."""

    def check() -> jax.Array:
        # Entry by entry: the rounding error of a large column must not excuse a small one.
        eps = float(_trees.precision(params).eps)
        unit = ROUNDING * jnp.where(is_lenient, eps**0.75, eps)
        scale = problem.gradient_scale(params)
        excess = jax.tree.map(lambda g, s: jnp.maximum(abs(g) - unit * s, 0), grad, scale)
        return (_trees.norm(excess) <= beyond) & jnp.isfinite(_trees.norm(scale))

    return suspected & lax.cond(batch_max(suspected), check, lambda: False)


def examine(problem: Problem, old: Verdict, max_epochs: jax.Array) -> Verdict:
    """Decides by a Newton step, where that is due. It costs several epochs."""
    review, epochs = cast(Review, old.review), old.judged_epoch
    arguments = (old.params, review.gradient)
    if problem.part_shapes().has_margins:
        found = problem.on_devices(_inspect, (*arguments, review.is_met), False, False)
    else:
        found = _inspect_sum(problem, old.params, review)
    distance, has_none, runaway = found
    decrement = jnp.abs(distance.decrement).astype(old.value.dtype)
    improved = decrement < review.best_decrement / 2
    stalls, is_last = jnp.where(improved, 0, review.stalls + 1), epochs >= max_epochs
    is_taken = distance.is_small | (distance.is_acceptable & ((stalls >= _SETTLED) | is_last))

    status = flag(old.status, jnp.any(runaway >= 0) | has_none, Status.SEPARABLE)
    status = flag(status, review.is_met & is_taken, Status.CONVERGED)
    is_stuck = _is_rounding_error(problem, *arguments, 0, review.is_met & (stalls >= _STUCK), True)
    status = flag(status, is_stuck, Status.PRECISION_LIMIT)
    status = flag(status, is_last, Status.MAX_EPOCHS)
    new = review._replace(
        is_due=jnp.zeros_like(review.is_due),
        next_epoch=epochs + 1 + epochs // 16,
        best_decrement=jnp.where(improved, decrement, review.best_decrement),
        stalls=stalls,
        runaway=runaway,
    )
    return select(review.is_due, old._replace(status=status, review=new), old)


def _inspect_sum(problem: Problem, params: PyTree, review: Review) -> tuple[Any, Any, jax.Array]:
    """As `_inspect`, by the engine."""
    layout = _trees.Layout.of(params)
    model, w = local_model(TRACED, problem, layout), layout.flat(jnp, params)
    end = inspection.examine(model, w, review.start_size)
    return end.examination, review.is_met & (end.status == Status.SEPARABLE), review.runaway


def _inspect(
    glm: GLM, params: Any, grad: Any, is_met: jax.Array
) -> tuple[accuracy.Distance, jax.Array, jax.Array]:
    """The distance, whether f seems to have no minimum, and the columns that prove it."""
    preconditioner = glm.preconditioner(params, grad)
    runaway = jnp.full(_NAMED_COLUMNS, -1, jnp.int32)
    distance, has_none = accuracy.of_margins(glm, params, grad, preconditioner), jnp.zeros((), bool)
    if glm.loss.can_escape:
        has_none = glm.is_separated_by(params) | no_minimum.intercept_escapes(glm)
        if glm.loss.margin_shape:
            has_none |= no_minimum.class_escapes(glm, params)
        columns = no_minimum.runaway_columns(glm, params, preconditioner)
        runaway = jnp.flatnonzero(columns, size=_NAMED_COLUMNS, fill_value=-1).astype(jnp.int32)
    elif glm.loss.can_escape is None:
        has_none = is_met & no_minimum.falls_for_ever(glm, params, grad, distance.step)
    return distance, has_none, runaway


def concluded(problem: Problem, verdict: Verdict) -> Verdict:
    """On separable data a small gradient, or a slow run, has a cause of its own."""
    ended = jnp.array([Status.CONVERGED, Status.MAX_EPOCHS, Status.PRECISION_LIMIT], jnp.int32)
    separable = jnp.any(verdict.status == ended) & problem.on_devices(
        lambda part, w: part.is_separated_by(w), (verdict.params,), False, False
    )
    status = jnp.where(separable, code(Status.SEPARABLE), verdict.status)
    # The default gives way to rounding.
    tol = jnp.where(
        status == Status.CONVERGED, jnp.maximum(verdict.tol, verdict.grad_norm), verdict.tol
    )
    return verdict._replace(status=status, tol=tol)
