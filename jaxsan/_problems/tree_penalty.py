"""A penalty on a pytree of parameters, whose strength is a prefix of that tree."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import KeyPath, keystr

from jaxsan._jax import trees
from jaxsan._jax.trees import PyTree
from jaxsan._problems import modules
from jaxsan._problems.penalties import Penalty, is_list_of_numbers


def value(penalty: Penalty, params: PyTree) -> jax.Array:
    """R(w), over the leaves that are trained."""
    dtype = trees.dtype(params)
    dtype = dtype if jnp.issubdtype(dtype, jnp.floating) else jnp.result_type(float)
    total = jnp.zeros((), dtype)
    for strength, w in _pairs(penalty.strength, params):
        total += _of_leaf(penalty, jnp.asarray(strength, dtype), jnp.asarray(w, dtype))
    return total


def _of_leaf(penalty: Penalty, strength: jax.Array, w: jax.Array) -> jax.Array:
    if penalty.curvature_bound < float("inf"):
        return jnp.sum(strength * penalty.value(w)).astype(w.dtype)
    # An entry of strength 0 is free, even where r or its derivatives are not defined.
    still = jax.lax.stop_gradient(w)
    probe = penalty.value(still) + penalty.slope(still) + penalty.curvature(still)
    is_outside = (strength == 0) & ~jnp.isfinite(probe)
    terms = penalty.value(jnp.where(is_outside, still, w))
    return jnp.sum(strength * jnp.where(is_outside, 0, terms)).astype(w.dtype)


def _names(path: KeyPath) -> tuple[str, ...]:
    """A path without the types of its containers, so that a dict can name a module's fields."""
    return tuple(keystr((key,), simple=True) for key in path)


def _pairs(strength: PyTree, params: PyTree) -> list[tuple[Any, Any]]:
    """Each trained leaf, after its strength."""
    leaves = jax.tree.leaves_with_path(params, is_leaf=lambda x: x is None or modules.is_fixed(x))
    ends = {_names(path) for path, _ in leaves}
    places = {end[:k] for end in ends for k in range(len(end) + 1)}

    given = {}
    for path, node in jax.tree.leaves_with_path(strength, is_leaf=is_list_of_numbers):
        # A list of numbers is a vector for an array, and a tree for anything else.
        is_vector = _names(path) in ends and is_list_of_numbers(node)
        for rest, x in [((), jnp.asarray(node))] if is_vector else jax.tree.leaves_with_path(node):
            name = "strength" + keystr((*path, *rest))
            if (place := _names((*path, *rest))) not in places:
                known = ", ".join("params" + keystr(path) for path, _ in leaves[:8])
                raise ValueError(
                    f"{name} matches nothing in params, whose leaves include {known}. "
                    "The strength must be a scalar or a pytree prefix of params."
                )
            given[place] = name, x

    pairs = []
    for path, w in leaves:
        if w is None or modules.is_fixed(w):
            continue
        end, leaf = _names(path), "params" + keystr(path)
        found = next((given[end[:k]] for k in range(len(end) + 1) if end[:k] in given), None)
        if found is None:
            raise ValueError(f"strength has no entry for {leaf}; give it one, or 0 for no penalty.")
        name, x = found
        own, needed = jnp.shape(x), jnp.shape(w)
        sizes = zip(own[::-1], needed[::-1], strict=False)
        if len(own) > len(needed) or any(a not in (1, b) for a, b in sizes):
            raise ValueError(
                f"{name} has shape {own}; it must be a scalar, or broadcast to the shape "
                f"{needed} of {leaf}."
            )
        pairs.append((x, w))
    return pairs
