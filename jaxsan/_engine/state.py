"""What one epoch hands on to the next, and what it is to do."""

from typing import NamedTuple

import numpy as np

from jaxsan._engine.inverse import Inverse
from jaxsan._engine.model import Point
from jaxsan._engine.plan import Plan, Stage, secants_for
from jaxsan._engine.progress import Record
from jaxsan._engine.scaling import Scaling
from jaxsan._engine.secants import Secants
from jaxsan._jax.control import FALSE, Array, Control, integer
from jaxsan._stored import stored


@stored
class Memory(NamedTuple):
    """What a run has learned of the curvature."""

    secants: Secants
    scaling: Scaling

    @property
    def inverse(self) -> None:
        return None


@stored
class LongMemory(NamedTuple):
    """The same for a plan that `has_inverse`."""

    secants: Secants
    scaling: Scaling
    inverse: Inverse


def memory_of(secants: Secants, scaling: Scaling, inverse: Inverse | None) -> Memory | LongMemory:
    return Memory(secants, scaling) if inverse is None else LongMemory(secants, scaling, inverse)


class Proposal(NamedTuple):
    """The mean move of the row steps that `update` has made, and whether one of them failed."""

    move: Array
    has_failed: Array


class State(NamedTuple):
    """A run between two epochs. Its parameters are one flat vector.

    Attributes:
        point: Where the next epoch starts.
        proposal: It is None if no call of `update` can have come before.
        newton_step: From that point, if it has just failed the test. Otherwise zero.
        damping: The factor on the metric of SAN's steps. Larger means shorter steps.
    """

    point: Point
    proposal: Proposal | None
    newton_step: Array
    damping: Array
    memory: Memory | LongMemory
    record: Record


class Agenda(NamedTuple):
    """What one epoch is to do.

    Attributes:
        is_first: Whether it is the first of the run, so that the memory is still empty.
        may_step: False if it may only test its point.
        is_retry: Whether its gradient is small already, and has not passed the test.
        target: The gradient norm at which its steps end.
        passes_left: They also end when they have cost so many, unless that is None.
        has_newton_step: Whether it opens with that of the state, in place of SAN's steps.
    """

    plan: Plan
    stage: Stage
    seed: Array
    is_first: Array
    may_step: Array
    is_retry: Array
    target: Array
    passes_left: Array | None
    has_newton_step: Array


def empty_memory(control: Control, num_params: int, dtype: np.dtype, is_linear: bool) -> Memory:
    """A linear model knows its scales, and has no need to remember them."""
    xp, count = control.xp, secants_for(num_params, is_linear)
    moves, changes, inverse = (xp.zeros((count, k), dtype) for k in (num_params, num_params, count))
    scaling = Scaling(xp.ones(() if is_linear else num_params, dtype), FALSE, FALSE)
    return Memory(Secants(moves, changes, inverse, integer(0)), scaling)
