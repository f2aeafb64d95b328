"""The state of `jaxsan.optax.adaptive_san`."""

import math
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxsan._core.status import Status
from jaxsan._jax import memory
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._solvers.minibatches.chain import Watch
from jaxsan._solvers.minibatches.curvature import Hessians, Sizes
from jaxsan._solvers.minibatches.epoch import EpochSums
from jaxsan._stored import UNSET, stored

_WORKING_COPIES, _VECTORS = 6, 32  # Of the metric, and of the parameters, during a step.

LEAST_DAMPING = 1.0
"""With it, a step goes half the way to the lowest point of a typical batch."""


@stored
class Anchor(NamedTuple):
    """The best point whose objective is known, with f and ∇f there."""

    params: PyTree
    value: jax.Array
    grad: PyTree


@stored
class StepSize(NamedTuple):
    """What sets the length of a step. SAN's ρ is the product of the two.

    Attributes:
        damping: It adapts after each epoch. Larger means shorter steps.
        curvature: A running mean of a batch's curvature along its step, over the metric's.
    """

    damping: jax.Array
    curvature: jax.Array


@stored
class AdaptiveSANOptState(NamedTuple):
    """The state of `jaxsan.optax.adaptive_san`.

    Attributes:
        grad_norm: ‖∇f‖ over all batches at `anchor.params`, in the parameters that are not frozen.
            It is renewed when an epoch ends, and is infinite before that, or if the loss of some
            batch was not finite.
        anchor: The best point whose objective is known: its `params`, `value` and `grad`. It is at
            least an epoch older than the current parameters.
        skipped: How many steps failed, and so gave a zero update.
        status: `Status.RUNNING`, or the first fault, as an int32.
        noise: By how much the last two epochs disagreed on f at one point. It is rounding error
            unless f is random, as under dropout. `grad_norm` and `anchor` are then estimates.
        largest_grad, pace, epoch, curvature, falls, trusts_given, watch: These are not public.
    """

    grad_norm: jax.Array
    anchor: Anchor
    skipped: jax.Array
    status: jax.Array
    largest_grad: jax.Array
    pace: StepSize
    epoch: EpochSums
    curvature: Hessians
    noise: jax.Array = UNSET
    falls: jax.Array = UNSET  # The epochs in a row in which f fell with no positive curvature.
    trusts_given: jax.Array = UNSET  # Whether `grads` holds data that `value_fn` lacks.
    watch: Watch = UNSET

    @property
    def is_first_epoch(self) -> jax.Array:
        """Whether no epoch has ended yet, so that f is known nowhere."""
        return self.anchor.value == np.inf


def first_damping(batches: int) -> float:
    """The noise of an epoch's steps adds up like a random walk, so more steps must be shorter."""
    return max(LEAST_DAMPING, math.sqrt(batches) / 2)


def check_fits(batches: int, params: PyTree) -> None:
    layout = Layout.of(params)
    p, rows = layout.size, _WORKING_COPIES * Sizes.of(layout.size).rank + _VECTORS
    memory.check_batch_fits(
        jax.lax.stop_gradient(jax.tree.leaves(params)[0]),
        rows * p * layout.dtype.itemsize + batches,
        f"A table of {batches:,} flags and a working space of {rows:,} × {p:,} numbers",
        "Use larger batches or fewer parameters.",
    )


def start(xp: ModuleType, batches: int, layout: Layout) -> AdaptiveSANOptState:
    """The state before the first step, with its anchor at zero. `xp` is NumPy or JAX's."""

    def full(
        value: float, shape: tuple[int, ...] = (), dtype: DTypeLike = layout.dtype
    ) -> jax.Array:
        return xp.full(shape, value, dtype)

    params, grad = (layout.tree(full(0, (layout.size,))) for _ in range(2))
    return AdaptiveSANOptState(
        grad_norm=full(np.inf),
        anchor=Anchor(params, full(np.inf), grad),
        skipped=full(0, dtype=np.int32),
        status=full(int(Status.RUNNING), dtype=np.int32),
        noise=full(0),
        falls=full(0, dtype=np.int32),
        trusts_given=full(False, dtype=bool),
        largest_grad=full(0),
        pace=StepSize(full(first_damping(batches)), curvature=full(1)),
        epoch=EpochSums.start(xp, batches, layout),
        curvature=Hessians.start(xp, layout),
        watch=Watch.start(xp, layout),
    )
