"""One call of the optimiser: evaluate the batch, step, add to the epoch's sums, and close it."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsan._core.status import Status, flag
from jaxsan._jax import trees
from jaxsan._jax.batching import select, when_any
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._solvers.minibatches import chain, curvature
from jaxsan._solvers.minibatches.batch import Batch, Loss, evaluate
from jaxsan._solvers.minibatches.closing import close
from jaxsan._solvers.minibatches.epoch import Numbers, Vectors, Visit
from jaxsan._solvers.minibatches.move import Move, propose
from jaxsan._solvers.minibatches.state import AdaptiveSANOptState, Anchor, first_damping

_ENDLESS = 12  # f seems to have no lower bound after so many falls with no positive curvature.


def step(
    loss: Loss,
    given: PyTree,
    state: AdaptiveSANOptState,
    params: PyTree,
    index: jax.Array | None,
    eps: float,
) -> tuple[PyTree, AdaptiveSANOptState]:
    """The update and the next state. `given` is the user's gradient, and `eps` its precision."""
    layout = Layout.of(params)
    w = layout.flat(jnp, params)
    state = _opened(state, layout, w)
    batch = evaluate(loss, given, params, state, eps)
    state = state._replace(trusts_given=_trusts_given(state, batch))
    # Batches are numbered as they come, unless an index is given that names all that is in one.
    place = state.epoch.place
    visit = state.epoch.visit(
        place if index is None else jnp.where(state.trusts_given, place, index)
    )

    hessians, has_hessian = _learn(state, batch, visit)
    move = propose(batch, w, hessians.solve, state.pace)
    is_sound = visit.is_valid & batch.is_usable & ~batch.has_lost_grad
    is_sound &= has_hessian & move.is_finite
    move = select(is_sound, move, Move(w, batch.iterate.grad, state.pace, is_sound))
    state = _with_batch(state._replace(curvature=hessians), batch, visit, move)

    next_params, state = when_any(visit.is_last, lambda: close(batch, state), (move.params, state))
    nudge = jnp.where(batch.updates.is_held, chain.nudge(w, batch.iterate.grad, eps), 0)
    update = jnp.where(is_sound, jnp.where(batch.is_free, next_params - w, nudge), 0)

    is_wrong = ~batch.gradients.agree & ~batch.has_strayed & ~state.trusts_given
    watch = state.watch.following(w, update, batch.gradients, batch.updates, is_wrong)
    status = flag(state.status, ~visit.is_valid, Status.INVALID_INPUT)
    status = flag(status, ~is_sound | (state.falls >= _ENDLESS), Status.DIVERGED)
    status = flag(watch.flagged(status), state.epoch.is_stuck, Status.UNEVEN_EPOCHS)
    point, value, grad = state.anchor
    return layout.tree(update), state._replace(
        anchor=Anchor(layout.tree(point), value, layout.tree(grad)),
        skipped=jnp.maximum(state.skipped, state.skipped + (~is_sound).astype(np.int32)),
        status=status,
        largest_grad=batch.gradients.largest_grad,
        watch=watch,
    )


def _opened(state: AdaptiveSANOptState, layout: Layout, w: jax.Array) -> AdaptiveSANOptState:
    """With a flat anchor. The first epoch has none yet, and its candidate stands in."""
    (point, value, grad), epoch = state.anchor, state.epoch.opened(w)
    point = jnp.where(state.is_first_epoch, epoch.candidate, layout.flat(jnp, point))
    return state._replace(anchor=Anchor(point, value, layout.flat(jnp, grad)), epoch=epoch)


def _trusts_given(state: AdaptiveSANOptState, batch: Batch) -> jax.Array:
    """Whether the given gradients hold more data than f_j. The first that is not zero decides."""

    def decide() -> jax.Array:
        now = batch.iterate
        own, w = (jnp.where(batch.is_free, x, 0) for x in (now.grad, now.params))
        return ~chain.is_derived(own + batch.extra, own, w)

    return when_any(state.largest_grad == 0, decide, state.trusts_given)


def _learn(
    state: AdaptiveSANOptState, batch: Batch, visit: Visit
) -> tuple[curvature.Hessians, jax.Array]:
    hessians, epoch, is_first = state.curvature, state.epoch, state.is_first_epoch
    total, count = Vectors(*epoch.vectors).anchor_grad, Numbers(*epoch.numbers).count
    mean_grad = (total + jnp.where(batch.is_usable, batch.anchor.grad, 0)) / (count + 1)
    grad = jnp.where(is_first, mean_grad, state.anchor.grad)
    hessians = hessians._replace(is_convex=hessians.is_convex & ~batch.is_concave)
    caution = state.pace.damping / first_damping(epoch.batches)
    # Newton's step needs the Hessian where the gradient is known, unless that is too far off.
    is_tame = batch.candidate.value <= batch.anchor.value + batch.allowance
    is_for_newton = hessians.is_buying & is_tame & ~is_first
    return curvature.learn(
        hessians,
        batch.function,
        jnp.where(is_for_newton, epoch.candidate, batch.iterate.params),
        batch.is_free,
        hessians.floor(state.anchor.params, grad, batch.is_free, caution),
        epoch.batches,
        counts=visit.is_new & batch.is_usable,
        is_last=visit.is_last,
    )


def _with_batch(
    state: AdaptiveSANOptState, batch: Batch, visit: Visit, move: Move
) -> AdaptiveSANOptState:
    epoch, old, new = state.epoch, batch.anchor, batch.candidate
    # If the given gradient holds data that `value_fn` never sees, a linear term stands in for it.
    extra = jnp.where(state.trusts_given, batch.extra, 0)
    rise = new.value - old.value + trees.sums(extra * (new.params - old.params))[0]
    numbers = Numbers(jnp.ones_like(rise), old.value, old.size, new.value, rise, batch.swing)
    late_change = jnp.where(epoch.is_late, move.grad - new.grad, 0)
    late_move = jnp.where(epoch.is_late, move.params - new.params, 0)
    vectors = Vectors(old.grad + extra, new.grad + extra, late_change, late_move)
    return state._replace(
        pace=move.step_size,
        epoch=epoch.added(visit, visit.is_new & batch.is_usable, numbers, vectors),
    )
