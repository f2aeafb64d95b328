"""Penalties that tie coefficients together: the group lasso, and a quadratic form."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from jaxsan._core import checks
from jaxsan._core.node import static
from jaxsan._data import ingest, jax_sparse
from jaxsan._jax import stacked
from jaxsan._jax.control import Array
from jaxsan._jax.linalg import per_row, segment_sums
from jaxsan._problems.penalties import Penalty, checked_strength
from jaxsan._stored import stored

_MOST_TO_FACTOR = 2048  # Rows of a matrix. A larger one gets only the quick tests of its signs.


class _Structured(Penalty):
    """It has no part that acts entry by entry."""

    is_entrywise, is_quadratic = False, True

    def value(self, w: jax.Array) -> jax.Array:
        return 0 * w

    slope = curvature = value


@stored
class GroupLasso(_Structured):
    """Made by `group_lasso`. `groups` has its labels as numbers from 0, and −1 for None."""

    groups: Any

    title, is_smooth, is_native = "a group lasso", False, True

    def get_groups(self) -> Any:
        return self.groups


def group_lasso(strength: Any, groups: Any) -> Penalty:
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

    leaves, structure = jax.tree.flatten(groups, is_leaf=is_vector)
    if not leaves:
        raise ValueError(f"groups is {groups!r}; pass a label for each coefficient.")
    numbered = _traced_numbers(leaves) if checks.is_traced(leaves) else _numbers(leaves)
    return GroupLasso(checked_strength(strength), jax.tree.unflatten(structure, numbered))


def _numbers(leaves: list[Any]) -> list[Any]:
    known: dict[Any, int] = {None: -1}

    def number(label: Any) -> int:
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


@stored
class Quadratic(_Structured):
    """Made by `quadratic`. Its methods leave the strength out.

    Attributes:
        entries: The symmetric matrix P, or if it is sparse, its stored entries.
        places: The rows and the columns of those, or None.
    """

    entries: Any
    places: Any
    size: int = static()

    title, is_native = "a quadratic penalty", True

    def get_matrix(self) -> "Quadratic":
        return self

    def times(self, v: Array) -> Array:
        """P v, where v may have a column for each class."""
        xp = jnp if isinstance(v, jax.Array) else stacked.xp
        entries = xp.asarray(self.entries, v.dtype)
        if self.places is None:
            return entries @ v
        rows, columns = map(xp.asarray, self.places)
        return segment_sums(per_row(entries, v) * stacked.take(v, columns), rows, self.size)

    def diagonal(self, xp: Any) -> Array:
        entries = xp.asarray(self.entries)
        if self.places is None:
            return entries.diagonal()
        rows, columns = map(xp.asarray, self.places)
        return segment_sums(entries * (rows == columns), rows, self.size)

    def dense(self, xp: Any) -> Array:
        entries = xp.asarray(self.entries)
        if self.places is None:
            return entries
        rows, columns = map(xp.asarray, self.places)
        return segment_sums(entries, rows * self.size + columns, self.size**2).reshape(
            self.size, -1
        )

    def check_size(self, size: int, things: str) -> None:
        if self.size != size:
            raise ValueError(
                f"The matrix of the quadratic penalty is {self.size} × {self.size}, and there are "
                f"{size} {things}. Pad it with zeros for those that it leaves free."
            )


def quadratic(strength: Any, matrix: npt.ArrayLike) -> Penalty:
    """The penalty ½ · strength · wᵀP w, as for smoothing splines and random effects.

    Args:
        strength: A scalar, at least 0.
        matrix: P, dense or sparse. It must be positive semidefinite, and may be singular. Only its
            symmetric part counts. For a `glm` it has a row for each feature, with none for the
            intercept, and acts on each class. For a `finite_sum` it has one for each parameter, in
            the order of `jax.flatten_util.ravel_pytree`.

    Examples:
        >>> import numpy as np, jaxsan
        >>> steps = np.diff(np.eye(3), axis=0)
        >>> penalty = jaxsan.quadratic(1 / 3, steps.T @ steps)
        >>> problem = jaxsan.glm(np.eye(3), [0.0, 4.0, 0.0], loss="squared", penalty=penalty)
        >>> print(jaxsan.solve(problem).params.round(3))
        [1. 2. 1.]
    """
    strength = checks.non_negative("strength", checks.real_array("strength", strength) * 1.0)
    if strength.ndim:
        raise ValueError(
            f"strength has shape {strength.shape}; a quadratic penalty takes a scalar."
        )
    given: Any = matrix
    if jax_sparse.is_jax_sparse(given):
        given = given.todense() if checks.is_traced(given) else jax_sparse.to_scipy(given, float)
    is_sparse = ingest.is_sparse(given)
    given = given if is_sparse else checks.finite("matrix", checks.real_array("matrix", given))
    if given.ndim != 2 or given.shape[0] != given.shape[1] or not given.shape[0]:
        raise ValueError(f"matrix has shape {given.shape}; it must be square, and not empty.")
    given = (ingest.checked_csr(given, "matrix") if is_sparse else given).astype(float)
    given = (given + given.T) / 2
    if not checks.is_traced(given):
        _check_semidefinite(given)
    if not is_sparse:
        return Quadratic(strength, given, None, len(given))
    given = given.tocoo()
    places = given.row.astype(np.int32), given.col.astype(np.int32)
    return Quadratic(strength, given.data, places, given.shape[0])


def _check_semidefinite(matrix: Any) -> None:
    """Up to the rounding of float32, in which it may have been computed."""
    import scipy.linalg
    import scipy.sparse

    entries, slack = scipy.sparse.coo_array(matrix), 1e-5
    if not np.isfinite(entries.data).all():
        raise ValueError("matrix has NaN or inf entries; remove or replace them.")
    roots = np.sqrt(np.maximum(diagonal := entries.diagonal(), 0))
    limits = (1 + slack) * roots[entries.row] * roots[entries.col] + 1e-14 * diagonal.max()
    is_sound = np.all(abs(entries.data) <= limits)
    if is_sound and 0 < len(used := np.flatnonzero(roots)) <= _MOST_TO_FACTOR:
        block = entries.tocsr()[used][:, used].toarray()
        block += np.diag(slack * diagonal[used] + 1e-14 * diagonal.max())
        is_sound = scipy.linalg.lapack.dpotrf(block)[1] == 0
    if not is_sound:
        raise ValueError(
            "matrix has a negative eigenvalue, so the penalty has no lower bound. To penalise "
            "differences D w, pass D.T @ D."
        )
