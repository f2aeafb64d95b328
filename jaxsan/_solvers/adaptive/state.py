"""The state of `adaptive_san` on a `glm`, and the weights of the average that ends an epoch."""

from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp

from jaxsan._placement import with_standard_arithmetic
from jaxsan._solvers.adaptive.safeguard import Outcome
from jaxsan._solvers.sampling import Sampler
from jaxsan._stored import stored
from jaxsan._trees import PyTree

# An epoch proposes the mean of this last part of its iterates. Before it they are still arriving.
_AVERAGED_SHARE = 0.6

MEAN_SHARE = 1 - _AVERAGED_SHARE / 2
"""How much of an epoch's equal steps that mean holds."""


@stored
class Anchor(NamedTuple):
    """The point that the safeguard accepted last, with f and ∇f there."""

    params: PyTree
    value: jax.Array
    grad: PyTree


class Work(Protocol):
    """The part of the state that depends on the kind of problem."""

    def displacement(self, position: jax.Array) -> PyTree:
        """w − anchor, after `position` steps."""


W = TypeVar("W", bound=Work)


@stored
class GLMState(NamedTuple, Generic[W]):
    """The state of `adaptive_san` on a `glm`.

    Attributes:
        anchor: Where the current epoch began.
        move: From the previous anchor to this one.
        damping: The adapted factor on the metric. Larger means shorter row steps.
        recent_failures: A fading count of the epochs in which steps failed.
        position: How many row steps the current epoch has made.
        work: The rest, which depends on the kind of problem.
        sampler: The position in the random stream.
        status: `Status.RUNNING`, or the failure that ended the run, as an int32.
    """

    anchor: Anchor
    move: PyTree
    damping: jax.Array
    recent_failures: jax.Array
    position: jax.Array
    work: W
    sampler: Sampler
    status: jax.Array

    @property
    @with_standard_arithmetic
    def params(self) -> PyTree:
        """The iterate w, computed on request. Between epochs it is the anchor."""

        def compute(anchor: PyTree, work: Work, position: jax.Array) -> PyTree:
            inside = position > 0
            moved = work.displacement(position)
            return jax.tree.map(lambda w, s: jnp.where(inside, w + s, w), anchor, moved)

        for _ in range(self.status.ndim):
            compute = jax.vmap(compute)
        return compute(self.anchor.params, self.work, self.position)


class Closing(NamedTuple):
    """The end of an epoch.

    Attributes:
        anchor, move, work: Those of the next state.
        outcome: What the safeguard found.
        fault: `Status.RUNNING`, or how a row step failed.
        aim: The damping is adapted until the safeguard keeps this share of the proposal.
    """

    anchor: Anchor
    move: PyTree
    work: Work
    outcome: Outcome
    fault: jax.Array
    aim: Any = 1


def averaged_steps(n: int) -> int:
    return max(1, round(_AVERAGED_SHARE * n))


def share(position: jax.Array, n: int, dtype: Any) -> jax.Array:
    """The share of the averaged iterates that include the step at `position`."""
    return jnp.minimum(1, (n - position).astype(dtype) / averaged_steps(n))


def total_share(steps: jax.Array, n: int, dtype: Any) -> jax.Array:
    """The sum of `share` over the first `steps` steps."""
    m = averaged_steps(n)
    late = jnp.maximum(steps - (n - m), 0).astype(dtype)
    return steps.astype(dtype) - late * (late - 1) / (2 * m)
