"""The state of `adaptive_san` on a `finite_sum`. Its shape follows from the parameters alone."""

from typing import NamedTuple

import jax
import numpy as np

from jaxsan._engine import epoch
from jaxsan._engine.control import Array, Control
from jaxsan._engine.descent import Memory, empty_memory
from jaxsan._engine.model import Point
from jaxsan._status import Status
from jaxsan._stored import stored
from jaxsan._trees import Layout, PyTree


@stored
class RowSteps(NamedTuple):
    """The steps that `update` has made on given rows since the anchor.

    Attributes:
        total: Their sum.
        average: The same, with each weighted by its `share`. It is the epoch's proposal.
        scale: The size of ∇²f, or zero until the first of them has measured it.
        damping: The adapted factor on `scale`. Larger means shorter steps.
        has_failed: Whether one has failed, after which the rest stand still.
    """

    total: PyTree
    average: PyTree
    scale: Array
    damping: Array
    has_failed: Array


@stored
class SumState(NamedTuple):
    """The state of `adaptive_san` on a `finite_sum`.

    Attributes:
        anchor: Where the current epoch began. Its `params` are a pytree, and its `grad` is flat.
        row_steps: See `RowSteps`.
        position: How many calls of `update` the current epoch has had.
        memory: What the run has learned of the curvature.
        record: How it has gone.
        seed: Two words from the key.
        status: `Status.RUNNING`, or the failure that ended the run, as an int32.
    """

    anchor: Point
    row_steps: RowSteps
    position: Array
    memory: Memory
    record: epoch.Record
    seed: Array
    status: Array

    @property
    def params(self) -> PyTree:
        """The iterate w. Between epochs it is the anchor."""
        return jax.tree.map(lambda w, moved: w + moved, self.anchor.params, self.row_steps.total)


def no_steps(control: Control, params: PyTree, damping: Array) -> RowSteps:
    zero = jax.tree.map(lambda x: control.xp.zeros(x.shape, x.dtype), params)
    return RowSteps(zero, zero, 0 * damping, damping, np.False_)


def unmeasured(control: Control, params: PyTree, seed: Array) -> SumState:
    """The first state, but for f and ∇f."""
    layout = Layout.of(params)
    zero = layout.dtype.type(0)
    return SumState(
        anchor=Point(params, zero, control.xp.zeros(layout.size, layout.dtype), zero),
        row_steps=no_steps(control, params, layout.dtype.type(1)),
        position=np.int32(0),
        memory=empty_memory(control, layout.size, layout.dtype),
        record=epoch.first_record(layout.dtype),
        seed=seed,
        status=np.int32(Status.RUNNING),
    )
