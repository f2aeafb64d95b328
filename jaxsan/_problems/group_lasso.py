"""The group lasso, which sets whole groups of coefficients to zero."""

from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsan._core import checks
from jaxsan._data.labels import keeping_labels
from jaxsan._jax.trees import PyTree
from jaxsan._problems.penalties import Penalty, Structured, checked_strength
from jaxsan._stored import stored


@stored
class GroupLasso(Structured):
    """Made by `group_lasso`. `groups` has its labels as numbers from 0, and −1 for None."""

    groups: PyTree

    title, is_smooth, is_native = "a group lasso", False, True

    def get_groups(self) -> PyTree:
        return self.groups


def group_lasso(strength: PyTree, groups: PyTree) -> Penalty:
    """The penalty strength · Σ √|g| ‖w_g‖ over groups g. It sets whole groups to exactly zero.

    Args:
        strength: A scalar, or as for `l2`. A group takes the mean of its members' strengths.
        groups: A label for each coefficient, such as a number or a name. None leaves one free.
            For a `glm` there is one for each feature, which all its classes share, or an array of
            (features, classes). For a `finite_sum` it is one vector over the flattened parameters,
            or a pytree prefix of them. Equal labels in different leaves are one group.

    Examples:
        >>> import numpy as np, jaxsan
        >>> penalty = jaxsan.group_lasso(0.25 / 2**0.5, ["a", "a", "b", "b"])
        >>> problem = jaxsan.glm(np.eye(4), [3.0, 4.0, 0.6, 0.6], loss="squared", penalty=penalty)
        >>> print(jaxsan.solve(problem).params.round(3))
        [2.4 3.2 0.  0. ]
    """

    def is_vector(x: object) -> bool:
        return type(x) in (list, tuple) and all(y is None or np.isscalar(y) for y in x)  # type: ignore[attr-defined]

    leaves, structure = jax.tree.flatten(keeping_labels(groups), is_leaf=is_vector)
    if not leaves:
        raise ValueError(f"groups is {groups!r}; pass a label for each coefficient.")
    numbered = _traced_numbers(leaves) if checks.is_traced(leaves) else _numbers(leaves)
    return GroupLasso(checked_strength(strength), jax.tree.unflatten(structure, numbered))


def _numbers(leaves: list[Any]) -> list[Any]:
    known: dict[Hashable, int] = {None: -1}

    def number(label: object) -> int:
        if label != label:
            raise ValueError(
                "groups has a label that is NaN; use None to leave a coefficient free."
            )
        return known.setdefault(label, len(known) - 1)

    def numbers(leaf: Any) -> Any:
        labels = np.array(leaf, object)
        found = np.fromiter(map(number, labels.flat), np.int32).reshape(labels.shape)
        # Only the parameters tell whether a list is a vector, or has a label for each branch.
        return type(leaf)(found) if type(leaf) in (list, tuple) else found

    return list(map(numbers, leaves))


def _traced_numbers(leaves: list[Any]) -> list[jax.Array]:
    leaves = list(map(jnp.asarray, leaves))
    labels = jnp.concatenate([x.ravel() for x in leaves])
    found = jnp.unique(labels, return_inverse=True, size=len(labels))[1].astype(np.int32)
    pieces = jnp.split(found, np.cumsum([x.size for x in leaves])[:-1])
    return [piece.reshape(x.shape) for piece, x in zip(pieces, leaves, strict=True)]
