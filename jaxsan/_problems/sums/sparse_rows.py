"""Runs a function that was traced on a dense row, on the stored entries of a sparse one.

Under the `vmap` over a chunk of rows, `row @ w` becomes one product of the chunk with w, from which
each row picks its own result. So time and memory follow the stored entries, however uneven.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Literal, Var

from jaxsan._core.node import Node, static
from jaxsan._data.matrices import Sparse
from jaxsan._jax.linalg import per_row
from jaxsan._jax.trees import PyTree
from jaxsan._problems import closures

_MOST_DENSE_ENTRIES = 2**26


class Entries(Node):
    """The entries of some rows, in the order of their rows. Padding has the value zero."""

    values: jax.Array
    columns: jax.Array
    rows: jax.Array
    shape: tuple[int, int] = static()


def is_sparse(x: object) -> bool:
    return isinstance(x, Sparse | Entries)


def as_entries(x: Sparse | Entries) -> Entries:
    return x if isinstance(x, Entries) else Entries(x.values, x.columns, x.rows(), x.shape)


@dataclasses.dataclass(frozen=True)
class Row:
    """`factor` times the row at `place`. Only these two differ between the rows of a chunk."""

    entries: Entries
    place: jax.Array
    factor: Any = 1

    @property
    def aval(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.entries.shape[1:], self.entries.values.dtype)

    def with_values(self, values: jax.Array) -> "Row":
        return dataclasses.replace(self, entries=dataclasses.replace(self.entries, values=values))

    def _sum(self, terms: jax.Array) -> jax.Array:
        rows, count = self.entries.rows, self.entries.shape[0]
        sums = jax.ops.segment_sum(terms, rows, count, indices_are_sorted=True, mode="clip")
        return self.factor * sums.at[self.place].get(mode="clip")

    def total(self) -> jax.Array:
        return self._sum(self.entries.values)

    def dot(self, w: jax.Array) -> jax.Array:
        """With the first axis of w."""
        return self._sum(per_row(self.entries.values, w) * self.at_columns(w))

    def at_columns(self, w: jax.Array) -> jax.Array:
        return w.at[self.entries.columns].get(mode="clip", wrap_negative_indices=False)

    def dense(self, operation: str) -> jax.Array:
        entries, (count, width) = self.entries, self.entries.shape
        if count * width > _MOST_DENSE_ENTRIES:
            raise ValueError(
                f"fun applies {operation} to a sparse row, for which {count:,} rows of {width:,} "
                "columns would have to be dense. Use the row only in products such as row @ w, "
                "where w does not depend on the example."
            )
        table = jnp.zeros(entries.shape, entries.values.dtype)
        return self.factor * table.at[entries.rows, entries.columns].add(entries.values)[self.place]


def call(fun: Callable[[PyTree, PyTree], jax.Array], shared: PyTree, example: PyTree) -> jax.Array:
    """`fun(shared, example)`, where some leaves of `example` are a `Row`."""
    arguments, count = jax.tree.leaves((shared, example)), len(jax.tree.leaves(shared))
    shapes = jax.tree.map(lambda x: x.aval if isinstance(x, Row) else x, example)
    closed = jax.make_jaxpr(lambda *x: fun(*x))(shared, shapes)
    return _run(closed, [(x, place >= count) for place, x in enumerate(arguments)])[0][0]


def _run(closed: ClosedJaxpr, arguments: Sequence[tuple[Any, bool]]) -> list[tuple[Any, bool]]:
    """Evaluates a jaxpr. Each value comes with whether it depends on the example."""
    known = {var: (x, False) for var, x in zip(closed.constvars, closed.consts, strict=True)}
    known.update(zip(closed.invars, arguments, strict=True))

    def read(atom: Var | Literal) -> tuple[Any, bool]:
        return (atom.val, False) if isinstance(atom, core.Literal) else known[atom]

    for equation in closed.eqns:
        inputs = list(map(read, equation.invars))
        has_row = any(isinstance(x, Row) for x, _ in inputs)
        if has_row and equation.primitive is core.primitives.jit_p:
            outputs = _run(equation.params["jaxpr"], inputs)
        elif has_row and (result := _on_entries(equation, inputs)) is not None:
            outputs = [(result, True)]
        else:
            name, varies = equation.primitive.name, any(varies for _, varies in inputs)
            values = (x.dense(name) if isinstance(x, Row) else x for x, _ in inputs)
            outputs = [(x, varies) for x in closures.bind(equation, *values)]
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, closed.outvars))


def _on_entries(equation: Any, inputs: list[tuple[Any, bool]]) -> Any:
    """The result of an operation on a `Row`, or None if it needs the row dense."""
    name, dtype = equation.primitive.name, equation.outvars[0].aval.dtype
    side = next(i for i, (x, _) in enumerate(inputs) if isinstance(x, Row))
    row, values = inputs[side][0], inputs[side][0].entries.values
    if name == "convert_element_type" and jnp.issubdtype(dtype, jnp.floating):
        return dataclasses.replace(
            row.with_values(values.astype(dtype)), factor=jnp.asarray(row.factor, dtype)
        )
    if name == "neg":
        return dataclasses.replace(row, factor=-row.factor)
    if name == "reduce_sum" and equation.params["axes"]:
        return row.total()
    if name not in ("mul", "div", "dot_general") or (name == "div" and side == 1):
        return None
    other, varies = inputs[1 - side]
    if isinstance(other, Row):
        return None
    if name != "dot_general" and jnp.size(other) == 1:
        other = jnp.reshape(other, ())
        return dataclasses.replace(row, factor=row.factor * (other if name == "mul" else 1 / other))
    if varies:
        return None
    if name != "dot_general":
        return row.with_values(closures.bind(equation, values, row.at_columns(other))[0])
    contracted, batched = equation.params["dimension_numbers"]
    if len(contracted[side]) != 1 or batched[side]:
        return None
    return row.dot(jnp.moveaxis(other, contracted[1 - side][0], 0)).astype(dtype)
