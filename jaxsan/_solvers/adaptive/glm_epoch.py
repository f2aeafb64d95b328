"""An epoch of `adaptive_san` on a GLM: its opening, its steps and its close."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsan import _memory, _trees
from jaxsan._batching import if_any, select
from jaxsan._problems.glm import GLM, Sweep
from jaxsan._solvers import sampling
from jaxsan._solvers.adaptive import glm_newton, glm_plane, glm_steps, metrics, row_steps, visits
from jaxsan._solvers.adaptive.glm_plane import Direction, Plane
from jaxsan._solvers.adaptive.row_steps import Plan, Walk
from jaxsan._solvers.adaptive.state import Anchor, Closing, GLMState, total_share
from jaxsan._status import Status, code, flag
from jaxsan._stored import stored

# The metric is rebuilt when the curvature has changed by this share, or the damping by this factor.
# A diagonal is a rough picture to begin with.
_CURVATURE_CHANGE, _DAMPING_CHANGE = {metrics.Full: 0.3, metrics.Diagonal: 0.6}, 1.6

# A slow run under a diagonal gains most from steps so long that the search keeps this share.
_AIM_IF_SLOW = 0.6

_WORKING_VECTORS = 16  # About how many numbers a run holds for each margin and parameter.


@stored
class Source(NamedTuple):
    """What the metric was built from. A damping of zero means that there is no metric yet."""

    curvatures: jax.Array
    penalty: jax.Array
    damping: jax.Array


@stored
class GLMWork(NamedTuple):
    """The `work` of a state on a GLM: O(n + d) numbers beside the metric.

    Attributes:
        plan, walk: See `row_steps`.
        source: See `Source`.
        curvatures: The rows' curvatures at the anchor.
        move_margins: X·move.
        order: The rows that this epoch's row steps visit. Blocks draw their own, and leave a
            shuffle here in case the kernel takes over within an epoch.
    """

    plan: Plan
    walk: Walk
    source: Source
    curvatures: jax.Array
    move_margins: jax.Array
    order: jax.Array

    def displacement(self, position: jax.Array) -> jax.Array:
        v = self.walk.total - position.astype(self.curvatures.dtype) * self.plan.drift
        return self.plan.metric.to_params(v, self.walk.centre_total)


def check_fits(problem: GLM, metric: str, token: jax.Array) -> jax.Array:
    n, d = problem.matrix.shape
    size = (n + d) * math.prod(problem.loss.margin_shape)
    itemsize, what = problem.dtype.itemsize, f"The state for {n:,} × {d:,} data"
    nbytes, advice = _WORKING_VECTORS * size * itemsize, "Use fewer features or classes."
    if metrics.choose(problem, metric) is metrics.Full:
        nbytes, advice = nbytes + 4 * n * d + 4 * d * d * itemsize, 'Pass metric="diagonal".'
    return _memory.check_batch_fits(token, nbytes, what, advice)


def _sweep(problem: GLM, params: jax.Array, is_newton: bool) -> Sweep:
    """The epochs of `newton_epoch` need curvatures that are all but exact."""
    return problem.sweep(params, glm_newton.LEAST_CURVATURE if is_newton else 1.0)


def start(
    problem: GLM, params: jax.Array, seed: jax.Array, metric: str, is_newton: bool = False
) -> tuple[Anchor, GLMWork]:
    (n, d), dtype = problem.matrix.shape, problem.dtype
    sweep = _sweep(problem, params, is_newton)
    empty = metrics.choose(problem, metric).empty(
        problem, (seed[0], sweep.value), is_idle=is_newton
    )
    shape = jax.eval_shape(empty.direction, params).shape
    zeros, v = jnp.zeros(n, dtype), jnp.zeros(shape, dtype)
    order = jnp.zeros(n, jnp.int32)
    if glm_steps.apply_to(problem, empty):
        places = jnp.arange(n, dtype=jnp.uint32)
        order = sampling.permute(seed, jnp.uint32(0), places, n).astype(jnp.int32)
    work = GLMWork(
        plan=Plan(sweep.margins, empty, zeros, v),
        walk=_fresh_walk(sweep.slopes, v),
        source=Source(zeros, jnp.zeros(d, dtype), jnp.zeros((), dtype)),
        curvatures=sweep.curvatures,
        move_margins=jnp.zeros_like(sweep.margins),
        order=order,
    )
    return Anchor(params, sweep.value, sweep.grad), work


def per_row_leaves(problem: GLM, metric: str) -> GLMWork:
    """True where the work has an entry for each row. Between epochs, devices agree on the rest."""
    plan = Plan._make((True, metrics.choose(problem, metric).per_row_leaves(), True, False))
    walk, source = Walk._make((True, *[False] * 5)), Source._make((True, False, False))
    return GLMWork._make((plan, walk, source, True, True, True))


def _fresh_walk(slopes: jax.Array, like: jax.Array) -> Walk:
    v, c = jnp.zeros_like(like), jnp.zeros(like.shape[1:], like.dtype)
    return Walk(slopes, v, c, v, c, jnp.zeros((), bool))


def _anchored(work: GLMWork, sweep: Sweep) -> GLMWork:
    """SAN's averaging step, made exact: every β_i is set to its row's slope at the anchor."""
    return work._replace(
        plan=work.plan._replace(margins=sweep.margins),
        walk=_fresh_walk(sweep.slopes, work.walk.total),
        curvatures=sweep.curvatures,
    )


def restart(problem: GLM, state: GLMState, is_newton: bool = False) -> tuple[Anchor, GLMWork]:
    """The anchor on a problem with other values, and work that remembers nothing of the old one."""
    sweep = _sweep(problem, state.anchor.params, is_newton)
    work = _anchored(state.work, sweep)._replace(
        source=state.work.source._replace(damping=jnp.zeros_like(state.damping)),
        move_margins=jnp.zeros_like(sweep.margins),
    )
    return Anchor(state.anchor.params, sweep.value, sweep.grad), work


def _penalty_bound(problem: GLM, params: jax.Array) -> jax.Array:
    """∇²R, or the slope of ∇R's secant through zero if that is larger: steps may cross zero."""
    curvature = problem.penalty_curvature(params)
    if problem.penalty.is_quadratic:
        return curvature
    secant = jnp.where(params != 0, jnp.abs(problem.penalty_grad(params) / params), 0)
    is_even = problem.penalty_grad(jnp.zeros_like(params)) == 0
    return jnp.maximum(curvature, jnp.where(is_even, secant, 0))


def open_epoch(problem: GLM, state: GLMState, opening: jax.Array) -> GLMWork:
    """Rebuilds the metric if it is out of date, and sets the drift and the order."""
    work, old = state.work, state.work.source
    penalty = _penalty_bound(problem, state.anchor.params).reshape(len(old.penalty), -1)
    classes = penalty.shape[1]  # They share one metric, made from their mean curvature.
    new = Source(work.curvatures, jnp.mean(penalty, axis=1), state.damping)
    norms = work.plan.norms
    change, size = _trees.sums(
        jnp.abs(new.curvatures - old.curvatures) * norms, old.curvatures * norms
    )
    change, size = problem.device_mean((change, size))
    fresh = change <= _CURVATURE_CHANGE[type(work.plan.metric)] * size
    fresh &= _is_near(new.damping, old.damping)
    if not problem.penalty.is_quadratic:
        fresh &= jnp.all(_is_near(new.penalty, old.penalty))

    def rebuild(carry: tuple[Any, ...], needed: jax.Array) -> tuple[Any, ...]:
        metric, *rest = carry
        margins, means = work.plan.margins, new.curvatures / classes
        metric, norms = metric.rebuilt(
            problem, margins, means, rest[0], new.penalty, new.damping, needed
        )
        return metric, *select(needed, [norms, new], rest)

    carry = (work.plan.metric, work.plan.norms, old)
    metric, norms, source = if_any(opening & ~fresh, rebuild, carry)
    order = work.order
    if not glm_steps.apply_to(problem, metric):
        sampler = state.sampler._replace(seed=problem.device_seed(state.sampler.seed))
        order = visits.order(problem, work.curvatures, norms, sampler)
    planned = (metric.direction(state.anchor.grad), order)
    drift, order = select(opening, planned, (work.plan.drift, work.order))
    plan = Plan(work.plan.margins, metric, norms, drift)
    return work._replace(plan=plan, source=source, order=order)


def _is_near(new: jax.Array, old: jax.Array) -> jax.Array:
    return (new <= _DAMPING_CHANGE * old) & (old <= _DAMPING_CHANGE * new)


def step(
    problem: GLM, state: GLMState, index: jax.Array | None, taken: jax.Array, _: str
) -> GLMWork:
    """One row step, on row `index`, or the next place of the epoch."""
    work, position = state.work, state.position
    if index is None and glm_steps.apply_to(problem, work.plan.metric):
        return steps(problem, state, taken.astype(jnp.int32), _)
    index = work.order.at[position].get(mode="clip") if index is None else index
    walk = row_steps.step(problem, work.plan, work.walk, position, index, taken)
    return work._replace(walk=walk)


def steps(problem: GLM, state: GLMState, count: jax.Array, _: str) -> GLMWork:
    """The next `count` places, which do not pass the end of the epoch."""
    work = state.work
    if glm_steps.apply_to(problem, work.plan.metric):
        plan, walk = glm_steps.steps(problem, state, count)
        return work._replace(plan=plan, walk=walk)
    walk = row_steps.steps(problem, work.plan, work.walk, work.order, state.position, count)
    return work._replace(walk=walk)


def _directions(problem: GLM, state: GLMState, closing: jax.Array) -> Plane:
    """The proposal, and a second direction for the safeguard."""
    work, anchor = state.work, state.anchor
    plan, walk = work.plan, work.walk

    def with_margins(proposal: jax.Array) -> Direction:
        if problem.loss.margin_shape:
            proposal = _balance_classes(problem, anchor.params, proposal)
        return Direction(proposal, problem.multiply(proposal))

    elapsed = total_share(state.position, problem.num_examples, problem.dtype)
    proposal = plan.metric.to_params(walk.average - elapsed * plan.drift, walk.centre_average)
    plane = with_margins(problem.device_mean(proposal)), Direction(state.move, work.move_margins)

    def newton_first(plane: Plane, is_due: jax.Array) -> Plane:
        penalty = _penalty_bound(problem, anchor.params)
        step = glm_newton.step(problem, plan.metric, plan.margins, penalty, anchor.grad)
        both = with_margins(step), plane[0]
        # Near the minimum, rounding along a direction that f does not see can spoil the step.
        g1, g2, h11, h22 = glm_plane.slopes_and_curvatures(
            problem, anchor.params, plan.margins, both
        )
        is_better = (g1 < 0) & (g1 * (g1 / h11) >= jnp.where(h22 > 0, g2 * (g2 / h22), 0))
        return select(is_due & is_better & jnp.isfinite(g2), both, plane)

    if glm_newton.may_follow_rows(problem, plan.metric):
        return if_any(closing & (state.sampler.lap >= glm_newton.PATIENCE), newton_first, plane)
    return plane


def close_epoch(problem: GLM, state: GLMState, closing: jax.Array) -> Closing:
    end = close_in(_directions(problem, state, closing), problem, state, closing)
    metric = state.work.plan.metric
    if isinstance(metric, metrics.Full) or glm_newton.may_follow_rows(problem, metric):
        return end
    is_slow = state.sampler.lap >= glm_newton.PATIENCE
    return end._replace(aim=jnp.where(is_slow, _AIM_IF_SLOW, 1).astype(problem.dtype))


def close_in(
    plane: Plane, problem: GLM, state: GLMState, closing: jax.Array, is_newton: bool = False
) -> Closing:
    """Moves the anchor to the best point of `plane`."""
    work, anchor = state.work, state.anchor
    move, outcome, usable = glm_plane.search(
        problem, anchor, work.plan.margins, work.walk.slopes, plane, closing
    )
    if problem.loss.margin_shape and problem.penalty.is_quadratic:
        # A long move multiplies the shift that rounding left, until it crowds out the digits.
        move = move._replace(params=_balance_classes(problem, anchor.params, move.params))
    params = anchor.params + move.params
    sweep = _sweep(problem, params, is_newton)
    saw_nan = jnp.zeros((), bool)
    if problem.native_obstacle() is not None:  # Only the user's own functions can be NaN.
        saw_nan = problem.device_max(work.walk.saw_nan) | outcome.saw_nan
    return Closing(
        anchor=Anchor(params, sweep.value, sweep.grad),
        move=move.params,
        work=_anchored(work, sweep)._replace(move_margins=move.margins),
        outcome=outcome._replace(saw_nan=saw_nan),
        fault=flag(code(Status.RUNNING), ~usable, Status.DIVERGED),
    )


def _balance_classes(problem: GLM, params: jax.Array, proposal: jax.Array) -> jax.Array:
    """Only the penalty sees a shift of all classes alike, so the metric is far too stiff for it."""
    point = params + proposal
    curvature = jnp.sum(_penalty_bound(problem, point), axis=1)
    shift = jnp.sum(problem.penalty_grad(point), axis=1) / curvature
    return proposal - jnp.where(curvature > 0, shift, jnp.mean(proposal, axis=1))[:, None]
