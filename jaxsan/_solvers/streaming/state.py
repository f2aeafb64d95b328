"""The state of `jaxsan.optax.adaptive_san`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsan._core.status import Status, code
from jaxsan._jax import memory, trees
from jaxsan._jax.trees import PyTree
from jaxsan._solvers.streaming import curvature
from jaxsan._stored import stored

SHARES = (1 / 4, 1 / 16, 1 / 128, 1 / 2048, 1 / 65536)
"""A line search would cost an epoch for each trial, so every epoch makes all of these."""

_WORKING_COPIES, _VECTORS = 6, 24  # Of the metric, and of the parameters, during a step.


@stored
class Anchor(NamedTuple):
    """The best point whose objective is known, with f and ∇f there."""

    params: PyTree
    value: jax.Array
    grad: PyTree


@stored
class Sums(NamedTuple):
    """Sums over the batches of this epoch, with each index counted once.

    Attributes:
        number: The batches whose loss is finite at the anchor. The others add nothing.
        value, size: f_j at the anchor, and its absolute value.
        candidate_value, rise: f_j at the candidate, and that less the anchor's, which rounds less.
        anchor_grad, candidate_grad: ∇f_j at those two points.
        trials: f_j at each of the `SHARES` of the way to the candidate, less that at the anchor.
            The way starts at the anchor, or in the first epoch at zero.
        swing: The size of the change in f_j from the anchor to the iterate, α aside.
        model_grad: The gradient at the candidate of f_j's quadratic model around the iterate.
        scatter: The squared distance from the candidate to the iterate, in ∇²f_j.
    """

    number: jax.Array
    value: jax.Array
    size: jax.Array
    candidate_value: jax.Array
    rise: jax.Array
    anchor_grad: jax.Array
    candidate_grad: jax.Array
    trials: jax.Array
    swing: jax.Array
    model_grad: jax.Array
    scatter: jax.Array


@stored
class Tail(NamedTuple):
    """Sums over the later steps of this epoch, of the changes in w, f_j and ∇f_j since it began."""

    number: jax.Array
    move: jax.Array
    rise: jax.Array
    grad_change: jax.Array


@stored
class Epoch(NamedTuple):
    """An epoch lasts until every index has come up. Its vectors are flattened parameters.

    Attributes:
        candidate: The parameters at its first step, which become the anchor if f is lower there.
        seen, place: Which indices have come up, and how many.
        repeats: The steps since the last new one.
    """

    candidate: jax.Array
    seen: jax.Array
    place: jax.Array
    repeats: jax.Array
    sums: Sums
    tail: Tail


@stored
class Pace(NamedTuple):
    """What sets the length of a step.

    Attributes:
        damping: The adapted factor on the metric. Larger means shorter steps.
        noise, noise_count: A running mean of a batch's curvature over the metric's, and its weight.
        last_rise: By how much the last candidate was worse than the anchor.
        alarm: Grows while epoch after epoch looks like divergence.
    """

    damping: jax.Array
    noise: jax.Array
    noise_count: jax.Array
    last_rise: jax.Array
    alarm: jax.Array


@stored
class AdaptiveSANOptState(NamedTuple):
    """The state of `jaxsan.optax.adaptive_san`.

    Attributes:
        grad_norm: ‖∇f‖ over all batches at `anchor.params`. It is renewed when an epoch ends, and
            is infinite before that, or if the loss of some batch was not finite.
        anchor: The best point whose objective is known: its `params`, `value` and `grad`. It is at
            least an epoch older than the current parameters.
        skipped: How many steps failed, and so gave a zero update.
        status: `Status.RUNNING`, or the first fault, as an int32.
        largest_grad, pace, epoch, curvature: The working state, which is not public.
    """

    grad_norm: jax.Array
    anchor: Anchor
    skipped: jax.Array
    status: jax.Array
    largest_grad: jax.Array
    pace: Pace
    epoch: Epoch
    curvature: curvature.Curvature


def new_epoch(batches: int, like: jax.Array) -> Epoch:
    # No two fields share an array: a buffer cannot be donated twice.
    def zeros(*shapes: tuple[int, ...]) -> list[jax.Array]:
        return [jnp.zeros(shape, like.dtype) for shape in shapes]

    p, place, repeats = like.shape, jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32)
    sums = Sums(*zeros((), (), (), (), (), p, p, (len(SHARES),), (), p, ()))
    tail = Tail(*zeros((), p, (), p))
    return Epoch(jnp.zeros_like(like), jnp.zeros(batches, bool), place, repeats, sums, tail)


def start(batches: int, params: PyTree) -> AdaptiveSANOptState:
    p, dtype = trees.size(params), trees.dtype(params)
    rows = _WORKING_COPIES * curvature.rank(p) + _VECTORS
    memory.check_batch_fits(
        jax.lax.stop_gradient(jax.tree.leaves(params)[0]),
        rows * p * dtype.itemsize + batches,
        f"A table of {batches:,} flags and a working space of {rows:,} × {p:,} numbers",
        "Use larger batches or fewer parameters.",
    )

    def number(x: float) -> jax.Array:
        return jnp.array(x, dtype)

    return AdaptiveSANOptState(
        grad_norm=number(jnp.inf),
        anchor=Anchor(jax.tree.map(jnp.copy, params), number(jnp.inf), trees.zeros_like(params)),
        skipped=jnp.zeros((), jnp.int32),
        status=code(Status.RUNNING),
        largest_grad=number(0),
        pace=Pace(number(1), number(1), number(0), number(0), jnp.zeros((), jnp.int32)),
        epoch=new_epoch(batches, trees.flat(params)),
        curvature=curvature.start(p, dtype),
    )
