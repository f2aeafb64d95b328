"""One step on one batch. docs/optax.md derives it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxsan._core.status import Status, code, flag
from jaxsan._engine.metric import floor_at
from jaxsan._engine.newton import newton_step
from jaxsan._engine.plan import averaged_steps
from jaxsan._jax import trees
from jaxsan._jax.batching import if_any, select
from jaxsan._jax.control import TRACED
from jaxsan._jax.linalg import matmul
from jaxsan._jax.trees import PyTree
from jaxsan._solvers.streaming import closing, curvature, guards, metrics
from jaxsan._solvers.streaming.batch import Batch, evaluate, terms
from jaxsan._solvers.streaming.state import (
    AdaptiveSANOptState,
    Anchor,
    Epoch,
    Pace,
    Tail,
    new_epoch,
)

_ITERATIONS_IF_FULL, _ITERATIONS_IF_SKETCH = 2, 4

# With a full metric, the Newton step that ends an epoch gains more from calm iterates than from
# quick ones.
_CALM = 8

_UNLIKELY = 40  # Uniform draws go this many expected waits with no new index once in e⁴⁰ times.


def step(
    fun: Callable[[PyTree], jax.Array],
    given: PyTree,
    state: AdaptiveSANOptState,
    params: PyTree,
    index: jax.Array,
    eps: float,
) -> tuple[PyTree, AdaptiveSANOptState]:
    """The update and the next state. `given` is the user's gradient, and `eps` its precision."""
    (w, unravel), epoch, batches = ravel_pytree(params), state.epoch, len(state.epoch.seen)
    anchor = Anchor(*map(trees.flat, state.anchor))._replace(value=state.anchor.value)
    is_first, is_opening = anchor.value == jnp.inf, epoch.sums.number == 0
    anchor = anchor._replace(params=jnp.where(is_first & is_opening, w, anchor.params))
    epoch = epoch._replace(candidate=jnp.where(is_opening, w, epoch.candidate))
    batch = evaluate(fun, given, params, anchor, epoch, state.largest_grad, eps)
    now, place = batch.iterate, epoch.place

    is_valid = (index >= 0) & (index < batches)
    is_usable = batch.is_usable & is_valid
    seen = epoch.seen.at[jnp.where(is_valid, index, batches)]
    is_new = ~seen.get(mode="fill", fill_value=True)
    counts, is_last = is_new & is_usable, is_new & (place == batches - 1)
    sums = _added(epoch.sums, terms(batch, is_first, state.curvature.is_full), counts)

    # The first epoch needs a metric at once, and renews it whenever the batches have doubled.
    is_early = is_first & counts & (place & (place + 1) == 0) & (2 * place < batches)
    mean_grad = jnp.where(is_first, sums.anchor_grad / jnp.maximum(sums.number, 1), anchor.grad)
    floor, learned = floor_at(anchor.params, mean_grad), state.curvature
    learned = curvature.first_scales(learned, batch.times, floor, is_first & is_opening & counts)
    is_wanted = curvature.is_wanted(learned, place, batches, is_first)
    learned = curvature.add(learned, batch.times, counts & is_wanted)
    learned = curvature.rebuilt(learned, floor, is_early | is_last)

    pace = state.pace._replace(noise_count=jnp.where(is_early, 0, state.pace.noise_count))
    pace = _with_noise(pace, learned.metric, batch, is_usable)
    rho = _rho(pace, batches, place, is_first, learned.is_full)
    iterations = _ITERATIONS_IF_FULL if learned.is_full else _ITERATIONS_IF_SKETCH
    found = newton_step(
        TRACED,
        lambda v: (batch.times(v), 0 * rho),
        learned.metric.solve,
        batch.alpha - now.grad,
        damping=rho,
        rtol=0,
        most_products=jnp.int32(iterations),
    )
    d = found.step + 0 * found.image  # A Hessian that is not finite fails the step.
    length = guards.backtrack(batch.fun, *now, d, batch.alpha, eps)
    failed = ~is_usable | ~trees.all_finite(d) | batch.lost_grad
    update = jnp.where(failed, 0, (now.params - w) + length * d)

    is_late = ~failed & (place >= batches - averaged_steps(batches))
    change = trees.subtract(now._replace(params=w + update), batch.candidate)
    tail = _added(epoch.tail, Tail(jnp.ones_like(rho), *change), is_late)
    repeats = jnp.where(is_new, 0, epoch.repeats + is_valid)
    epoch = Epoch(epoch.candidate, seen.set(True, mode="drop"), place + is_new, repeats, sums, tail)

    fault = flag(code(Status.RUNNING), ~is_valid, Status.INVALID_INPUT)
    fault = flag(fault, failed, Status.DIVERGED)
    fault = flag(fault, batch.wrong_grad, Status.WRONG_GRADIENT)
    is_stuck = repeats * ((batches - place) / batches) > _UNLIKELY
    fault = flag(fault, is_stuck, Status.UNEVEN_EPOCHS)

    def end_epoch(carry: tuple[Any, ...], is_last: jax.Array) -> tuple[Any, ...]:
        update, anchor, _, pace, fault, epoch, learned = carry
        end = closing.close(anchor, epoch, learned, pace, eps)
        is_lost = ~is_first & closing.has_lost_updates(anchor, epoch, w, eps)
        fault = flag(fault, is_lost, Status.LOST_UPDATES)
        update = jnp.where(failed, 0, batch.retreat(end.params, end.is_tried) - w)
        fault = flag(fault, end.fault != Status.RUNNING, end.fault)
        fresh = new_epoch(batches, w), learned.cleared()
        return select(is_last, (update, end.anchor, end.grad_norm, end.pace, fault, *fresh), carry)

    carry = (update, anchor, state.grad_norm, pace, fault, epoch, learned)
    update, anchor, grad_norm, pace, fault, epoch, learned = if_any(is_last, end_epoch, carry)
    return unravel(update), AdaptiveSANOptState(
        grad_norm=grad_norm,
        anchor=Anchor(unravel(anchor.params), anchor.value, unravel(anchor.grad)),
        skipped=jnp.maximum(state.skipped, state.skipped + failed),
        status=flag(state.status, fault != Status.RUNNING, fault),
        largest_grad=batch.largest_grad,
        pace=pace,
        epoch=epoch,
        curvature=learned,
    )


def _added(sums: Any, new: Any, counts: jax.Array) -> Any:
    return jax.tree.map(lambda total, term: total + jnp.where(counts, term, 0), sums, new)


def _with_noise(pace: Pace, metric: metrics.Metric, batch: Batch, usable: jax.Array) -> Pace:
    """A batch of b rows bends about p/b times as much as f along its own gradient."""
    residual = batch.alpha - batch.iterate.grad
    direction = metric.solve(residual)
    noise = jnp.abs(matmul(direction, batch.times(direction))) / matmul(direction, residual)
    count = pace.noise_count + 1
    new = pace._replace(noise=pace.noise + (noise - pace.noise) / count, noise_count=count)
    return select(usable & jnp.isfinite(noise), new, pace)


def _rho(
    pace: Pace, batches: int, place: jax.Array, is_first: jax.Array, is_full: bool
) -> jax.Array:
    """The factor on the metric. It weighs the noise of long steps against the crawl of short."""
    rho = pace.damping * jnp.sqrt(batches * jnp.maximum(pace.noise, 1))
    # With no α yet, steps must shrink for the noise to average out.
    early = jnp.maximum(rho, jnp.maximum(place.astype(rho.dtype) / 2, 2 * pace.noise))
    return jnp.where(is_first, early, rho * (_CALM if is_full else 1))
