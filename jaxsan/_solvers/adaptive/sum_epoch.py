"""An epoch of `adaptive_san` on a `finite_sum`: block steps in a metric that is learned anew.

Every epoch starts from α_i = ∇f_i(anchor) − ∇f(anchor), so α can be computed when its rows come
up, and there is no table. Nor is the metric stored: it follows from the anchor and the seed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxsan import _forward, _trees
from jaxsan._batching import batch_max, if_any, select
from jaxsan._problems.base import Problem
from jaxsan._solvers import sampling
from jaxsan._solvers.adaptive import safeguard, sum_steps
from jaxsan._solvers.adaptive.state import AdaptiveSANState, Anchor, Closing, share
from jaxsan._status import Status, code, flag
from jaxsan._stored import stored
from jaxsan._trees import PyTree

_PROBES = 4

_ACCURACY = 1e-2  # Of the safeguard's search, each of whose trials is a pass.
_LEFT = 0.15  # If a proposal leaves less of the gradient than this, a search would not pay.


@stored
class SumWork(NamedTuple):
    """The `work` of a state on a `finite_sum`: O(d) numbers.

    Attributes:
        scale: The size of ∇²f, or zero until this epoch's first step has measured it.
        total: The sum of this epoch's steps.
        average: The same, with each step weighted by its `share`.
        fault: The first failure of a step in this epoch, as a status code.
        saw_nan: Whether a term was NaN at a finite point.
    """

    scale: jax.Array
    total: PyTree
    average: PyTree
    fault: jax.Array
    saw_nan: jax.Array

    def displacement(self, position: jax.Array) -> PyTree:
        return self.total


def _fresh_work(scale: jax.Array, params: PyTree) -> SumWork:
    zero = _trees.zeros_like(params)
    return SumWork(scale, zero, zero, code(Status.RUNNING), jnp.zeros((), bool))


def _anchor(problem: Problem, params: PyTree) -> Anchor:
    value, grad = problem.evaluate(params)
    return Anchor(params, value.astype(_trees.dtype(params)), grad)


def check_fits(problem: Problem, metric: str, token: jax.Array) -> jax.Array:
    return token


def per_row_leaves(problem: Problem, metric: str) -> bool:
    return False


def start(problem: Problem, params: PyTree, seed: jax.Array, metric: str) -> tuple[Anchor, SumWork]:
    return _anchor(problem, params), _fresh_work(jnp.zeros((), _trees.dtype(params)), params)


def restart(problem: Problem, state: AdaptiveSANState) -> tuple[Anchor, SumWork]:
    return start(problem, state.anchor.params, state.sampler.seed, "auto")


def open_epoch(problem: Problem, state: AdaptiveSANState, opening: jax.Array) -> SumWork:
    return state.work._replace(scale=jnp.where(opening, 0, state.work.scale))


def _measure_scale(problem: Problem, state: AdaptiveSANState) -> jax.Array:
    """Twice the trace of ∇²f, from random signs. It is proportional to f, as μ must be."""
    params, grad = state.anchor.params, state.anchor.grad
    point, unravel = ravel_pytree(params)

    def probe(number: jax.Array) -> jax.Array:
        counters = number * point.size + jnp.arange(point.size, dtype=jnp.uint32)
        words = sampling.bits(state.sampler.seed, 4, counters)
        signs = unravel(jnp.where(words >> 31, 1, -1).astype(point.dtype))
        return jnp.abs(_trees.vdot(signs, jax.jvp(problem.grad, (params,), (signs,))[1]))

    trace = jnp.mean(lax.map(probe, jnp.arange(_PROBES, dtype=jnp.uint32)))
    # Where f is straight at the anchor, a step is about as long as the anchor itself.
    secant = _trees.norm(grad) / (1 + _trees.norm(params))
    scale = jnp.where(jnp.isfinite(trace), jnp.maximum(2 * trace, secant), secant)
    return jnp.maximum(scale, jnp.finfo(scale.dtype).tiny ** 0.5)


def step(
    problem: Problem,
    state: AdaptiveSANState,
    index: jax.Array | None,
    taken: jax.Array,
    linear_solver: str,
) -> SumWork:
    """On a given row: w += d, where (μ I + ∇²f_j(w)) d = α_j − ∇f_j(w).

    Learning the metric would cost far more than one row's step, so a multiple of I stands in.
    """
    if index is None:
        return steps(problem, state, taken.astype(jnp.int32), linear_solver)
    n, anchor, work = problem.num_examples, state.anchor, state.work

    def measure(scale: jax.Array, needed: jax.Array) -> jax.Array:
        return jnp.where(needed, _measure_scale(problem, state), scale)

    work = work._replace(scale=if_any(taken & (work.scale == 0), measure, work.scale))
    params = _trees.add_scaled(anchor.params, 1, work.total)
    alpha = _trees.subtract(problem.row_grad(anchor.params, index), anchor.grad)
    ridge = state.damping * work.scale
    direction, fault = problem.newton_direction(params, index, alpha, ridge, linear_solver)
    fault = flag(fault, ~_trees.all_finite(direction), Status.DIVERGED)
    # After a failure the epoch stands still, and proposes what it had reached.
    taken &= work.fault == Status.RUNNING
    saw_nan = work.saw_nan | (taken & jnp.isnan(problem.row_value(params, index)))
    direction = select(taken & (fault == Status.RUNNING), direction, _trees.zeros_like(direction))
    total = _trees.add_scaled(work.total, 1, direction)
    average = _trees.add_scaled(work.average, share(state.position, n, ridge.dtype), direction)
    return SumWork(work.scale, total, average, flag(work.fault, taken, fault), saw_nan)


def steps(
    problem: Problem, state: AdaptiveSANState, count: jax.Array, linear_solver: str
) -> SumWork:
    """The block steps, which are all taken when the epoch reaches its last place."""
    work, params = state.work, state.anchor.params
    first, *later = sum_steps.ranks(problem.num_examples, _trees.size(params), linear_solver)
    due = (count > 0) & (state.position + count == problem.num_examples)
    is_slow = state.sampler.lap >= sum_steps.PATIENCE
    for rank, wanted in [(first, ~is_slow), (later[0], is_slow)] if later else [(first, True)]:

        def run(work: SumWork, due: jax.Array, rank: int | None = rank) -> SumWork:
            total, average, scale = sum_steps.run(problem, state, work.total, work.average, rank)
            new = SumWork(scale.astype(work.scale.dtype), total, average, work.fault, work.saw_nan)
            return select(due, new, work)

        work = if_any(due & wanted, run, work)
    return work


def _needs_no_search(old: Anchor, new: Anchor, move: PyTree) -> jax.Array:
    """Whether f fell, and both the gradient and the slope along the move all but vanished."""
    is_level = abs(_trees.vdot(new.grad, move)) < -_LEFT * _trees.vdot(old.grad, move)
    is_near = _trees.norm(new.grad) < _LEFT * _trees.norm(old.grad)
    return (new.value < old.value) & is_level & is_near


def close_epoch(problem: Problem, state: AdaptiveSANState, closing: jax.Array) -> Closing:
    params, work = state.anchor.params, state.work
    work = work._replace(
        average=problem.device_mean(work.average),
        fault=problem.device_max(work.fault),
        saw_nan=problem.device_max(work.saw_nan),
    )

    def combine(a: jax.Array) -> PyTree:
        return _trees.add_scaled(_trees.scale(a[0], work.average), a[1], state.move)

    def expand(a: jax.Array) -> jax.Array:
        def of_chunk(chunk: Problem) -> jax.Array:
            def value(a: jax.Array) -> jax.Array:
                return chunk.value(_trees.add_scaled(params, 1, combine(a))).astype(a.dtype)

            def slopes(a: jax.Array) -> tuple[jax.Array, Any]:
                along = jax.vmap(lambda v: _forward.jvp(value, a, v), out_axes=(None, 0))
                f, found = along(jnp.eye(2, dtype=a.dtype))
                return found, (f, found)

            h, (f, g) = jax.jacfwd(slopes, has_aux=True)(a)
            return jnp.stack([f, jnp.abs(f), *g, h[0, 0], h[0, 1], h[1, 1]])

        # The terms of f are unknown, and may cancel: |f| alone would understate their rounding.
        hidden = work.scale * _trees.vdot(params, params)
        return problem.device_mean(problem.over_chunks(of_chunk).at[1].add(hidden))

    def rounding_of(a: jax.Array) -> jax.Array:
        scale = problem.device_mean(problem.gradient_scale(params))
        return _trees.vdot(scale, jax.tree.map(jnp.abs, combine(a))).astype(a.dtype)

    def searched(outcome: safeguard.Outcome, needed: jax.Array) -> safeguard.Outcome:
        found = safeguard.search(expand, state.anchor.value, usable & needed, _ACCURACY)
        return select(needed, safeguard.unless_rounding(found, expand, rounding_of), outcome)

    def attempt(carry: tuple[Any, ...]) -> tuple[safeguard.Outcome, PyTree, Anchor, jax.Array]:
        outcome, _, _, turn = carry
        outcome = if_any(turn == 1, searched, outcome)
        move = select(usable, combine(outcome.coefficients), _trees.zeros_like(params))
        anchor = _anchor(problem, _trees.add_scaled(params, 1, move))
        is_final = (turn > 0) | ~closing | _needs_no_search(state.anchor, anchor, move)
        return outcome, move, anchor, jnp.where(is_final, 2, 1).astype(jnp.int32)

    # First the proposal as it stands, and then the search. A loop compiles the pass once.
    usable, no = _trees.all_finite(work.average), jnp.zeros((), bool)
    whole = safeguard.Outcome(jnp.array([1, 0], state.anchor.value.dtype), no, no)
    carry = (whole, state.move, state.anchor, jnp.int32(0))
    outcome, move, anchor, _ = lax.while_loop(lambda c: batch_max(c[3] < 2), attempt, carry)
    return Closing(
        anchor=anchor,
        move=move,
        work=_fresh_work(work.scale, params),
        outcome=outcome._replace(saw_nan=outcome.saw_nan | work.saw_nan),
        fault=flag(work.fault, ~usable, Status.DIVERGED),
    )
