"""The names of a problem's flat parameters, for tables and messages."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import numpy.typing as npt
from jax.tree_util import KeyPath

from jaxsan._jax.trees import PyTree
from jaxsan._problems.base import Problem

MOST_LISTED = 8  # In a message.


def of_params(problem: Problem, params: PyTree, given: Sequence[str] | None = None) -> list[str]:
    """`given` has one for each feature of a `glm`, or each parameter of a `finite_sum`."""
    part: Any = problem.part_shapes()
    if not part.has_margins:
        names = [x for leaf in jax.tree.leaves_with_path(params) for x in _of_leaf(*leaf)]
    else:
        names = part.schema.features if part.schema else [f"x{k}" for k in range(part.num_features)]
    if given is not None and len(given) != len(names):
        things = "features" if part.has_margins else "parameters"
        raise ValueError(f"names has {len(given)} entries, and there are {len(names)} {things}.")
    names = names if given is None else list(map(str, given))
    if not part.has_margins:
        return names
    shape = part.params_shape
    classes = [f"[class {k}]" for k in range(shape[1])] if len(shape) > 1 else [""]
    return [name + suffix for name in names + ["intercept"] * part.intercept for suffix in classes]


def _of_leaf(path: KeyPath, leaf: jax.Array) -> Iterator[str]:
    name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
    return (name + (str(list(place)) if place else "") for place in np.ndindex(leaf.shape))


def listed(names: Sequence[str], mask: npt.ArrayLike) -> str:
    """The first few that `mask` picks."""
    places = np.flatnonzero(mask)
    rest = f" and {len(places) - MOST_LISTED:,} more" if len(places) > MOST_LISTED else ""
    return ", ".join(names[k] for k in places[:MOST_LISTED]) + rest
