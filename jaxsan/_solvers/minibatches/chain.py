"""What the rest of an optax chain does to the gradient before us, and to the update after us.

An optimiser is told neither. So it compares the gradient that it is given with that of `value_fn`,
and the move of the parameters with its last update. All vectors are flat.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsan._core.status import Status, flag
from jaxsan._jax import trees
from jaxsan._jax.trees import Layout, PyTree
from jaxsan._stored import stored

_SIGNIFICANT = 10  # Standard errors. Below this, λ may be the rounding of the two gradients.
_MISMATCH = 0.02  # Of the gradient: more than a product in reduced precision would change.
_FEW = 4  # Entries of a leaf.
_PATIENCE = 3  # Steps. A fault of the chain repeats itself, unlike a change by the user's hand.
_EXACT = 1e-4  # Two entries that agree so closely do not come from different rows.

_FAULTS = Status.DIVERGED, Status.LOST_UPDATES, Status.WRONG_GRADIENT


class Gradients(NamedTuple):
    """How the given gradient differs from that of `value_fn`.

    Attributes:
        is_frozen: The parameters whose leaf has had its gradient zeroed, as by `optax.freeze`.
        decay: The λ of each parameter, if `optax.add_decayed_weights` has added λw to its leaf.
        agree: Whether those two explain the difference. If not, `decay` is zero.
        strengths: For each leaf, the λ that fits best.
        largest_grad: The largest norm of a gradient of `value_fn`, this one included.
    """

    is_frozen: jax.Array
    decay: jax.Array
    agree: jax.Array
    strengths: jax.Array
    largest_grad: jax.Array


class Updates(NamedTuple):
    """What became of the last update.

    Attributes:
        is_held: The parameters that ignored it while others moved, as under a later `optax.freeze`.
        is_lost: Whether all ignored it.
        is_misapplied: Whether it was reversed, or more than doubled.
    """

    is_held: jax.Array
    is_lost: jax.Array
    is_misapplied: jax.Array


@stored
class Watch(NamedTuple):
    """What the last steps have left to compare with.

    Attributes:
        params, update, is_held, strengths: Those of the last step.
        faults: For each of three faults, a count that grows while it is seen, and else shrinks.
    """

    params: jax.Array
    update: jax.Array
    is_held: jax.Array
    strengths: jax.Array
    faults: jax.Array

    @classmethod
    def start(cls, xp: ModuleType, layout: Layout) -> "Watch":
        return cls(
            params=xp.zeros(layout.size, layout.dtype),
            update=xp.zeros(layout.size, layout.dtype),
            is_held=xp.zeros(layout.size, bool),
            strengths=xp.zeros(len(layout.shapes), layout.dtype),
            faults=xp.zeros(len(_FAULTS), np.int32),
        )

    def compare_updates(self, w: jax.Array, eps: float) -> Updates:
        is_large = jnp.abs(self.update) > eps**0.5 * jnp.abs(w)  # Rounding could not swallow it.
        last, moved = jnp.where(is_large & ~self.is_held, self.update, 0), w - self.params
        applied, intended, distance = trees.sums(last * moved, last * last, jnp.abs(moved))
        return Updates(
            is_held=jnp.where(distance > 0, is_large & (moved == 0), self.is_held),
            is_lost=(distance == 0) & (intended > 0),
            is_misapplied=(applied < 0) | (applied > 2 * intended),
        )

    def compare_gradients(
        self,
        given: PyTree,
        own: PyTree,
        params: PyTree,
        largest_grad: jax.Array,
        eps: float,
        *,
        may_freeze: bool,
    ) -> Gradients:
        """`largest_grad` is the largest norm of a gradient so far. It sets the rounding error."""
        is_frozen, decay, strengths = [], [], []
        squares, excess = jnp.zeros_like(largest_grad), -eps * largest_grad**2
        leaves = map(jax.tree.leaves, (given, own, params))
        for theirs, ours, w, last in zip(*leaves, self.strengths, strict=True):
            extra = theirs - ours
            along, length, total, square, given_size = trees.sums(
                extra * w, w * w, extra * extra, ours * ours, jnp.abs(theirs)
            )
            is_zeroed = (given_size == 0) & (square > 0) & may_freeze
            strength = along / jnp.where(length > 0, length, 1)
            fitted = strength * along
            is_decay = (along > 0) & (fitted * w.size > _SIGNIFICANT**2 * (total - fitted))
            # Some λ fits almost any difference in a few entries, and the rounding of a gradient
            # that has blown up may point along w. Such a λ must also be steady.
            is_clear = (fitted > eps * square) & (w.size >= _FEW)
            is_decay &= is_clear | (jnp.abs(strength - last) <= _MISMATCH * strength)
            left = total - jnp.where(is_decay, fitted, 0) - _MISMATCH**2 * (square + total)
            excess, squares = excess + jnp.where(is_zeroed, 0, left), squares + square
            is_frozen.append(jnp.full(w.size, is_zeroed))
            decay.append(
                jnp.full(w.size, jnp.where(is_decay & ~is_zeroed, strength, 0), last.dtype)
            )
            strengths.append(jnp.where(jnp.isfinite(strength), strength, 0).astype(last.dtype))
        agree = ~(excess > 0)
        found = jnp.where(agree, jnp.concatenate(decay), 0)
        largest = jnp.maximum(largest_grad, jnp.where(jnp.isfinite(squares), jnp.sqrt(squares), 0))
        return Gradients(jnp.concatenate(is_frozen), found, agree, jnp.stack(strengths), largest)

    def following(
        self,
        w: jax.Array,
        update: jax.Array,
        gradients: Gradients,
        updates: Updates,
        has_wrong_gradient: jax.Array,
    ) -> "Watch":
        """With this step's parameters and update, and what it has found."""
        seen = jnp.stack([updates.is_misapplied, updates.is_lost, has_wrong_gradient])
        faults = jnp.clip(jnp.where(seen, self.faults + 1, self.faults - 1), 0, _PATIENCE)
        return Watch(w, update, updates.is_held, gradients.strengths, faults)

    def flagged(self, status: jax.Array) -> jax.Array:
        """`status`, with the first fault that has lasted."""
        for count, fault in zip(self.faults, _FAULTS, strict=True):
            status = flag(status, count >= _PATIENCE, fault)
        return status


def nudge(w: jax.Array, grad: jax.Array, eps: float) -> jax.Array:
    """A tiny update downhill, which shows at the next step whether a parameter is still held."""
    size = 2 * eps**0.5 * jnp.abs(w) + eps**2
    return jnp.where(grad > 0, -size, size)


def is_derived(given: jax.Array, own: jax.Array, w: jax.Array) -> jax.Array:
    """Whether the first gradient that is given is just our own, perhaps rescaled or clipped.

    Momentum passes its first gradient on as it is, and Adam makes all entries one size. But one
    that holds more data, as under `MultiSteps`, differs from ours in each entry by its own factor.
    """
    size = jnp.abs(given)
    given_own, own_own, given_w, own_w, w_w = trees.sums(
        given * own, own * own, given * w, own * w, w * w
    )
    # The least-squares fit of factor · own + decay · w.
    factor = (given_own - given_w * own_w / w_w) / (own_own - own_w * own_w / w_w)
    decay = (given_w - factor * own_w) / w_w
    guesses = own, given_own / own_own * own, factor * own + decay * w
    misses = [~(jnp.abs(given - guess) <= _EXACT * size) for guess in guesses]
    # The last guess is that the largest entries are clipped, and the others are our own.
    misses.append(misses[0] & (size < (1 - _EXACT) * size.max()))
    # For each guess, and then for all entries that are not zero, their number and total size.
    table = jnp.stack([*misses, size > 0]).astype(size.dtype)
    counts, sizes = trees.sums(table, table * size[None], axis=1)
    # Rounding spoils a few entries, which must be both few and small.
    fits = (counts[:-1] <= counts[-1] / 10) & (sizes[:-1] <= sizes[-1] / 100)
    unknowns = np.array([0, 1, 2, 1], size.dtype)  # With no more entries, a guess always fits.
    return jnp.any(fits & (counts[-1] > unknowns))
