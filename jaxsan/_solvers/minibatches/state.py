"""The state of `jaxsan.optax.adaptive_san`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsan._core.status import Status, code
from jaxsan._jax import memory, programs, trees
from jaxsan._jax.trees import PyTree
from jaxsan._solvers.minibatches import curvature
from jaxsan._stored import stored

_WORKING_COPIES, _VECTORS = 6, 24  # Of the metric, and of the parameters, during a step.


@stored
class Anchor(NamedTuple):
    """The best point whose objective is known, with f and ∇f there."""

    params: PyTree
    value: jax.Array
    grad: PyTree


class Numbers(NamedTuple):
    """The numbers that each batch adds to the sums of its epoch.

    Attributes:
        count: One. A batch whose loss is not finite at the anchor adds nothing at all.
        value, size: f_j at the anchor, and its absolute value.
        candidate_value, rise: f_j at the candidate, and that less the anchor's, which rounds less.
        origin_value: In the first epoch, f_j at zero parameters.
        swing: The size of the change in f_j from the anchor to the iterate, α aside.
        scatter: The squared distance from the candidate to the iterate, in ∇²f_j.
        late_rise: The change in f_j from the candidate to the iterate. Like all that is called
            late, it is zero before the last steps of the epoch.
    """

    count: jax.Array  # type: ignore[assignment]
    value: jax.Array
    size: jax.Array
    candidate_value: jax.Array
    rise: jax.Array
    origin_value: jax.Array
    swing: jax.Array
    scatter: jax.Array
    late_rise: jax.Array


class Vectors(NamedTuple):
    """The vectors that each batch adds to the sums of its epoch.

    Attributes:
        anchor_grad, candidate_grad: ∇f_j at those two points.
        grad_change: The change in ∇f_j from the candidate to the iterate. With a full metric, it
            is the part that ∇²f_j does not explain. With a sketch, only the late steps add it.
        late_move: The change in w from the candidate to the next iterate.
    """

    anchor_grad: jax.Array
    candidate_grad: jax.Array
    grad_change: jax.Array
    late_move: jax.Array


@stored
class Accumulators(NamedTuple):
    """The epoch so far. It lasts until every index has come up, and counts each index once.

    Attributes:
        candidate: The flat parameters at its first step, which become the anchor if f is lower.
        seen, place: Which indices have come up, and how many.
        repeats: The steps since the last new one.
        numbers, vectors: The sums of `Numbers` and of `Vectors`. Each is stacked into one array,
            since XLA compiles and runs a kernel for every array that a step changes.
    """

    candidate: jax.Array
    seen: jax.Array
    place: jax.Array
    repeats: jax.Array
    numbers: jax.Array
    vectors: jax.Array


@stored
class DampingState(NamedTuple):
    """What sets the length of a step, and whether it takes a Hessian.

    Attributes:
        damping: The adapted factor on the metric. Larger means shorter steps.
        noise, noise_count: A running mean of a batch's curvature over the metric's, and its weight.
        last_rise: By how much the last candidate was worse than the anchor.
        alarm: Grows while epoch after epoch looks like divergence.
        is_learning: Whether this epoch takes Hessians for a new metric.
    """

    damping: jax.Array
    noise: jax.Array
    noise_count: jax.Array
    last_rise: jax.Array
    alarm: jax.Array
    is_learning: jax.Array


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
    pace: DampingState
    epoch: Accumulators
    curvature: curvature.Curvature


def start(batches: int, params: PyTree) -> AdaptiveSANOptState:
    p, dtype = trees.size(params), trees.dtype(params)
    rows = _WORKING_COPIES * curvature.rank(p) + _VECTORS
    memory.check_batch_fits(
        jax.lax.stop_gradient(jax.tree.leaves(params)[0]),
        rows * p * dtype.itemsize + batches,
        f"A table of {batches:,} flags and a working space of {rows:,} × {p:,} numbers",
        "Use larger batches or fewer parameters.",
    )
    return _start(batches, params)


# One program, where each array alone would compile its own.
@functools.partial(programs.jit, static_argnums=0)
def _start(batches: int, params: PyTree) -> AdaptiveSANOptState:
    p, dtype = trees.size(params), trees.dtype(params)
    zero, one, inf = np.array([0, 1, np.inf], dtype)
    none = jnp.int32(0)
    sums = jnp.zeros(len(Numbers._fields), dtype), jnp.zeros((len(Vectors._fields), p), dtype)
    return AdaptiveSANOptState(
        grad_norm=inf,
        anchor=Anchor(jax.tree.map(jnp.copy, params), inf, trees.zeros_like(params)),
        skipped=none,
        status=code(Status.RUNNING),
        largest_grad=zero,
        pace=DampingState(one, one, zero, zero, none, jnp.ones((), bool)),
        epoch=Accumulators(jnp.zeros(p, dtype), jnp.zeros(batches, bool), none, none, *sums),
        curvature=curvature.start(p, dtype),
    )
