"""Gives each feature of a `glm` its strength, its group and its bounds."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxsan._core import checks
from jaxsan._data.tables import Schema
from jaxsan._problems import bounds
from jaxsan._problems.penalties import Penalty, check_penalty, is_list_of_numbers, sum_of


@dataclasses.dataclass
class Features:
    """There are `count` of them. `classes` is the shape of a row's margins."""

    count: int
    schema: Schema | None
    classes: tuple[int, ...]

    def penalty(self, penalty: Penalty) -> Penalty:
        check_penalty(penalty)
        return sum_of(map(self._term, penalty.terms))

    def _term(self, term: Penalty) -> Penalty:
        if (matrix := term.get_matrix()) is not None:
            matrix.check_size(self.count, "features in X")
        changes = {"strength": self.each("strength", term.strength, 0.0)}
        if (groups := term.get_groups()) is not None:
            is_whole = self.classes and getattr(groups, "shape", ()) == (self.count, *self.classes)
            changes["groups"] = groups if is_whole else self.each("groups", groups, np.int32(-1))
        return dataclasses.replace(term, **changes)

    def bounds(self, given: Any) -> Any:
        if (box := bounds.checked(given)) is not None:
            box = tuple(map(self.each, bounds.NAMES, box, bounds.ENDS))
            bounds.check_order(*box)
        return box

    def each(self, name: str, x: Any, default: Any) -> Any:
        """A scalar or a vector. A value for a column of a table serves all of its levels."""
        schema, advice = self.schema, f"one value for each of the {self.count} features of X"
        if schema and isinstance(x, Mapping) and not checks.is_traced(x):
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
        return x

    def with_references(self, penalty: Penalty, box: Any, intercept: bool) -> Schema | None:
        """The schema, with a reference level for each factor that nothing else pins down."""
        if not (self.schema and self.schema.has_factors) or checks.is_traced((penalty, box)):
            return self.schema
        is_free = np.ones(self.count, bool)
        for term in penalty.terms:
            sizes, groups, matrix = term.strength, term.get_groups(), term.get_matrix()
            if groups is not None:
                is_member = np.asarray(groups) >= 0
                sizes = sizes * (is_member.any(axis=1) if is_member.ndim > 1 else is_member)
            is_free &= sizes * (1 if matrix is None else matrix.diagonal(np)) == 0
        if box is not None:
            is_free &= np.isinf(box[0]) & np.isinf(box[1])
        return self.schema.with_references(is_free, intercept)


def _by_name(name: str, given: Mapping[Any, Any], schema: Schema, default: Any) -> np.ndarray:
    """A key names a column, or a level as in "shop[north]". The others get the default."""
    if unknown := [x for x in given if x not in {*schema.names, *schema.features}]:
        raise ValueError(
            f"{name} has the key {unknown[0]!r}, and X has no such column; its own include "
            f"{list(schema.names[:8])}."
        )
    if any(np.ndim(x) for x in given.values()):
        raise ValueError(f"{name} is a dict of columns, so each of its values must be a scalar.")
    of_columns = np.repeat([given.get(x, default) for x in schema.names], schema.widths)
    return np.array([given.get(*x) for x in zip(schema.features, of_columns, strict=True)])
