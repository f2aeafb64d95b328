"""The sums over the batches of an epoch. It lasts until every index has come up."""

import functools
import itertools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsan._engine.plan import averaged_steps
from jaxsan._jax.trees import Layout
from jaxsan._stored import stored

_UNLIKELY = 40  # Uniform draws go this many expected waits with no new index once in e⁴⁰ times.


class Numbers(NamedTuple):
    """The numbers that each batch adds.

    Attributes:
        count: One. A batch whose loss is not finite at the anchor adds nothing at all.
        value, size: f_j at the anchor, and its absolute value.
        candidate_value, rise: f_j at the candidate, and that less the anchor's, which rounds less.
        swing: The size of the change in f_j from the anchor to the iterate, α aside.
    """

    count: jax.Array  # type: ignore[assignment]
    value: jax.Array
    size: jax.Array
    candidate_value: jax.Array
    rise: jax.Array
    swing: jax.Array


class Vectors(NamedTuple):
    """The vectors that each batch adds.

    Attributes:
        anchor_grad, candidate_grad: ∇f_j at those two points.
        late_change, late_move: The changes in ∇f_j and in w from the candidate to the next iterate.
            Only the last steps of the epoch add them.
    """

    anchor_grad: jax.Array
    candidate_grad: jax.Array
    late_change: jax.Array
    late_move: jax.Array


class Visit(NamedTuple):
    """A batch's index. It `is_new` the first time in an epoch, which it ends if it `is_last`."""

    index: jax.Array  # type: ignore[assignment]
    is_valid: jax.Array
    is_new: jax.Array
    is_last: jax.Array


@stored
class EpochSums(NamedTuple):
    """The epoch so far.

    Attributes:
        candidate: The flat parameters at its first step, which become the anchor if f is lower.
        visits: For each index, whether it has come up in an odd number of epochs. So no step has to
            clear a flag for every batch.
        turn: How many new indices this epoch has had, plus the number of batches if it is odd.
        repeats: The steps since the last new index.
        numbers, vectors: The sums of `Numbers` and of `Vectors`. Each is stacked into one array,
            since XLA compiles and runs a kernel for every array that a step changes.
    """

    candidate: jax.Array
    visits: jax.Array
    turn: jax.Array
    repeats: jax.Array
    numbers: jax.Array
    vectors: jax.Array

    @classmethod
    def start(cls, xp: ModuleType, batches: int, layout: Layout) -> "EpochSums":
        return cls(
            candidate=xp.zeros(layout.size, layout.dtype),
            visits=xp.zeros(batches, bool),
            turn=xp.zeros((), np.int32),
            repeats=xp.zeros((), np.int32),
            numbers=xp.zeros(len(Numbers._fields), layout.dtype),
            vectors=xp.zeros((len(Vectors._fields), layout.size), layout.dtype),
        )

    @property
    def batches(self) -> int:
        return self.visits.shape[-1]

    @property
    def is_odd(self) -> jax.Array:
        return self.turn >= self.batches

    @property
    def place(self) -> jax.Array:
        """How many indices have come up."""
        return jnp.where(self.is_odd, self.turn - self.batches, self.turn)

    @property
    def is_late(self) -> jax.Array:
        """Whether the next iterate is among those whose mean the epoch proposes."""
        return self.place >= self.batches - averaged_steps(self.batches)

    @property
    def is_stuck(self) -> jax.Array:
        """Whether some index seems never to come up."""
        missing = (self.batches - self.place).astype(np.float32) / self.batches
        return self.repeats.astype(np.float32) * missing > _UNLIKELY

    def opened(self, w: jax.Array) -> "EpochSums":
        """Before a step from w. If that begins an epoch, the sums are cleared."""
        numbers, vectors = (jnp.where(self.place == 0, 0, x) for x in (self.numbers, self.vectors))
        candidate = jnp.where(Numbers(*numbers).count == 0, w, self.candidate)
        return self._replace(candidate=candidate, numbers=numbers, vectors=vectors)

    def visit(self, index: jax.Array) -> Visit:
        is_valid = (index >= 0) & (index < self.batches)
        is_new = is_valid & (self.visits[index] == self.is_odd)
        return Visit(index, is_valid, is_new, is_new & (self.place == self.batches - 1))

    def added(
        self, visit: Visit, counts: jax.Array, numbers: Numbers, vectors: Vectors
    ) -> "EpochSums":
        turn = jnp.where(visit.is_last & self.is_odd, 0, self.turn + visit.is_new.astype(np.int32))
        return EpochSums(
            self.candidate,
            self.visits.at[visit.index].set(self.visits[visit.index] ^ visit.is_new),
            turn,
            jnp.where(visit.is_new, 0, self.repeats + visit.is_valid.astype(np.int32)),
            self.numbers + jnp.where(counts, _stacked(numbers), 0),
            self.vectors + jnp.where(counts, _stacked(vectors), 0),
        )


def _stacked(parts: tuple[jax.Array, ...]) -> jax.Array:
    """`jnp.stack`, in a form that XLA fuses with the work on all the parts."""
    masks = np.eye(len(parts), dtype=bool).reshape(len(parts), -1, *[1] * parts[0].ndim)
    return functools.reduce(jnp.add, map(jnp.where, masks, parts, itertools.repeat(0)))
