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

    def strength(extra: jax.Array, w: jax.Array) -> jax.Array:
        along, square = trees.sums(extra * w, w * w)
        found = along / jnp.where(square > 0, square, 1)
        error = trees.norm((extra - found * w) * w)
        return jnp.full_like(w, jnp.where(along > _SIGNIFICANT * error, found, 0))

    extra = trees.subtract(given, own)
    strengths = trees.flat(jax.tree.map(strength, extra, params))
    left = trees.norm(trees.flat(extra) - strengths * trees.flat(params))
    agrees = left <= _MISMATCH * trees.norm(own) + rounding
    return jnp.where(agrees, strengths, 0), agrees
