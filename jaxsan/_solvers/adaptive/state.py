"""The state of `adaptive_san`. Its shape follows from the parameters, but for any inverse."""

from typing import NamedTuple

import jax
import numpy as np

from jaxsan._core.status import Status
from jaxsan._engine.inverse import Inverse
from jaxsan._engine.model import Point
from jaxsan._engine.progress import Record, first_record
from jaxsan._engine.state import LongMemory, Memory, empty_memory, memory_of
from jaxsan._jax.control import FALSE, Array, Control, integer
from jaxsan._jax.linalg import per_row
from jaxsan._jax.placement import with_standard_arithmetic
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._stored import stored


@stored
class Drift(NamedTuple):
    """A move that every row step on a linear model shares. It is counted, and never written.

    Attributes:
        step: −D ∇f(anchor).
        count, share: How often it belongs in `RowSteps.total`, and in `RowSteps.average`.
    """

    step: Array
    count: Array  # type: ignore[assignment]
    share: Array


@stored
class RowSteps(NamedTuple):
    """The steps that `update` has made since the anchor.

    Attributes:
        total: Their sum.
        average: The same over those on given rows, each weighted by the share of the last iterates
            that include it. It is the epoch's proposal.
        scale: The size of ∇²f, or zero until the first step has measured it. For a linear model it
            is D, a step size for each column.
        damping: The adapted factor on the metric of row steps. Larger means shorter steps.
        has_failed: Whether one has failed, after which the rest stand still.
        drift: For a linear model, or None.
    """

    total: PyTree
    average: PyTree
    scale: Array
    damping: Array
    has_failed: Array
    drift: Drift | None

    def moved(self) -> PyTree:
        """w − anchor."""
        if self.drift is None:
            return self.total
        return self.total + per_row(self.drift.count, self.drift.step) * self.drift.step

    def proposal(self) -> PyTree:
        if self.drift is None:
            return self.average
        return self.average + self.drift.share * self.drift.step


@stored
class AdaptiveState(NamedTuple):
    """The state of `adaptive_san`.

    Attributes:
        anchor: Where the current epoch began. Its `params` are a pytree, and its `grad` is flat.
        row_steps: See `RowSteps`.
        position: How many calls of `update` the current epoch has had.
        num_rows: The n of the linear model that it belongs to, or else 0 for any.
        memory: What the run has learned of the curvature.
        record: How it has gone.
        seed: Two words from the key.
        status: `Status.RUNNING`, or the failure that ended the run, as an int32.
    """

    anchor: Point
    row_steps: RowSteps
    position: Array
    num_rows: Array
    memory: Memory | LongMemory
    record: Record
    seed: Array
    status: Array

    def with_inverse(self, inverse: Inverse | None) -> "AdaptiveState":
        return self._replace(memory=memory_of(self.memory.secants, self.memory.scaling, inverse))

    @property
    @with_standard_arithmetic
    def params(self) -> PyTree:
        """The iterate w. Between epochs it is the anchor."""
        if isinstance(self.position, np.ndarray) and not self.position.any():
            return self.anchor.params  # Adding zeros would compile a program for each shape.
        return jax.tree.map(lambda w, moved: w + moved, self.anchor.params, self.row_steps.moved())


def no_steps(control: Control, params: PyTree, damping: Array, is_linear: bool) -> RowSteps:
    def zeros() -> PyTree:  # No two fields share an array: a buffer cannot be donated twice.
        return jax.tree.map(lambda x: control.xp.zeros(x.shape, x.dtype), params)

    if not is_linear:
        return RowSteps(zeros(), zeros(), 0 * damping, damping, FALSE, None)
    drift = Drift(step := zeros(), 0 * damping, 0 * damping)
    return RowSteps(
        zeros(), zeros(), control.xp.zeros(len(step), step.dtype), damping, FALSE, drift
    )


def unmeasured(
    control: Control, params: PyTree, seed: Array, linear_rows: int, is_smooth: bool
) -> AdaptiveState:
    """The first state, but for f and ∇f."""
    layout, is_linear = Layout.of(params), linear_rows > 0
    zero = layout.dtype.type(0)
    grad, smooth_grad = control.xp.zeros((2, layout.size), layout.dtype)
    return AdaptiveState(
        anchor=Point(params, zero, grad, zero, zero, None if is_smooth else smooth_grad),
        row_steps=no_steps(control, params, zero + 1, is_linear),
        position=integer(0),
        num_rows=integer(linear_rows),
        memory=empty_memory(control, layout.size, layout.dtype, is_linear),
        record=first_record(layout.dtype),
        seed=seed,
        status=integer(Status.RUNNING),
    )
