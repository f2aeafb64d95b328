"""An epoch of `adaptive_san` on a GLM: its opening, its steps and its close."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsan import _memory, _trees
from jaxsan._backend import inner_loop
from jaxsan._batching import if_any, select
from jaxsan._problems.glm import GLM, Sweep
from jaxsan._solvers import sampling
from jaxsan._solvers.adaptive import glm_newton, glm_steps, metrics, row_steps, safeguard, visits
from jaxsan._solvers.adaptive.row_steps import Plan, Walk
from jaxsan._solvers.adaptive.state import AdaptiveSANState, Anchor, Closing, total_share
from jaxsan._status import Status, code, flag
from jaxsan._stored import stored

# The metric is rebuilt when the curvature has changed by this share, or the damping by this factor.
# A diagonal is a rough picture to begin with.
_CURVATURE_CHANGE, _DAMPING_CHANGE = {metrics.Full: 0.3, metrics.Diagonal: 0.6}, 1.6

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


def start(problem: GLM, params: jax.Array, seed: jax.Array, metric: str) -> tuple[Anchor, GLMWork]:
    (n, d), dtype = problem.matrix.shape, problem.dtype
    sweep = problem.sweep(params)
    empty = metrics.choose(problem, metric).empty(problem, like=(seed[0], sweep.value))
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


def restart(problem: GLM, state: AdaptiveSANState) -> tuple[Anchor, GLMWork]:
    """The anchor on a problem with other values, and work that remembers nothing of the old one."""
    sweep = problem.sweep(state.anchor.params)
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


def open_epoch(problem: GLM, state: AdaptiveSANState, opening: jax.Array) -> GLMWork:
    plan = state.work.plan
    if glm_newton.replaces_rows(problem, plan.metric):
        return state.work._replace(plan=plan._replace(drift=jnp.where(opening, 0, plan.drift)))
    return _planned(problem, state, opening)


def _planned(problem: GLM, state: AdaptiveSANState, opening: jax.Array) -> GLMWork:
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
        metric, norms = metric.rebuilt(
            problem, new.curvatures / classes, rest[0], new.penalty, new.damping, needed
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
    problem: GLM, state: AdaptiveSANState, index: jax.Array | None, taken: jax.Array, _: str
) -> GLMWork:
    """One row step, on row `index`, or the next place of the epoch."""
    work, position = state.work, state.position
    is_newton = glm_newton.replaces_rows(problem, work.plan.metric)
    if index is None and (is_newton or glm_steps.apply_to(problem, work.plan.metric)):
        return steps(problem, state, taken.astype(jnp.int32), _)
    if is_newton:  # The epoch opened with no plan for row steps.

        def plan(work: GLMWork, due: jax.Array) -> GLMWork:
            return _planned(problem, state._replace(work=work), due)

        work = if_any(taken & jnp.all(work.plan.drift == 0), plan, work)
    index = work.order.at[position].get(mode="clip") if index is None else index
    walk = row_steps.step(problem, work.plan, work.walk, position, index, taken)
    return work._replace(walk=walk)


def steps(problem: GLM, state: AdaptiveSANState, count: jax.Array, _: str) -> GLMWork:
    """The next `count` places, which do not pass the end of the epoch."""
    work = state.work
    if glm_newton.replaces_rows(problem, work.plan.metric):
        return work
    if glm_steps.apply_to(problem, work.plan.metric):
        plan, walk = glm_steps.steps(problem, state, count)
        return work._replace(plan=plan, walk=walk)
    walk = row_steps.steps(problem, work.plan, work.walk, work.order, state.position, count)
    return work._replace(walk=walk)


def _directions(problem: GLM, state: AdaptiveSANState, closing: jax.Array) -> tuple[Any, Any]:
    """The proposal and a second direction for the safeguard, and their products with X."""
    work, anchor = state.work, state.anchor
    plan, walk = work.plan, work.walk

    def with_margins(proposal: jax.Array) -> tuple[jax.Array, jax.Array]:
        if problem.loss.margin_shape:
            proposal = _balance_classes(problem, anchor.params, proposal)
        return proposal, problem.multiply(proposal)

    if glm_newton.replaces_rows(problem, plan.metric):
        proposal = glm_newton.exact_step(problem, plan.margins, work.curvatures, anchor.grad)
    else:
        elapsed = total_share(state.position, problem.num_examples, problem.dtype)
        proposal = plan.metric.to_params(walk.average - elapsed * plan.drift, walk.centre_average)
    pairs = with_margins(problem.device_mean(proposal)), (state.move, work.move_margins)

    def newton_first(pairs: Any, is_due: jax.Array) -> Any:
        penalty = _penalty_bound(problem, anchor.params)
        step = glm_newton.step(problem, plan.metric, plan.margins, penalty, anchor.grad)
        both = with_margins(step), pairs[0]
        # Near the minimum, rounding along a direction that f does not see can spoil the step.
        zero, (directions, moves) = jnp.zeros(2, problem.dtype), zip(*both, strict=True)
        of_penalty = _penalty_in_plane(problem, anchor.params, directions)(zero)
        _, _, g1, g2, h11, _, h22 = loss_in_plane(problem, plan.margins, moves, zero) + of_penalty
        is_better = (g1 < 0) & (g1 * (g1 / h11) >= jnp.where(h22 > 0, g2 * (g2 / h22), 0))
        return select(is_due & is_better & jnp.isfinite(g2), both, pairs)

    if glm_newton.may_follow_rows(problem, plan.metric):
        pairs = if_any(closing & (state.sampler.lap >= glm_newton.PATIENCE), newton_first, pairs)
    return (pairs[0][0], pairs[1][0]), (pairs[0][1], pairs[1][1])


def close_epoch(problem: GLM, state: AdaptiveSANState, closing: jax.Array) -> Closing:
    work, params = state.work, state.anchor.params
    plan, walk = work.plan, work.walk
    directions, moves = _directions(problem, state, closing)
    expand_penalty = _penalty_in_plane(problem, params, directions)
    # The slope along the proposal is finite only if all its entries are.
    usable = jnp.isfinite(expand_penalty(jnp.zeros(2, problem.dtype))[2])

    def expand(a: jax.Array) -> jax.Array:
        loss = loss_in_plane(problem, plan.margins, moves, a)
        return problem.device_mean(loss) + expand_penalty(a)

    outcome = safeguard.search(expand, state.anchor.value, usable & closing)

    def rounding_of(a: jax.Array) -> jax.Array:
        errors = jnp.abs(walk.slopes) * jnp.sqrt(
            problem.multiply(_combine(a, directions) ** 2, True)
        )
        return problem.device_mean(jnp.sum(errors)) / len(errors)

    outcome = safeguard.unless_rounding(outcome, expand, rounding_of)
    a = outcome.coefficients
    move = jnp.where(usable, _combine(a, directions), 0)
    sweep = problem.sweep(params + move)
    move_margins = jnp.where((a[0] != 0) | (a[1] != 0), _combine(a, moves), 0)

    def recompute(old: jax.Array, needed: jax.Array) -> jax.Array:
        return jnp.where(needed, problem.multiply(move), old)

    # The old margins' error comes along, times a[1]. If it could grow, the search would come to
    # descend along it, and so lead away from the minimum.
    move_margins = if_any(jnp.abs(a[1]) > 1, recompute, move_margins)
    saw_nan = jnp.zeros((), bool)
    if problem.native_obstacle() is not None:  # Only the user's own functions can be NaN.
        saw_nan = problem.device_max(walk.saw_nan) | outcome.saw_nan
    return Closing(
        anchor=Anchor(params + move, sweep.value, sweep.grad),
        move=move,
        work=_anchored(work, sweep)._replace(move_margins=move_margins),
        outcome=outcome._replace(saw_nan=saw_nan),
        fault=flag(code(Status.RUNNING), ~usable, Status.DIVERGED),
    )


def _combine(a: jax.Array, vectors: tuple[jax.Array, jax.Array]) -> jax.Array:
    return a[0] * vectors[0] + a[1] * vectors[1]


def _balance_classes(problem: GLM, params: jax.Array, proposal: jax.Array) -> jax.Array:
    """Only the penalty sees a shift of all classes alike, so the metric is far too stiff for it."""
    point = params + proposal
    curvature = jnp.sum(_penalty_bound(problem, point), axis=1)
    shift = jnp.sum(problem.penalty_grad(point), axis=1) / curvature
    return proposal - jnp.where(curvature > 0, shift, jnp.mean(proposal, axis=1))[:, None]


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
    problem: GLM, params: jax.Array, directions: tuple[jax.Array, jax.Array]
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
