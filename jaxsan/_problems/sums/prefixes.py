"""Matches a pytree prefix, such as the strengths of a penalty, with the parameters' leaves."""

from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax.tree_util import KeyPath, keystr

from jaxsan._jax.trees import PyTree
from jaxsan._problems import modules
from jaxsan._problems.penalties import is_list_of_numbers


def _names(path: KeyPath) -> tuple[str, ...]:
    """A path without the types of its containers, so that a dict can name a module's fields."""
    return tuple(keystr((key,), simple=True) for key in path)


def pairs(
    xp: ModuleType, what: str, prefix: PyTree, params: PyTree, default: Any = None
) -> list[tuple[PyTree, PyTree]]:
    """Each trained leaf, after its entry of `prefix`. With no `default`, each must have one."""
    leaves = jax.tree.leaves_with_path(params, is_leaf=lambda x: x is None or modules.is_fixed(x))
    ends = {_names(path) for path, _ in leaves}
    places = {end[:k] for end in ends for k in range(len(end) + 1)}

    given = {}
    for path, node in jax.tree.leaves_with_path(prefix, is_leaf=is_list_of_numbers):
        # A list of numbers is a vector for an array, and a tree for anything else.
        is_vector = _names(path) in ends and is_list_of_numbers(node)
        for rest, x in [((), xp.asarray(node))] if is_vector else jax.tree.leaves_with_path(node):
            name = what + keystr((*path, *rest))
            if (place := _names((*path, *rest))) not in places:
                known = ", ".join("params" + keystr(path) for path, _ in leaves[:8])
                raise ValueError(
                    f"{name} matches nothing in params, whose leaves include {known}. "
                    f"The {what} must be a scalar or a pytree prefix of params. A Series counts as "
                    "a dict, so to go by position pass its to_numpy()."
                )
            given[place] = name, x

    found = []
    for path, w in leaves:
        if w is None or modules.is_fixed(w):
            continue
        end, leaf = _names(path), "params" + keystr(path)
        own = (given[end[:k]] for k in range(len(end) + 1) if end[:k] in given)
        name, x = next(own, (what, default))
        if x is None:
            raise ValueError(f"{what} has no entry for {leaf}; give it one, or 0 for no penalty.")
        shape, needed = np.shape(x), np.shape(w)
        sizes = zip(shape[::-1], needed[::-1], strict=False)
        if len(shape) > len(needed) or any(a not in (1, b) for a, b in sizes):
            raise ValueError(
                f"{name} has shape {shape}; it must be a scalar, or broadcast to the shape "
                f"{needed} of {leaf}."
            )
        found.append((x, w))
    return found


def flat(
    xp: ModuleType, what: str, prefix: PyTree, params: PyTree, default: Any = None
) -> jax.Array:
    """A value of `prefix` for each of the flattened parameters."""
    each = pairs(xp, what, prefix, params, default)
    return xp.concatenate([xp.broadcast_to(xp.asarray(x), w.shape).ravel() for x, w in each])
