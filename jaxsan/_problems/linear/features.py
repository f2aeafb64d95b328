"""Gives each feature of a `glm` its strength, its group and its bounds."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsan._core import checks
from jaxsan._data import labels
from jaxsan._data.tables import Schema
from jaxsan._jax.trees import PyTree
from jaxsan._problems import bounds
from jaxsan._problems.penalties import Penalty, check_for_linear_model, is_list_of_numbers, sum_of


@dataclasses.dataclass
class Features:
    """There are `count` of them. `classes` is the shape of a row's margins."""

    count: int
    schema: Schema | None
    classes: tuple[int, ...]

    def penalty(self, penalty: Penalty) -> Penalty:
        check_for_linear_model(penalty)
        return sum_of(map(self._term, penalty.terms))

    def _term(self, term: Penalty) -> Penalty:
        if (matrix := term.get_matrix()) is not None:
            matrix.check_size(self.count, "features in X")
            return matrix.in_order(self.places_among("matrix", matrix.names))
        changes = {"strength": self.each("strength", term.strength, 0.0)}
        if (groups := term.get_groups()) is not None:
            is_whole = self.classes and getattr(groups, "shape", ()) == (self.count, *self.classes)
            changes["groups"] = groups if is_whole else self.each("groups", groups, np.int32(-1))
        return dataclasses.replace(term, **changes)

    def bounds(self, given: object) -> Any:
        bounds.refuse_pairs(given)
        if (box := bounds.checked(given)) is not None:
            low, high = map(self.each, bounds.NAMES, box, bounds.ENDS)
            box = low, high
            bounds.check_order(*box)
        return box

    def places_among(self, name: str, given: Any) -> list[int] | None:
        """Where each feature is among the labels of an argument, or None to go by position."""
        if self.schema is None or labels.go_by_position(given, self.schema.names):
            return None
        own = tuple(self.schema.features) if self.schema.has_factors else self.schema.names
        return labels.places_among(name, given, own)

    def each(self, name: str, x: PyTree, default: Any) -> jax.Array:
        """A scalar or a vector. A value for a column of a table serves all of its levels.

        A scalar leaves out a column that serves as the intercept, which gets the `default`.
        """
        schema, advice = self.schema, f"one value for each of the {self.count} features of X"
        if isinstance(x, labels.Labelled):
            is_vector = labels.go_by_position(x.names, schema and schema.names)
            x = x.values if is_vector else x.as_dict()
        if schema and isinstance(x, Mapping):
            x = _by_name(name, x, schema, default)
        if is_list_of_numbers(x):
            x = checks.real_array(name, x)
        if not jax.tree_util.all_leaves([x]):
            raise ValueError(
                f"{name} is a pytree (a {type(x).__name__}), which only a finite_sum takes; for a "
                f"glm pass a scalar, or {advice}. With a DataFrame, a dict of its columns will do."
            )
        if schema and schema.has_factors:
            advice += f", or for each of its {len(schema.names)} columns"
            x = x.repeat(schema.widths) if np.shape(x) == (len(schema.names),) else x
        if np.shape(x) not in ((), (self.count,)):
            raise ValueError(f"{name} has shape {np.shape(x)}; pass a scalar, or {advice}.")
        if schema and schema.constant is not None and not np.ndim(x):
            xp = jnp if checks.is_traced(x) else np
            return xp.where(np.arange(self.count) == schema.constant, default, x)
        return x

    def free_factors(self, penalty: Penalty) -> list[slice]:
        """The features of each factor that no penalty touches. One that is traced touches all."""
        if not (self.schema and self.schema.has_factors) or checks.is_traced(penalty):
            return []
        is_free = np.ones(self.count, bool)
        for term in penalty.terms:
            sizes, groups, matrix = term.strength, term.get_groups(), term.get_matrix()
            if groups is not None:
                is_member = np.asarray(groups) >= 0
                sizes = sizes * (is_member.any(axis=1) if is_member.ndim > 1 else is_member)
            is_free &= sizes * (1 if matrix is None else matrix.diagonal(np)) == 0
        return [own for own in self.schema.factors.values() if is_free[own].all()]

    def references(self, penalty: Penalty, box: Any, intercept: bool) -> tuple[int, ...]:
        """A level of each free factor, which stays at zero.

        The levels of a factor add up to the intercept, so the data cannot tell all of them apart
        from it. With no intercept, the first such factor takes its place.
        """
        has_intercept = intercept or (self.schema and self.schema.constant is not None)
        factors = self.free_factors(penalty)[0 if has_intercept else 1 :]
        ends = bounds.ENDS if box is None or checks.is_traced(box) else box
        low, high = (np.broadcast_to(x, self.count) for x in ends)
        return tuple(self._reference(own, low[own], high[own]) for own in factors)

    def _reference(self, own: slice, low: np.ndarray, high: np.ndarray) -> int:
        """The first level with no bounds, or else the first whose bounds allow zero."""
        for is_suitable in (np.isinf(low) & np.isinf(high), (low <= 0) & (high >= 0)):
            if is_suitable.any():
                return own.start + int(np.argmax(is_suitable))
        assert self.schema is not None
        raise ValueError(
            f"The bounds keep {self.schema.features[own.start]} and all other levels of its factor "
            "away from zero, and one level must be zero as the reference. Leave one unbounded."
        )


def _by_name(
    name: str, given: Mapping[Any, Any], schema: Schema, default: jax.Array | float
) -> jax.Array:
    """A key names a column, or a level as in "shop[north]". The others get the default."""
    known = {*schema.names, *schema.features}
    if unknown := [x for x in given if x not in known]:
        raise ValueError(
            f"{name} has the key {unknown[0]!r}, and X has no such column; its own include "
            f"{list(schema.names[:8])}."
        )
    if any(np.ndim(x) for x in given.values()):
        raise ValueError(f"{name} is a dict of columns, so each of its values must be a scalar.")
    columns = (schema.names[k] for k in np.repeat(range(len(schema.names)), schema.widths))
    each = zip(schema.features, columns, strict=True)
    found = [given.get(feature, given.get(column, default)) for feature, column in each]
    return (jnp if checks.is_traced(found) else np).array(found)
