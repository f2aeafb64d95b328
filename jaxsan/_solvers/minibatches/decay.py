"""Compares the gradient that the optimiser is given with that of `value_fn`.

`optax.add_decayed_weights` before it adds λw to each leaf. That is a penalty which `value_fn` does
not show, so λ is read off, and ½λ‖w‖² joins the objective. Any other difference is a mistake.
"""

import jax
import jax.numpy as jnp

from jaxsan._jax import trees
from jaxsan._jax.trees import PyTree

_SIGNIFICANT = 10  # Standard errors. Below this, λ may be the rounding of the two gradients.
_MISMATCH = 0.02  # Of the gradient: more than a product in reduced precision would change.


def explained(
    given: PyTree, own: PyTree, params: PyTree, rounding: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """λ for each flattened parameter, and whether that explains `given`. If not, λ is zero."""
    strengths, excess = [], -(rounding**2)
    for theirs, ours, w in zip(*map(jax.tree.leaves, (given, own, params)), strict=True):
        extra = theirs - ours
        along, square, total, size = trees.sums(extra * w, w * w, extra * extra, ours * ours)
        found = along / jnp.where(square > 0, square, 1)
        fitted = found * along
        is_real = (along > 0) & (fitted * w.size > _SIGNIFICANT**2 * (total - fitted))
        strengths.append(jnp.full_like(w, jnp.where(is_real, found, 0)))
        excess += total - jnp.where(is_real, fitted, 0) - _MISMATCH**2 * (size + total)
    return jnp.where(excess <= 0, trees.flat(strengths), 0), ~(excess > 0)
