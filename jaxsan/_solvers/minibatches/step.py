"""One call of the optimiser: evaluate the batch, step, add to the epoch's sums, and close it.

What only some steps need is in blocks that the others skip: the batch's Hessian, a new metric, a
search, and the end of the epoch.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsan._core.status import Status, flag
from jaxsan._engine.metric import floor_at
from jaxsan._engine.plan import averaged_steps
from jaxsan._jax import trees
from jaxsan._jax.batching import if_any, select
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._solvers.minibatches import closing, curvature
from jaxsan._solvers.minibatches.batch import Batch, evaluate
from jaxsan._solvers.minibatches.move import propose
from jaxsan._solvers.minibatches.state import (
    Accumulators,
    AdaptiveSANOptState,
    Anchor,
    DampingState,
    Numbers,
    Vectors,
)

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
    layout, epoch, pace, batches = Layout.of(params), state.epoch, state.pace, len(state.epoch.seen)
    w, point, grad = (layout.flat(jnp, x) for x in (params, state.anchor.params, state.anchor.grad))
    so_far, place, is_first = Numbers(*epoch.numbers), epoch.place, state.anchor.value == jnp.inf
    candidate = jnp.where(so_far.count == 0, w, epoch.candidate)
    anchor = Anchor(jnp.where(is_first, candidate, point), state.anchor.value, grad)
    batch = evaluate(fun, given, params, anchor, candidate, so_far, eps**0.5 * state.largest_grad)

    is_valid = (index >= 0) & (index < batches)
    is_new = is_valid & ~epoch.seen[index]
    counts, is_last = is_new & batch.is_usable, is_new & (place == batches - 1)

    # The first epoch needs a metric at once, and renews it whenever the batches have doubled.
    is_early = is_first & counts & (place & (place + 1) == 0) & (2 * place < batches)
    mean_grad = (Vectors(*epoch.vectors).anchor_grad + batch.anchor.grad) / (so_far.count + 1)
    floor = floor_at(anchor.params, jnp.where(is_first, mean_grad, anchor.grad))
    learned, now = state.curvature, batch.iterate.params
    is_taken = counts & pace.is_learning & curvature.is_wanted(learned, place, batches, is_first)
    is_opening = is_first & (so_far.count == 0)
    learned, product = curvature.add(
        learned, batch.fun, now, now - candidate, floor, is_taken, is_opening
    )
    learned = curvature.rebuilt(learned, floor, is_early | is_last)

    rho = _rho(pace, batches, place, is_first, learned.is_full)
    # Later steps are short, and the next batch checks them. A lone batch has no next one.
    move = propose(batch, w, learned, rho, is_first | (batches == 1), eps)
    failed = (
        ~is_valid | ~batch.is_usable | batch.lost_grad | ~move.is_finite | jnp.isnan(product[0])
    )
    update = jnp.where(failed, 0, move.update)

    noise_count = jnp.where(is_early, 0, pace.noise_count)
    is_measured = ~failed & jnp.isfinite(move.noise)
    noise = pace.noise + jnp.where(is_measured, (move.noise - pace.noise) / (noise_count + 1), 0)
    pace = pace._replace(noise=noise, noise_count=noise_count + is_measured)

    is_late = place >= batches - averaged_steps(batches)
    has_change = ~failed & (is_taken if learned.is_full else is_late)
    change = jnp.where(has_change, batch.iterate.grad - batch.candidate.grad - product, 0)
    numbers, vectors = _terms(batch, w + update, change, move.scatter, is_late)
    epoch = Accumulators(
        candidate,
        epoch.seen.at[index].set(is_valid | epoch.seen[index]),
        place + is_new,
        jnp.where(is_new, 0, epoch.repeats + is_valid),
        epoch.numbers + jnp.where(counts, _stacked(numbers), 0),
        epoch.vectors + jnp.where(counts, _stacked(vectors), 0),
    )

    status = flag(state.status, ~is_valid, Status.INVALID_INPUT)
    status = flag(status, failed, Status.DIVERGED)
    status = flag(status, batch.wrong_grad, Status.WRONG_GRADIENT)
    is_stuck = epoch.repeats * ((batches - place) / batches) > _UNLIKELY
    status = flag(status, is_stuck, Status.UNEVEN_EPOCHS)

    def end_epoch(carry: tuple[Any, ...], is_last: jax.Array) -> tuple[Any, ...]:
        _, anchor, _, pace, status, epoch, learned = carry
        end = closing.close(batch, w, anchor, epoch, learned, pace, eps)
        status = flag(status, end.fault != Status.RUNNING, end.fault)
        fresh = trees.zeros_like(epoch), learned.cleared()
        update = jnp.where(failed, 0, end.params - w)
        return select(is_last, (update, end.anchor, end.grad_norm, end.pace, status, *fresh), carry)

    carry = (update, anchor, state.grad_norm, pace, status, epoch, learned)
    update, anchor, grad_norm, pace, status, epoch, learned = if_any(is_last, end_epoch, carry)
    return layout.tree(update), AdaptiveSANOptState(
        grad_norm=grad_norm,
        anchor=Anchor(layout.tree(anchor.params), anchor.value, layout.tree(anchor.grad)),
        skipped=jnp.maximum(state.skipped, state.skipped + failed),
        status=status,
        largest_grad=jnp.maximum(state.largest_grad, jnp.where(counts, batch.grad_norm, 0)),
        pace=pace,
        epoch=epoch,
        curvature=learned,
    )


def _stacked(parts: tuple[jax.Array, ...]) -> jax.Array:
    """`jnp.stack`, in a form that XLA fuses with the work on all the parts."""
    masks = np.eye(len(parts), dtype=bool).reshape(len(parts), -1, *[1] * parts[0].ndim)
    return functools.reduce(jnp.add, map(jnp.where, masks, parts, itertools.repeat(0)))


def _rho(
    pace: DampingState, batches: int, place: jax.Array, is_first: jax.Array, is_full: bool
) -> jax.Array:
    """The factor on the metric. It weighs the noise of long steps against the crawl of short."""
    rho = pace.damping * jnp.sqrt(batches * jnp.maximum(pace.noise, 1))
    # With no α yet, steps must shrink for the noise to average out.
    early = jnp.maximum(rho / 3, jnp.maximum(place.astype(rho.dtype) / 4, 2 * pace.noise))
    return jnp.where(is_first, early, rho * (_CALM if is_full else 1))


def _terms(
    batch: Batch, following: jax.Array, change: jax.Array, scatter: jax.Array, is_late: jax.Array
) -> tuple[Numbers, Vectors]:
    """What this batch adds to the sums of its epoch. `following` is the next iterate."""
    old, new, now = batch.anchor, batch.candidate, batch.iterate
    numbers = Numbers(
        count=jnp.ones_like(scatter),
        value=old.value,
        size=jnp.abs(old.value),
        candidate_value=new.value,
        rise=new.value - old.value,
        origin_value=batch.origin_value,
        swing=jnp.where(batch.has_diverged, 0, jnp.abs(now.value - old.value - batch.drift)),
        scatter=scatter,
        late_rise=jnp.where(is_late, now.value - new.value, 0),
    )
    late_move = jnp.where(is_late, following - new.params, 0)
    return numbers, Vectors(old.grad, new.grad, change, late_move)
